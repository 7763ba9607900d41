"""The points at which an emulator's error is taken as unknown."""

from collections.abc import Iterator

import numpy as np

from ...emulator.fitting.system import JITTER
from ...emulator.predictor.moments import Predictor, coordinates, covariance, expand, moments

# The points that are tried for a pivot at once, and how many of them serve for each pivot taken.
N_TRIALS, TRIALS_PER_PIVOT = 64, 8
# Each run of pivots that is offered is this much longer than the last.
GROWTH = 1.25


def weighted_sample(need: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `size` positions, the likelier the more their need, and how many each stands for."""
    if need.size <= size:
        return np.arange(need.size), np.ones(need.size)
    need = need + need.mean() + 1e-300
    chance = np.minimum(size * need / need.sum(), 1)
    chosen = np.flatnonzero(np.diff(np.floor(chance.cumsum() + 0.5), prepend=0))
    return chosen, 1 / chance[chosen]


def growing_pivots(
    predictor: Predictor, points: np.ndarray, precision: np.ndarray, most: int
) -> Iterator[np.ndarray]:
    """Ever longer runs of a pivoted Cholesky factorisation, shared by the outputs.

    Each pivot is the one of a few trials that takes most variance from all the points, weighted by
    their `precision`, (points, outputs).
    """
    rng, weight, most = np.random.default_rng(0), precision.T, min(most, len(points))
    left, z = moments(predictor, points)[1].T.copy(), coordinates(predictor, points)
    gain = np.array([expand(predictor, j, z)[1][-1, : len(points)] for j in range(len(left))])
    rounding = 10 * JITTER * predictor.variance[:, None] * gain**2 + 1e-300
    factor = np.zeros((len(left), most, len(points)))
    chosen: list[int] = []
    due = 2
    while len(chosen) < most:
        need = (weight * np.maximum(left - rounding, 0)).sum(axis=0)
        if not need.any():
            break
        size = min(int(np.count_nonzero(need)), N_TRIALS)
        trials = rng.choice(need.size, size, replace=False, p=need / need.sum())
        done = factor[:, : len(chosen)]
        cov = covariance(predictor, points[trials], points) - done[..., trials].mT @ done
        for _ in range(min(max(size // TRIALS_PER_PIVOT, 1), min(due, most) - len(chosen))):
            variance = np.maximum(left[:, trials], 0) + rounding[:, trials]
            best = ((cov**2 @ weight[..., None])[..., 0] / variance).sum(axis=0).argmax()
            row = factor[:, len(chosen)] = cov[:, best] / np.sqrt(variance[:, best, None])
            cov -= row[:, trials, None] * row[:, None]
            left -= row**2
            chosen.append(trials[best])
        if len(chosen) in (due, most):
            due = int(GROWTH * due) + 2
            yield points[chosen]
