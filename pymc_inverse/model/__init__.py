"""The PyMC side: distributions, Ops, and the model built from them."""
