"""Kriging: kernels, fitting and prediction. Nothing here knows of PyMC."""
