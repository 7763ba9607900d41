"""Make runs, here or through an executor, until a budget is spent."""
