"""A job for each run, on a batch queue."""
