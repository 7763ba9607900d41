"""The law of measurements around the response, in NumPy. `model.noise_law` is its PyTensor twin.

A measurement is mean + s z, where z has the law of a `Family` and

    s² = variance + floor + the emulator's error variance + (relative · mean)².

One that is censored says only on which side of its limit it lies, so it counts by a tail of z.
Arrays are (..., sites, entries), and an entry that was not measured is NaN in `observed`.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, store
from .._compiled.numerics import LOG_2PI, log_positive, padded
from ..problem import InverseProblem
from ..problem.noise_families import NORMAL, Family
from .response import Linearised, Moments

# Beyond this many scales, the normal hazard that weighs a censored value loses its digits.
FAR = 30.0


class Slopes(NamedTuple):
    """A log-likelihood and its gradients."""

    value: float
    points: np.ndarray  # (sites, columns)
    gap: np.ndarray  # in what is added to the mean without changing the relative noise
    mean: np.ndarray
    variance: np.ndarray  # in s²
    response: np.ndarray  # the mean itself


@dataclass(frozen=True, eq=False)
class Noise:
    variance: np.ndarray
    family: Family = NORMAL
    relative: Any = 0.0  # for each entry
    side: Any = 0  # -1 where an entry is censored below, 1 where above, and otherwise 0
    floor: Any = 0.0  # a variance that is not the measurement's, and so does not scale with it

    # Whether the likelihood is Gaussian in the mean, so that weights have a Gibbs step.
    is_normal = False

    def scaled(self, factor: np.ndarray) -> "Noise":
        """With the sd of each of the J outputs multiplied by its factor."""
        return replace(self, variance=self.variance * self._by_entry(factor**2))

    def with_relative(self, share: np.ndarray) -> "Noise":
        return replace(self, relative=self._by_entry(share))

    def squared_scale(self, at: Moments) -> np.ndarray:
        return at.variance + self.variance + self.floor + (self.relative * at.mean) ** 2

    def draw(self, at: Moments, standard: np.ndarray) -> np.ndarray:
        """Measurements before any censoring, from draws of the `family`."""
        return at.mean + np.sqrt(self.squared_scale(at)) * standard

    def log_density(self, observed: np.ndarray, at: Moments) -> np.ndarray:
        """Of each entry; 0 if it was not measured."""
        squared_scale = self.squared_scale(at)
        z = (observed - at.mean) / np.sqrt(squared_scale)
        value = self.family.log_pdf(z) - np.log(squared_scale) / 2
        if np.any(self.side):
            censored = np.broadcast_to(self.side != 0, z.shape)
            value[censored] = self.family.log_cdf(-(self.side * z)[censored])
        value[~at.valid] = -np.inf
        return np.where(np.isnan(observed), 0.0, value)

    def log_density_by_site(self, observed: np.ndarray, at: Moments) -> np.ndarray:
        """(sites, K), from moments that list each site's K candidates in turn."""
        by_candidate = (v.reshape(len(observed), -1, v.shape[1]).swapaxes(0, 1) for v in at)
        return self.log_density(observed, Moments(*by_candidate)).sum(axis=2).T

    def slopes(self, observed: np.ndarray, at: Linearised) -> Slopes:
        """Of the sum of `log_density`. They are 0 where the response is not valid."""
        squared_scale = self.squared_scale(at.moments)
        scale = np.sqrt(squared_scale)
        z = (observed - at.mean) / scale
        score, censored = self.family.score(z), np.broadcast_to(self.side != 0, z.shape)
        if censored.any():
            side = self.side[censored]
            score[censored] = side * self.family.hazard(-side * z[censored])
        counts = ~np.isnan(z)
        on_gap = np.where(counts, score / scale, 0.0)
        on_variance = np.where(counts, (score * z - ~censored) / (2 * squared_scale), 0.0)
        mean = np.where(counts, at.mean, 0.0)
        on_mean = on_gap + 2 * on_variance * self.relative**2 * mean
        on_points = (on_mean[:, None] @ at.slope + on_variance[:, None] @ at.widening)[:, 0]
        value = self.log_density(observed, at.moments).sum()
        return Slopes(value, on_points, on_gap, on_mean, on_variance, mean)

    def precision(self, observed: np.ndarray, at: Moments) -> np.ndarray:
        """Roughly, each entry's information about its mean; exactly, for normal noise."""
        squared_scale = self.squared_scale(at)
        z = (observed - at.mean) / np.sqrt(squared_scale)
        weight = self.family.weight(z)
        if np.any(self.side):
            censored = self.side != 0
            inside = np.clip(-(self.side * z)[censored], -FAR, FAR)
            hazard = NORMAL.hazard(inside)
            weight[censored] = hazard * (hazard + inside)
        return np.where(np.isnan(z), 0.0, weight / squared_scale)

    def rough_variance(self, observed: np.ndarray) -> np.ndarray:
        """That of a normal noise which is about as telling, wherever the mean is."""
        size = np.abs(np.nan_to_num(observed))
        # A censored value may be anywhere, and even a value of 0 has some relative noise.
        vague = (self.side != 0) * (size + 0.1 * size.max()) ** 2
        return self.squared_scale(Moments(size + 0.01 * size.max(axis=0), vague))

    @property
    def leftover(self) -> "Leftover":
        """What the measurements say of the noise alone."""
        return NO_LEFTOVER

    def _by_entry(self, by_output: np.ndarray) -> np.ndarray:
        return by_output.repeat(self.variance.shape[-1] // by_output.size)


class NormalNoise(Noise):
    """With no relative part, floor or censoring, which compiled loops serve far faster."""

    is_normal = True

    def log_density_by_site(self, observed: np.ndarray, at: Moments) -> np.ndarray:
        return normal_log_density(observed, self.variance, at.mean, at.variance)

    def slopes(self, observed: np.ndarray, at: Linearised) -> Slopes:
        value, on_points, on_mean, on_variance = _normal_slopes(observed, self.variance, *at)
        return Slopes(value, on_points, on_mean, on_mean, on_variance, at.mean)

    def precision(self, observed: np.ndarray, at: Moments) -> np.ndarray:
        return ~np.isnan(observed - at.mean) / (at.variance + self.variance)

    def rough_variance(self, observed: np.ndarray) -> np.ndarray:
        return self.variance


class Leftover(NamedTuple):
    """The part of a compressed curve that no input explains: `counts` standard normal values."""

    counts: np.ndarray  # (sites, J)
    squares: np.ndarray  # their sum of squares
    constant: np.ndarray  # their log-normaliser, with the Jacobian of the compression

    def scaled(self, factor: np.ndarray) -> "Leftover":
        constant = self.constant - self.counts * np.log(factor)
        return Leftover(self.counts, self.squares / factor**2, constant)

    def log_density(self) -> np.ndarray:
        """Of each site."""
        return (self.constant - self.squares / 2).sum(axis=1)

    def total(self) -> float:
        """The log-density of all the sites."""
        return 0.0 if self is NO_LEFTOVER else self.constant.sum() - self.squares.sum() / 2

    def slope(self) -> np.ndarray:
        """Of the total log-density, in the logarithm of each output's sd."""
        return (self.squares - self.counts).sum(axis=0)


NO_LEFTOVER = Leftover(*np.zeros((3, 1, 1)))


@dataclass(frozen=True, eq=False)
class CompressedNoise(NormalNoise):
    """Of curves that were whitened and projected on an emulator's components."""

    rest: Leftover = NO_LEFTOVER

    @property
    def leftover(self) -> Leftover:
        return self.rest

    def scaled(self, factor: np.ndarray) -> "CompressedNoise":
        variance = self.variance * self._by_entry(factor**2)
        return CompressedNoise(variance, rest=self.rest.scaled(factor))


def noise_of(problem: InverseProblem, variance: np.ndarray, **laid_out: Any) -> Noise:
    """The problem's law at this variance. `laid_out` may give `side`, `floor` or `relative`."""
    law = problem.noise_law
    if law is None:
        return NormalNoise(variance)
    stated = Noise(variance, law.family).with_relative(law.relative)
    return replace(stated, **laid_out)


def draw_tables(
    problem: InverseProblem,
    noise: Noise,
    at: Moments,
    discrepancy: np.ndarray,
    lengths: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Tables like the problem's, (..., n, p), each with its own length if the noise has one."""
    standard = noise.family.draw(at.mean.shape, rng)
    if lengths is not None:
        curves, tables = problem.measured, standard.reshape(-1, *problem.observed.shape)
        for table, length in zip(tables, lengths, strict=True):
            table[curves.row, curves.output] = curves.colour(curves.of_table(table), length)
    y = noise.draw(at, standard) + discrepancy
    return y if problem.noise_law is None else y.clip(*problem.noise_law.limits)


@compiled
def normal_log_density(
    observed: np.ndarray, noise: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """`NormalNoise.log_density_by_site`."""
    n_sites, n_entries = observed.shape
    n_points = len(mean)
    size = n_points // n_sites
    out = np.zeros((n_sites, size))
    log_total, inverse = np.zeros(padded(n_points)), np.empty(padded(n_points))
    for j in range(n_entries):
        for i in range(n_sites):
            for c in range(size):
                log_total[i * size + c] = variance[i * size + c, j] + noise[i, j]
        for at in range(0, n_points, LANES):
            total = load(log_total, (at,))
            store(inverse, (at,), 1.0 / total)
            store(log_total, (at,), log_positive(total))
        for i in range(n_sites):
            value = observed[i, j]
            if np.isnan(value):
                continue
            for c in range(size):
                b = i * size + c
                term = (value - mean[b, j]) ** 2 * inverse[b] + log_total[b] + LOG_2PI
                out[i, c] -= np.inf if np.isnan(term) else 0.5 * term
    return out


@compiled
def _normal_slopes(
    observed: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    slope: np.ndarray,
    widening: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    n_sites, n_entries, width = slope.shape
    value, on_points = 0.0, np.zeros((n_sites, width))
    on_mean, on_variance = np.zeros(mean.shape), np.zeros(mean.shape)
    for i in range(n_sites):
        for j in range(n_entries):
            if np.isnan(observed[i, j]):
                continue
            if np.isnan(mean[i, j]):
                value = -np.inf
                continue
            total, gap = variance[i, j] + noise[i, j], observed[i, j] - mean[i, j]
            pull = on_mean[i, j] = gap / total
            widen = on_variance[i, j] = 0.5 * (pull * pull - 1 / total)
            value -= 0.5 * (gap * pull + np.log(total) + LOG_2PI)
            for k in range(width):
                on_points[i, k] += pull * slope[i, j, k] + widen * widening[i, j, k]
    return value, on_points, on_mean, on_variance
