"""Designs: Latin hypercubes, and the criteria that choose the next run from a trace."""
