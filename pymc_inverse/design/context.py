"""What every criterion works from: the problem, posterior draws and the emulator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from .._compat import Trace
from ..emulator.fitting import JITTER
from ..emulator.predictor import Predictor, coordinates, covariance_of, expand, signed, variance_of
from ..problem import InverseProblem
from ..response import row_points
from ..scales import to_natural
from ..trace import draws_of, noise_of

# Maps candidate points (B, q + q2), on the working scale, to gains (B,) that are at least 0.
Scorer = Callable[[np.ndarray], np.ndarray]


class Criterion:
    """The base of the design criteria, which are frozen dataclasses of their options."""

    def _scorer(self, context: "Context") -> Scorer:
        raise NotImplementedError


@dataclass(frozen=True)
class Draws:
    """A trace's draws, chains stacked, and what is derived from them alone."""

    problem: InverseProblem
    idata: Trace

    @cached_property
    def m(self) -> np.ndarray:
        return draws_of(self.idata, self.problem, "m")

    @cached_property
    def C(self) -> np.ndarray:
        return draws_of(self.idata, self.problem, "C")

    @cached_property
    def X(self) -> np.ndarray:
        return draws_of(self.idata, self.problem, "X")

    @cached_property
    def noise_variance(self) -> np.ndarray:
        """(n, p); infinite where nothing was measured, which then weighs nothing."""
        noise = noise_of(self.idata, self.problem) ** 2
        return np.where(np.isnan(self.problem.observed), np.inf, noise)

    @cached_property
    def output_weight(self) -> np.ndarray:
        """(p,): what makes the outputs' variances comparable, whatever their units."""
        return (1 / self.noise_variance).mean(axis=0)

    def some_inputs(self, n_points: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of X, (S, cases, q), that give about `n_points` points over all the rows."""
        size = min(max(n_points // len(self.problem.observed), 1), len(self.X))
        return self.X[rng.choice(len(self.X), size, replace=False)]

    def natural_points(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """At most `size` posterior draws of (X_i, d_i) in natural units, in random order."""
        problem = self.problem
        points = row_points(problem, self.some_inputs(2 * size, rng)).reshape(
            -1, len(problem.lower)
        )
        natural = to_natural(rng.permutation(points)[:size], problem.scales)
        return natural.clip(problem.lower, problem.upper)


@dataclass(frozen=True)
class Context:
    draws: Draws
    fitted: Predictor  # the emulator behind the trace
    predictor: Predictor  # the same, told that the pending runs will give its own predictions
    nugget: np.ndarray
    rng: np.random.Generator

    @property
    def problem(self) -> InverseProblem:
        return self.draws.problem

    def box_points(self, size: int) -> np.ndarray:
        low, high = self.problem.working_box
        return low + (high - low) * qmc.Sobol(low.size, rng=self.rng).random(size)

    @property
    def floor(self) -> np.ndarray:
        """What a new run's variance adds to the emulator's, keeping it above rounding error."""
        return self.nugget + JITTER * self.predictor.variance


class Nodes:
    """Fixed points, expanded once, and the variance that a new run would take from them."""

    def __init__(self, context: Context, points: np.ndarray) -> None:
        self.context, predictor = context, context.predictor
        self.size, self.z = len(points), coordinates(predictor, np.ascontiguousarray(points))
        self.outputs = range(predictor.variance.size)
        self.signed = [signed(predictor, expand(predictor, j, self.z)[1]) for j in self.outputs]

    def shifts(self, candidates: np.ndarray) -> Iterator[np.ndarray]:
        """Per output, (nodes, B): the change in the mean when a run comes out one sd high.

        Its square is the variance removed.
        """
        predictor = self.context.predictor
        z, floor, size = coordinates(predictor, candidates), self.context.floor, len(candidates)
        for j in self.outputs:
            u = expand(predictor, j, z)[1]
            cov = covariance_of(predictor, j, self.size, self.z, self.signed[j], z, u)[0]
            yield cov[:, :size] / np.sqrt(variance_of(predictor, j, u)[:size] + floor[j])

    def removed(self, candidates: np.ndarray) -> np.ndarray:
        """The variance removed, (nodes, B), summed over the outputs in units of their noise."""
        pairs = zip(self.context.draws.output_weight, self.shifts(candidates), strict=True)
        return np.sum([weight * shift**2 for weight, shift in pairs], axis=0)
