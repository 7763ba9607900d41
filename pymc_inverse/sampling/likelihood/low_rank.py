"""Choose how much of the emulator's joint error a target must carry: the pivots of its basis."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...emulator.error_basis import ErrorBasis
from ...emulator.fitting import JITTER
from ...emulator.predictor import Predictor, covariance, moments
from ...trace.draws import evenly
from ..target import State, Target
from .left_out import bound_at, weighted_sample

# The Monte Carlo error of a posterior mean at an ESS of 400, in posterior sds.
TOLERANCE = 0.05
MAX_RANK = 320
N_CANDIDATES, N_STATES = 2400, 3


class Reduction(NamedTuple):
    basis: Any  # None for rank 0
    left_out: float  # λ


def reduce_error(target: Target, states: list[State], most: int) -> Reduction:
    """The smallest basis that meets the tolerance at these posterior states, or else the largest.

    The pivots come from other states than those that judge them.
    """
    judges, others = split_states(states)
    bounds = [bound_at(target, state) for state in judges]
    best = Reduction(None, float(np.mean([bound(None) for bound in bounds])))
    if best.left_out <= TOLERANCE:
        return best
    points = np.concatenate([target.points_in(state) for state in others])
    precision = np.tile(np.mean([b.precision for b in bounds], axis=0), (len(others), 1))
    need = (precision * moments(target.predictor, points)[1]).sum(axis=1)
    some, weight = weighted_sample(need, N_CANDIDATES)
    points, precision = points[some], precision[some] * weight[:, None]
    for pivots in growing_pivots(target.predictor, points, precision, min(most, MAX_RANK)):
        basis = ErrorBasis.of(target.predictor, pivots)
        best = Reduction(basis, float(np.mean([bound(basis) for bound in bounds])))
        if best.left_out <= TOLERANCE:
            break
    return best._replace(basis=best.basis and best.basis.rotated(points, precision))


def split_states(states: list[State]) -> tuple[list[State], list[State]]:
    judges = [states[k] for k in evenly(len(states), N_STATES)]
    return judges, [s for s in states if all(s is not judge for judge in judges)] or states


def left_out_at(target: Target, states: list[State]) -> float:
    """λ for the target's own basis."""
    some = evenly(len(states), N_STATES)
    return float(np.mean([bound_at(target, states[k])(target.basis) for k in some]))


def growing_pivots(
    predictor: Predictor, points: np.ndarray, precision: np.ndarray, most: int
) -> Iterator[np.ndarray]:
    """Ever longer runs of a pivoted Cholesky factorisation, shared by the outputs.

    Each pivot is the one of a few candidates that takes most variance from all the points.
    """
    rng = np.random.default_rng(0)
    mean, left = (values.T.copy() for values in moments(predictor, points))
    weight, most, (bend, origin) = precision.T, min(most, len(points)), predictor.bend.T[..., None]
    floor = 10 * JITTER * predictor.variance[:, None] * (1 + bend * (mean - origin)) ** 2 + 1e-300
    factor, due = np.zeros((len(left), most, len(points))), 2
    chosen: list[int] = []
    while len(chosen) < most:
        need = (weight * np.maximum(left - floor, 0)).sum(axis=0)
        if not need.any():
            break
        size = min(int(np.count_nonzero(need)), 64)
        trials = rng.choice(need.size, size, replace=False, p=need / need.sum())
        done = factor[:, : len(chosen)]
        cov = covariance(predictor, points[trials], points) - done[..., trials].mT @ done
        for _ in range(min(max(size // 8, 1), due - len(chosen), most - len(chosen))):
            scale = np.maximum(left[:, trials], 0) + floor[:, trials]
            best = ((cov**2 @ weight[..., None])[..., 0] / scale).sum(axis=0).argmax()
            row = factor[:, len(chosen)] = cov[:, best] / np.sqrt(scale[:, best, None])
            cov -= row[:, trials, None] * row[:, None]
            left -= row**2
            chosen.append(trials[best])
        if len(chosen) in (due, most):
            due = int(1.25 * due) + 2
            yield points[chosen]
