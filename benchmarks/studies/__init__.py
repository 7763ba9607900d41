"""Real studies, a file each: `python -m benchmarks.studies`."""
