"""A cheaper copy of a predictor's mean, built on some of its runs and accurate in one region."""

import numpy as np
from scipy import linalg

from .predictor import Predictor, coordinates, features

LEAST_RUNS = 32
POINTS_PER_RUN = 12


def thinned(predictor: Predictor, points: np.ndarray, weight: np.ndarray) -> Predictor:
    """The smallest copy whose squared errors at `points`, times `weight` (B, p), sum to below 1.

    A copy has no variance. If none of at most half the size will do, the predictor is returned.
    """
    n_runs, p = predictor.design.shape[1], predictor.variance.size
    if n_runs < 2 * LEAST_RUNS:
        return predictor
    z, count, size = coordinates(predictor, points), len(points), LEAST_RUNS
    means = [features(predictor, j, z)[0][:count] for j in range(p)]
    while size <= min(n_runs / 2, count / POINTS_PER_RUN):
        copy = predictor._replace(
            design=predictor.design[:, np.arange(size) * n_runs // size].copy(),
            weights=np.zeros((p, size + len(predictor.terms))),
            whiten=np.empty((p, 0, 0)),
        )
        error = 0.0
        for j, mean in enumerate(means):
            basis = features(copy, j, z)[1][:, :count].T
            copy.weights[j] = linalg.lstsq(basis, mean)[0]
            error += weight[:, j] @ (basis @ copy.weights[j] - mean) ** 2
        if error < 1:
            return copy
        size = round(1.4 * size)
    return predictor
