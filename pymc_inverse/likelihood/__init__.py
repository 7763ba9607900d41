"""The data's view of H: its `response` at `sites`, and the `noise` around that."""
