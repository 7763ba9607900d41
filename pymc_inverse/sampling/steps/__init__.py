"""The front end for `pm.sample`."""
