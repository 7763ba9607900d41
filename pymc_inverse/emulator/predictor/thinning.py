"""A cheaper copy of a predictor's mean, built on some of its runs and accurate in one region."""

import numpy as np
from scipy import linalg

from .moments import Predictor, coordinates, features, mean_of, with_weights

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
    latent, gain = np.empty((p, count)), np.empty((p, z.shape[1]))
    for j in range(p):
        phi = features(predictor, j, z)[0]
        mean_of(predictor, j, phi, gain[j])
        latent[j] = predictor.weights[j] @ phi[:, :count]
    while size <= min(n_runs / 2, count / POINTS_PER_RUN):
        copy = with_weights(
            predictor,
            np.zeros((p, size + len(predictor.terms))),
            design=predictor.design[:, np.arange(size) * n_runs // size].copy(),
            whiten=np.empty((p, 0, 0)),
        )
        error = 0.0
        for j, mean in enumerate(latent):
            basis = features(copy, j, z)[0][:, :count].T
            copy.weights[j] = linalg.lstsq(basis, mean)[0]
            error += weight[:, j] @ (gain[j, :count] * (basis @ copy.weights[j] - mean)) ** 2
        if error < 1:
            return copy
        size = round(1.4 * size)
    return predictor
