"""Units in service: `reading` their rows, their `posterior`, its `flags`, and the `record`."""
