"""How well hyperparameters explain one output's runs, in the units of `system`."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from ..predictor.kernels import KERNELS
from .bends import away_from_zero
from .marginal import Model, minus_log_likelihood, output_bend, split
from .system import Hyperparameters, copied


class Prior(NamedTuple):
    """A normal law between limits, on the scale that is searched. An sd of 0 fixes the value."""

    centre: float
    sd: float = 0.0
    low: float = 0.0
    high: float = 0.0


def _log_normal(median: float, sd: float, low: float, high: float) -> Prior:
    return Prior(log(median), sd, log(low), log(high))


LENGTH = _log_normal(0.7, 1.0, 0.01, 100.0)
# Transforms straighten a response, which lengthens its correlations.
WARPED_LENGTH = _log_normal(1.6, 1.6, 0.01, 300.0)
NUGGET = _log_normal(1e-3, 3.0, 1e-9, 10.0)
# For the sd of a coarse model's coefficient: of its own output, of another, around the value that
# would copy it, and where it is not used.
SHRINKAGE = {
    "own": _log_normal(5.0, 2.0, 1e-3, 1e5),
    "other": _log_normal(0.5, 2.0, 1e-3, 1e5),
    "copy": _log_normal(0.3, 1.5, 1e-3, 1e5),
    "unused": _log_normal(1e-7, 1.0, 1e-8, 1e-6),
}
INPUT_BEND, OUTPUT_BEND = Prior(0.0, 2.0, -8.0, 8.0), Prior(0.0, 1.5, -6.0, 6.0)
MIXING = Prior(0.0, 0.3, -3.0, 3.0)
# The independent outputs that a pooled curve is worth, against the priors.
POOLED_WEIGHT = 2.0
# The relative gain in log-posterior that ends a search, without and with transforms.
TOLERANCE, WARPED_TOLERANCE = 1e-8, 3e-4
# How far further starts lie from the priors' centres, in sds: for the lengths and the nugget.
START_OFFSETS = np.array([2.5, 5 / 3])
# The step of a finite difference in the scores.
DIFFERENCE = 3e-3


class Lesson(NamedTuple):
    """A kernel that the runs of related simulators share; see `family`."""

    kernel: str
    geometry: np.ndarray  # the `Values` before the output's bend
    share: float  # of each prior's sd that is left
    log_prior: float  # of sharing it
    logarithmic: bool  # whether it is of the logarithm of an output, or of a curve's amplitude

    def has_nugget(self, width: int) -> bool:
        return bool(np.isfinite(self.geometry[width]))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log-posterior of one kind of model, as a function of its hyperparameters.

    It takes scores: the distances of the free hyperparameters from their priors' centres, in sds.
    The variance is profiled out, and several columns of `y` pool it. With `restricted`, the trend's
    coefficients are integrated out, and the lengths and the nugget get their priors.
    """

    z: np.ndarray  # (Q, N)
    y: np.ndarray  # (N, columns)
    trend: np.ndarray  # (N, T)
    kernel: str
    restricted: bool = True
    length: np.ndarray | None = None  # if it is fixed
    nugget: bool = False
    own_nugget: tuple[float, ...] = ()
    warped: bool = False  # whether the inputs are bent and mixed
    output_bend: float | None = 0.0  # None learns it
    # For each of the last trend terms, a coarse model's, its prior's name in `SHRINKAGE`.
    groups: tuple[str, ...] = ()
    expected: tuple[float, ...] = ()  # see `Hyperparameters`
    log_prior: float = 0.0  # of this kind of model
    lesson: Lesson | None = None  # it centres and narrows the priors

    @property
    def weight(self) -> float:
        return POOLED_WEIGHT if self.y.shape[1] > 1 else 1.0

    @property
    def size(self) -> int:
        return self._leaders.size

    @property
    def dof(self) -> int:
        return len(self.y) - self.restricted * (self.trend.shape[1] - len(self.groups))

    @cached_property
    def _priors(self) -> np.ndarray:
        """(4, values): the fields of a `Prior` for each of the `Values`."""
        width, zero = len(self.z), Prior(0.0)
        # Points lie further apart in more dimensions, so the typical length grows with them.
        varying = max(int(np.count_nonzero(np.ptp(self.z, axis=1))), 1)
        length = WARPED_LENGTH if self.warped else LENGTH
        priors = [length._replace(centre=length.centre + log(sqrt(varying / 2)))] * width
        if self.length is not None:
            priors = [Prior(log(fixed)) for fixed in self.length]
        priors.append(NUGGET if self.nugget else Prior(-np.inf))
        priors += [INPUT_BEND if self.warped else zero] * width
        mixing = MIXING if self.warped else zero
        priors += [Prior(1.0) if h == k else mixing for h in range(width) for k in range(width)]
        priors.append(OUTPUT_BEND if self.output_bend is None else zero)
        priors += [SHRINKAGE[group] for group in self.groups]
        fields = np.array(list(zip(*priors, strict=True)))
        if self.lesson is not None:
            taught = np.flatnonzero(np.isfinite(self.lesson.geometry))
            fields[0, taught] = self.lesson.geometry[taught]
            fields[1, taught] *= self.lesson.share
        return fields

    @cached_property
    def _leader_of(self) -> np.ndarray:
        """The value whose score each one takes: its own, or that of the first in its group."""
        first_shrunk = self._priors.shape[1] - len(self.groups)
        shrunk = [first_shrunk + self.groups.index(name) for name in self.groups]
        return np.array([*range(first_shrunk), *shrunk])

    @cached_property
    def _leaders(self) -> np.ndarray:
        """The value that each score stands for."""
        return np.unique(self._leader_of[self._priors[1] > 0])

    @cached_property
    def _has_prior(self) -> np.ndarray:
        return self.restricted | (self._leaders > len(self.z))

    def _vector(self, scores: np.ndarray) -> np.ndarray:
        moves = np.bincount(self._leaders, scores, self._leader_of.size)
        return self._priors[0] + self._priors[1] * moves[self._leader_of]

    @cached_property
    def rest(self) -> np.ndarray:
        """What is bent and kriged."""
        return self.y - copied(self.trend, self.expected) - self._level

    @cached_property
    def _level(self) -> float:
        return float(np.mean(self.y - copied(self.trend, self.expected))) if self.expected else 0.0

    @cached_property
    def _model(self) -> Model:
        return Model(
            z=np.ascontiguousarray(self.z),
            rows=np.hstack([self.trend, self.rest]).T.copy(),
            n_terms=self.trend.shape[1],
            own_nugget=np.array(self.own_nugget, dtype=float),
            kind=KERNELS.index(self.kernel),
            dof=int(self.dof),
            restricted=bool(self.restricted),
            warped=self.warped,
            fixed_bend=np.nan if self.output_bend is None else float(self.output_bend),
            low=float(self.rest.min()),
            span=max(float(np.ptp(self.rest)), 1e-100),
        )

    def unpack(self, scores: np.ndarray) -> Hyperparameters:
        width = len(self.z)
        values = split(self._vector(scores), width)
        bends = np.array([away_from_zero(bend) for bend in values.input_bends])
        return Hyperparameters(
            self.kernel,
            np.exp(values.log_length) if self.length is None else self.length,
            float(np.exp(values.log_nugget[0])),
            own_nugget=self.own_nugget,
            input_bends=bends if self.warped else None,
            mixing=values.mixing.reshape(width, width) if self.warped else None,
            output_bend=output_bend(self._model, values),
            expected=self.expected,
            level=self._level,
            shrinkage=tuple(np.exp(values.log_shrinkage).tolist()),
        )

    def __call__(self, scores: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Minus the log-posterior, its gradient, and the profiled variance."""
        value, d_vector, variance = self.unexplained(self._vector(scores))
        gradient = np.bincount(self._leader_of, self._priors[1] * d_vector)[self._leaders]
        pull = self._has_prior * scores
        return value + pull @ pull / 2, gradient + pull, variance

    def unexplained(self, vector: np.ndarray) -> tuple[float, np.ndarray, float]:
        """The same for the weighted likelihood alone, as a function of the `Values`."""
        value, gradient, variance = minus_log_likelihood(self._model, vector)
        return self.weight * value, self.weight * gradient, variance

    def maximise(self, n_starts: int = 1, start: np.ndarray | None = None) -> "Fit":
        """The best of searches from fixed, spread-out starts."""
        if not self.size:
            return Fit(self, np.zeros(0))
        starts = np.tile(np.zeros(self.size) if start is None else start, (n_starts, 1))
        if n_starts > 1:
            offsets = START_OFFSETS * (2 * qmc.Halton(2, scramble=False).random(n_starts + 1) - 1)
            # Equal offsets for all lengths keep the fit independent of the inputs' order.
            n_lengths = len(self.z) * (self.length is None)
            starts[1:, :n_lengths] += offsets[2:, :1]
            starts[1:, n_lengths : n_lengths + self.nugget] += offsets[2:, 1:]
        return max(map(self._climb, starts), key=lambda fit: fit.log_posterior)

    def _climb(self, start: np.ndarray) -> "Fit":
        centre, sd, *limits = self._priors[:, self._leaders]
        low, high = (limits - centre) / sd
        tolerance = WARPED_TOLERANCE if self.warped else TOLERANCE
        found = optimize.minimize(
            lambda scores: self(scores)[:2],
            start.clip(low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"maxiter": 100, "maxls": 8, "ftol": tolerance},
        )
        return Fit(self, found.x)


@dataclass(frozen=True, eq=False)
class Fit:
    evidence: Evidence
    scores: np.ndarray

    @cached_property
    def log_posterior(self) -> float:
        return self.evidence.log_prior - self.evidence(self.scores)[0]

    @cached_property
    def hyper(self) -> Hyperparameters:
        return replace(self.evidence.unpack(self.scores), variance=self.evidence(self.scores)[2])

    @property
    def geometry(self) -> np.ndarray:
        return self.evidence._vector(self.scores)[: (len(self.evidence.z) + 1) ** 2]

    @cached_property
    def spread(self) -> np.ndarray:
        """Rows whose products sum to the scores' covariance, by Laplace's approximation."""
        size, slope = self.scores.size, self.evidence(self.scores)[1]
        nearby = [self.evidence(scores)[1] for scores in self.scores + DIFFERENCE * np.eye(size)]
        hessian = (np.reshape(nearby, (size, size)) - slope) / DIFFERENCE
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        # No value is less certain than its prior.
        return (axes / np.sqrt(curvatures.clip(1))).T

    @property
    def log_evidence(self) -> float:
        return self.log_posterior + np.linalg.slogdet(self.spread)[1]
