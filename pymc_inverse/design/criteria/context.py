"""What every criterion works from: the problem, posterior draws and the emulator."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from ...emulator.fitting.system import JITTER
from ...emulator.predictor.moments import (
    Predictor,
    coordinates,
    covariance_of,
    expand,
    signed,
    variance_of,
)
from ...likelihood.response import Source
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
    """One experiment, of which there is just one in most problems.

    Its n sites have P entries for each of J outputs, and points have no further columns.
    """

    draws: Draws
    part: int
    # The kernels of its emulator, told that the pending runs will give its own predictions.
    predictor: Predictor
    nugget: np.ndarray
    box: tuple[np.ndarray, np.ndarray]  # on the working scale
    rng: np.random.Generator

    @property
    def problem(self) -> InverseProblem:
        return self.draws.problem

    @property
    def source(self) -> Source:
        return self.draws.sources[self.part]

    @property
    def case(self) -> np.ndarray:
        return self.problem.case_index[self.draws.sites.rows[self.source.sites]]

    @cached_property
    def load(self) -> np.ndarray:
        """(n, J, P): each entry's error variance over its kernel's."""
        return (self.source.root**2).sum(axis=-1)

    @cached_property
    def weight(self) -> np.ndarray:
        """(n, J): what turns a kernel's variance into the error's, in units of the noise."""
        precision = self.draws.sites.precision[self.source.sites]
        return (self.load * precision.reshape(self.load.shape)).sum(axis=-1)

    @property
    def output_weight(self) -> np.ndarray:
        return self.weight.sum(axis=0)

    @property
    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries, (n, J P), and their noise's variance; infinite if they were not measured."""
        sites, own = self.draws.sites, self.source.sites
        with np.errstate(divide="ignore"):
            return sites.observed[own], 1 / sites.precision[own]

    def points(self, X: np.ndarray) -> np.ndarray:
        """From (..., cases, q) to (..., n, columns)."""
        return self.draws.site_points(X, self.source.sites)[..., : self.box[0].size]

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the entries, (..., n, J P), at points (..., n, columns), by the trace's emulator."""
        sites = self.draws.sites
        further = sites.conditions[self.source.sites, len(self.problem.condition_names) :]
        further = np.broadcast_to(further, (*points.shape[:-1], further.shape[1]))
        whole = np.concatenate([points, further], axis=-1)
        mean, variance = sites.response.moments(whole.reshape(-1, whole.shape[-1]))
        return mean.reshape(*points.shape[:-1], -1), variance.reshape(*points.shape[:-1], -1)

    def box_points(self, size: int) -> np.ndarray:
        low, high = self.box
        return low + (high - low) * qmc.Sobol(low.size, rng=self.rng).random(size)

    @property
    def floor(self) -> np.ndarray:
        """What a run of gain 1 adds to the emulator's variance, keeping it above rounding error."""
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
            own = floor[j] * u[-1, :size] ** 2
            cov = covariance_of(predictor, j, self.size, self.z, self.signed[j], z, u)[0]
            yield cov[:, :size] / np.sqrt(variance_of(predictor, j, u)[:size] + own)

    def removed(self, candidates: np.ndarray) -> np.ndarray:
        """The variance removed, (nodes, B), summed over the outputs in units of their noise."""
        pairs = zip(self.context.output_weight, self.shifts(candidates), strict=True)
        return np.sum([weight * shift**2 for weight, shift in pairs], axis=0)
