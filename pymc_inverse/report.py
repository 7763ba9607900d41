"""The public home of `Summary`."""

from .results.summary import Summary

__all__ = ["Summary"]
