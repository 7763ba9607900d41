"""The design criteria, a file each."""
