"""Choosing and adapting the moves."""
