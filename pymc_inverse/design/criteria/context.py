"""What every criterion works from: the problem, posterior draws and the emulator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ...emulator.fitting import JITTER
from ...emulator.predictor import Predictor, coordinates, covariance_of, expand, signed, variance_of
from ...emulator.study import Study
from ...problem import InverseProblem
from ...trace.draws import Draws

# Maps candidate points (B, q + q2), on the working scale, to gains (B,) that are at least 0.
Scorer = Callable[[np.ndarray], np.ndarray]


class Criterion:
    """The base of the design criteria, which are frozen dataclasses of their options."""

    def scorer(self, context: "Context") -> Scorer:
        raise NotImplementedError


@dataclass(frozen=True)
class Context:
    draws: Draws
    fitted: Predictor  # the emulator behind the trace
    predictor: Predictor  # the same, told that the pending runs will give its own predictions
    nugget: np.ndarray
    rng: np.random.Generator

    @property
    def study(self) -> Study:
        return self.draws.study

    @property
    def problem(self) -> InverseProblem:
        return self.draws.problem

    def box_points(self, size: int) -> np.ndarray:
        low, high = self.study.space.working_box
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
