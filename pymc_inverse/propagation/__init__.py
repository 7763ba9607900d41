"""From a population of inputs to the chance of a rare output.

Three things are kept apart: the scatter between cases, doubt about the population, and the
emulator's error. A *world* is one posterior population with one drawn function for that error. A
probability or a quantile is taken over the cases of a world, and its interval over the worlds.
"""
