"""How much the estimates depend on what an emulator learned from a few of its runs.

A dozen runs can support a transform that is wrong where none of them lies. Neither the emulator's
variance nor leave-one-out shows that, since both keep the transform; a fit to fewer runs does.
"""

from contextlib import suppress

import numpy as np
from sklearn.base import clone

from ..emulator.kriging import Kriging
from ..emulator.matching import fitted
from ..problem import InverseProblem

FOLDS = 5
# Beyond this the transforms are well determined, and fits are slow.
MAX_RUNS = 60


def refit_shifts(
    problem: InverseProblem, emulator: Kriging, points: np.ndarray, effect: np.ndarray
) -> np.ndarray:
    """Each estimate's rms shift, to first order, over fits that each lack a fifth of the runs.

    `effect`, (outputs, estimates, points), is that of a unit error at each of the working points.
    The shift is zero for plain kriging, and for curves, whose variance has proved honest.
    """
    x, y, shifts = emulator.X_train_, emulator.y_train_, []
    if emulator.transforms and not emulator.pooled_ and len(x) <= MAX_RUNS:
        template, mean = clone(emulator).set_params(failure_codes=()), emulator.moments(points)[0]
        for fold in range(min(FOLDS, len(x))):
            keep = np.arange(len(x)) % FOLDS != fold
            with suppress(ValueError):  # the other runs cannot determine the trend
                guides = emulator.low_fidelity_, emulator._lessons
                refit = fitted(problem, template, x[keep], y[keep], *guides)
                change = refit.moments(points)[0] - mean
                shifts.append(np.einsum("ptb,bp->t", effect, change))
    return np.sqrt(np.square(shifts or np.zeros((1, effect.shape[1]))).mean(axis=0))
