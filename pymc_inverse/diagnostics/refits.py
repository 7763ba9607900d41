"""How much the estimates depend on what an emulator learned from a few of its runs.

A dozen runs can support a transform that is wrong where none of them lies. Neither the emulator's
variance nor leave-one-out shows that, since both keep the transform; a fit to fewer runs does.
"""

from contextlib import suppress

import numpy as np
from sklearn.base import clone

from ..emulator.matching import fitted
from ..likelihood.study import Study
from ..trace.influence import Influence

FOLDS = 5
# Beyond this the transforms are well determined, and fits are slow.
MAX_RUNS = 60


def refit_shifts(study: Study, influence: Influence) -> np.ndarray:
    """Each estimate's rms shift, to first order, over fits that each lack a fifth of the runs.

    It is zero for plain kriging, and for curves and experiments, whose variance has proved honest.
    """
    emulator, points, shifts = study.emulators[0], influence.points, []
    x, y = emulator.X_train_, emulator.y_train_
    if emulator.transforms and not study.by_segment and len(x) <= MAX_RUNS:
        template, mean = clone(emulator).set_params(failure_codes=()), emulator.moments(points)[0]
        for fold in range(min(FOLDS, len(x))):
            keep = np.arange(len(x)) % FOLDS != fold
            with suppress(ValueError):  # the other runs cannot determine the trend
                refit = fitted(study.problem, template, x[keep], y[keep], emulator.low_fidelity_)
                change = refit.moments(points)[0] - mean
                shifts.append(np.einsum("ptb,bp->t", influence.effect, change))
    return np.sqrt(np.square(shifts or np.zeros((1, influence.effect.shape[1]))).mean(axis=0))
