"""The likelihood with the emulator's variance fixed at its average over some states.

Its gradient needs only the emulator's mean, and often only some of its runs, so it is a cheap force
for trajectories. The true likelihood then accepts or rejects their ends.
"""

from typing import Self

import numpy as np
from scipy.special import ndtr

from ..._compiled import compiled
from ...emulator.predictor.gradients import linearise_mean
from ...emulator.predictor.moments import Predictor
from ...emulator.predictor.thinning import thinned
from ...likelihood.noise import Slopes
from ...likelihood.response import Emulated
from ...trace.draws import evenly
from ..costs import Costs
from ..target import Part, State, Target
from ..target.dense import predictor_of

# However cheap it is, its trajectories must be accepted this often.
LEAST_ACCEPTANCE = 0.3
# The variance that a thinned emulator may add to the log-likelihood, and the points that judge it.
THINNING_MISMATCH = 0.3
THINNING_POINTS = 4000
UNUSED = np.empty(0)  # the slopes that only unknown noise reads


class FrozenError:
    """A `Likelihood`, for kriging under known normal noise."""

    def __init__(self, target: Target, states: list[State]) -> None:
        given = target.given(states[0].values)
        points = [given.data.points_at(state.x) for state in states]
        error = np.mean([given.response.moments(own).variance for own in points], axis=0)
        self.precision = ~np.isnan(given.data.observed) / (error + given.noise.variance)
        self.thinned: Predictor | None = None
        self.relative_work = 1.0
        if not target.unknowns.size:  # otherwise the mean changes with the globals
            self.thinned = self._thinned(given, np.array(points))
            self.relative_work = self.thinned.weights.size / predictor_of(given).weights.size

    @classmethod
    def fit(cls, target: Target, states: list[State]) -> Self | None:
        """None where it does not apply, or loses more trajectories than its speed makes up for.

        If what it leaves out of the log-likelihood has the variance v, 2 Φ(-√(v / 2)) are accepted.
        """
        kriging = isinstance(target.response, Emulated) and target.noise.is_normal
        if not kriging or target.error.couples_cases or target.unknowns.parts not in Part.WEIGHTS:
            return None
        frozen, left_out = cls(target, states), []
        for state in states:
            given = target.given(state.values)
            own = frozen(given, given.data.points_at(state.x)).value
            left_out.append(given.log_likelihood(state.x) - own)
        acceptance, costs = 2 * ndtr(-np.sqrt(np.var(left_out) / 2)), Costs.of(target)
        relative_work = frozen.relative_work * costs.mean_slope / costs.slope
        return frozen if acceptance > max(relative_work, LEAST_ACCEPTANCE) else None

    def __call__(self, given: Target, points: np.ndarray) -> Slopes:
        predictor = self.thinned or predictor_of(given)
        value, on_points, pull = _slopes(predictor, points, given.data.observed, self.precision)
        return Slopes(value, on_points, pull, pull, UNUSED, UNUSED)

    def _thinned(self, given: Target, points: np.ndarray) -> Predictor:
        n_states, n_sites, width = points.shape
        # The chains will stray further than these states.
        x = points[..., : given.q]
        x[:] = np.clip(x + 0.3 * (x - x.mean(axis=(0, 1))), 0, 1)
        some = evenly(n_states * n_sites, THINNING_POINTS)
        weight = self.precision[some % n_sites] * n_sites / some.size / THINNING_MISMATCH
        return thinned(predictor_of(given), points.reshape(-1, width)[some], weight)


@compiled
def _slopes(
    predictor: Predictor, points: np.ndarray, observed: np.ndarray, precision: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """-Σ precision (observed - mean)² / 2, and its gradients in the points and in the mean."""
    mean, slope = linearise_mean(predictor, points)
    value, on_points, pull = 0.0, np.zeros(points.shape), np.zeros(mean.shape)
    for i in range(mean.shape[0]):
        for j in range(mean.shape[1]):
            gap = observed[i, j] - mean[i, j] if precision[i, j] else 0.0
            pull[i, j] = precision[i, j] * gap
            value -= 0.5 * pull[i, j] * gap
            for k in range(points.shape[1]):
                on_points[i, k] += pull[i, j] * slope[i, j, k]
    return value, on_points, pull
