"""The likelihood with the emulator's error covariance fixed at its average over some states.

Its gradient needs only the emulator's mean, and often only some of its runs, so it is a cheap force
for Hamiltonian moves.
"""

import numpy as np

from ..._compiled import compiled
from ...emulator.gradients import linearise_mean
from ...emulator.predictor import Predictor
from ...emulator.thinning import thinned
from ...trace.draws import evenly
from ..target import State, Target
from .exact import dense_precision, log_likelihood, weights_gradient

# The variance that a thinned emulator may add to the log-likelihood, and the points that fit it.
THINNING_MISMATCH, THINNING_POINTS = 0.3, 4000


class FrozenError:
    """`mismatch` is the variance, over the states, of the log-likelihood that it leaves out."""

    def __init__(self, target: Target, states: list[State]) -> None:
        points = np.array([target.points_at(state.x) for state in states])
        if target.dense:
            self.precision = dense_precision(target, *states)
        else:
            response = target.given(states[0]).response
            variance = np.mean([response.moments(z)[1] for z in points], axis=0)
            self.precision = target.precision(variance, states[0].log_noise).T[:, :, None].copy()
        self.predictor = target.predictor if target.rank else self._thinned(target, points)
        self.relative_size = self.predictor.weights.size / target.predictor.weights.size
        left_out = [
            log_likelihood(target.given(s), s.x, s.log_noise)
            - self(target, s.x, target.globals_of(s))[0]
            for s in states
        ]
        self.mismatch = float(np.var(left_out))

    def _thinned(self, target: Target, points: np.ndarray) -> Predictor:
        (count, n, width), q = points.shape, target.q
        # The chains will stray further than these states.
        x = points[..., :q]
        points[..., :q] = np.clip(x + 0.3 * (x - x.mean(axis=(0, 1))), 0, 1)
        some = evenly(count * n, THINNING_POINTS)
        each = np.einsum("jii->ij", self.precision) if target.dense else self.precision.T[0]
        weight = each[some % n] * n / some.size / THINNING_MISMATCH
        return thinned(target.predictor, points.reshape(-1, width)[some], weight)

    def __call__(
        self, target: Target, x: np.ndarray, values: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """As `gradient`, for known noise."""
        points, predictor = target.points_at(x), self.predictor
        if target.basis is not None:
            predictor = target.given(target.state_of(x, None, None, values)).predictor
        terms = linearise_mean(predictor, points)
        value, d_points, pull = _frozen_gradient(target.observed, self.precision, *terms)
        return value, d_points, weights_gradient(target, points, pull) if values.size else values


@compiled
def _frozen_gradient(
    observed: np.ndarray, precision: np.ndarray, mean: np.ndarray, d_mean: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """`precision` is (p, n, n), or (p, n, 1) for its diagonal."""
    n, p, width = d_mean.shape
    value, d_points, gap, pulls = 0.0, np.zeros((n, width)), np.empty(n), np.empty((p, n))
    for j in range(p):
        for i in range(n):
            gap[i] = 0.0 if np.isnan(observed[i, j]) else observed[i, j] - mean[i, j]
        for i in range(n):
            pull, first = 0.0, 0 if precision.shape[2] == n else i
            for h in range(precision.shape[2]):
                pull += precision[j, i, h] * gap[first + h]
            value, pulls[j, i] = value - 0.5 * pull * gap[i], pull
            for k in range(width):
                d_points[i, k] += pull * d_mean[i, j, k]
    return value, d_points, pulls
