"""How far the emulator's posterior may be from the true simulator's, without further runs."""

import numpy as np

from .design.context import Draws
from .design.influence import Influence
from .emulator.predictor import covariance


def error_sd(idata, problem, emulator, rng):
    influence = Influence.of(Draws(problem, idata), emulator._predictor, rng)
    cov = covariance(emulator._predictor, influence.points, influence.points)
    return np.sqrt(((influence.effect @ cov) * influence.effect).sum(axis=(0, 2)).clip(0))
