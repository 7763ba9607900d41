"""Choose how much of the emulator's joint error a target must carry, and bound what is left out.

Let V be the covariance of the measurements given (m, C), with H linearised and the errors taken as
independent, and E the covariances between rows of the error that a basis leaves over. Ignoring E
changes the variance of any linear statistic of the data by at most the share λ, the spectral radius
of V⁻¹E, and moves an estimate made from them by about λ of its sd or less.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...emulator.error_basis import ErrorBasis
from ...emulator.fitting import JITTER
from ...emulator.predictor import Predictor, covariance, moments
from ...trace.draws import evenly
from ..target import State, Target

# The Monte Carlo error of a posterior mean at an ESS of 400, in posterior sds.
TOLERANCE = 0.05
MAX_RANK = 320
# λ is measured on a weighted sample of at most this many rows, which on average overstates it.
MAX_ROWS = 1000
N_CANDIDATES, N_STATES, N_ITERATIONS = 2400, 3, 8


class Reduction(NamedTuple):
    basis: Any  # None for rank 0
    left_out: float  # λ


def reduce_error(target: Target, states: list[State], most: int) -> Reduction:
    """The smallest basis that meets the tolerance at these posterior states, or else the largest.

    The pivots come from other states than those that judge them.
    """
    judges, others = split_states(states)
    bounds = [Bound(target, state) for state in judges]
    best = Reduction(None, float(np.mean([bound(None) for bound in bounds])))
    if best.left_out <= TOLERANCE:
        return best
    points = np.concatenate([target.points_in(state) for state in others])
    precision = np.tile(np.mean([b.precision for b in bounds], axis=0), (len(others), 1))
    need = (precision * moments(target.predictor, points)[1]).sum(axis=1)
    some, weight = _weighted_sample(need, N_CANDIDATES)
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
    return float(np.mean([Bound(target, states[k])(target.basis) for k in some]))


def _weighted_sample(need: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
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

    Each pivot is the one of a few candidates that takes most variance from all the points.
    """
    rng = np.random.default_rng(0)
    left, weight = moments(predictor, points)[1].T.copy(), precision.T
    floor, most = 10 * JITTER * predictor.variance[:, None], min(most, len(points))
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
            scale = np.maximum(left[:, trials], 0) + floor
            best = ((cov**2 @ weight[..., None])[..., 0] / scale).sum(axis=0).argmax()
            row = factor[:, len(chosen)] = cov[:, best] / np.sqrt(scale[:, best, None])
            cov -= row[:, trials, None] * row[:, None]
            left -= row**2
            chosen.append(trials[best])
        if len(chosen) in (due, most):
            due = int(1.25 * due) + 2
            yield points[chosen]


class Bound:
    """λ at one state, for any basis."""

    def __init__(self, target: Target, state: State) -> None:
        n, q = len(target.observed), target.q
        target, state = target.independent(state)
        local = target.linearise(state)
        self.precision = local.precision
        need = target.by_case((self.precision * local.variance).sum(axis=1))
        cases, weight = _weighted_sample(need, max(target.n_cases * MAX_ROWS // n, 1))
        whole = np.flatnonzero(np.isin(target.case, cases))
        self.rows = rows = whole[evenly(whole.size, MAX_ROWS)]
        weight = weight[np.searchsorted(cases, target.case[rows])] * whole.size / rows.size
        self.case = np.unique(target.case[rows], return_inverse=True)[1]
        self.first = np.unique(self.case, return_index=True)[1]
        self.points, self.root = target.points_in(state)[rows], np.sqrt(weight)[:, None]
        self.error = covariance(target.predictor, self.points, self.points)
        # Woodbury's identity gives V⁻¹, case by case.
        self.weighted = self.precision[rows, :, None] * local.slope[rows]
        info = np.add.reduceat(self.weighted.mT @ local.slope[rows], self.first)
        self.solve = np.linalg.inv(info * (1 + 1e-12 * np.eye(q)) + np.linalg.inv(state.C))

    def __call__(self, basis: Any) -> float:
        """By subspace iteration, on arrays (row, output, vector)."""
        shape = (self.rows.size, len(self.error))
        columns = (
            np.empty((shape[1], 0, shape[0])) if basis is None else basis.columns_at(self.points)
        )
        own = np.einsum("jii->ji", self.error) - (columns**2).sum(axis=1)
        vectors = np.random.default_rng(0).standard_normal((*shape, min(6, np.prod(shape))))
        for _ in range(N_ITERATIONS):
            start = np.linalg.qr(vectors.reshape(-1, vectors.shape[2]))[0]
            by_output = self.root * start.reshape(vectors.shape).swapaxes(0, 1)
            errors = self.error @ by_output - columns.mT @ (columns @ by_output)
            errors = (self.root * (errors - own[..., None] * by_output)).swapaxes(0, 1)
            shift = self.solve @ np.add.reduceat(self.weighted.mT @ errors, self.first)
            vectors = self.precision[self.rows, :, None] * errors - self.weighted @ shift[self.case]
        small = start.T @ vectors.reshape(start.shape)
        return float(np.abs(np.linalg.eigvals(small)).max())
