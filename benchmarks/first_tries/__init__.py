"""First tries: campaigns with no expert, unknown noise, and a wide box that is off-centre."""
