"""A trace's layout, and reading draws from it."""
