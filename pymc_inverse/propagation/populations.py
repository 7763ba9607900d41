"""The cases' inputs, as a function of standard normal scores.

Arrays are (populations, cases, ...). Inputs are the problem's `free` ones, on the working scale.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..problem.box import box_mass, draw_within
from ..trace.draws import with_shared

Box = tuple[np.ndarray, np.ndarray]


class Inputs(NamedTuple):
    x: np.ndarray
    weight: np.ndarray  # the population's density over that of the map from the scores
    draw: np.ndarray  # the posterior draw that each belongs to, for its discrepancy


class NormalForm(NamedTuple):
    """The populations as normal laws of the leading inputs, with the others held fixed."""

    means: np.ndarray
    covariances: np.ndarray
    fixed: np.ndarray
    draw: np.ndarray
    box: Box | None = None


class Population(ABC):
    """Some posterior draws of the law of the inputs."""

    # How many cases a population has, if it is known only by its draws.
    n_atoms: int | None = None
    # Whether `Inputs.draw` counts among the draws at which X was kept.
    beside_X = False

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of draws."""

    @property
    @abstractmethod
    def n_scores(self) -> int: ...

    @abstractmethod
    def at(self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray) -> Inputs:
        """Cases of the draws `which`. `picks` are uniform, and make any discrete choice."""

    def unweighted(
        self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray, rng: np.random.Generator
    ) -> Inputs:
        """Like `at`, with every weight 1."""
        return self.at(which, scores, picks)

    @abstractmethod
    def normal_form(self) -> NormalForm: ...


@dataclass(frozen=True, eq=False)
class NormalPopulation(Population):
    """N(m + shift, C), where a case takes one of the `shifts` at random."""

    m: np.ndarray
    C: np.ndarray
    shifts: np.ndarray  # (populations, choices, q): by the covariates
    shared: np.ndarray
    draw: np.ndarray
    box: Box | None = None  # to which it is truncated

    @property
    def size(self) -> int:
        return len(self.m)

    @property
    def n_scores(self) -> int:
        return self.m.shape[1]

    def at(self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray) -> Inputs:
        if self.box is None:
            x, weight = self._uncut(which, scores, picks), np.ones(picks.shape)
        else:
            x, mass = _within(self.m[which], self._factor[which], scores, self.box)
            weight = mass / self._mass[which, None]
        return self._inputs(which, x, weight)

    def unweighted(
        self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray, rng: np.random.Generator
    ) -> Inputs:
        x = self._uncut(which, scores, picks)
        if self.box is not None:
            is_outside = ((x < self.box[0]) | (x > self.box[1])).any(axis=-1)
            again = which[np.nonzero(is_outside)[0]]
            x[is_outside] = draw_within(self.m[again], self.C[again], *self.box, rng)
        return self._inputs(which, x, np.ones(picks.shape))

    def normal_form(self) -> NormalForm:
        centre, spread = _moments(self.shifts)
        return NormalForm(self.m + centre, self.C + spread, self.shared, self.draw, self.box)

    def _uncut(self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray) -> np.ndarray:
        shift = self.shifts[which[:, None], chosen(picks, self.shifts.shape[1])]
        return self.m[which, None] + shift + scores @ self._factor[which].mT

    def _inputs(self, which: np.ndarray, x: np.ndarray, weight: np.ndarray) -> Inputs:
        draw = np.broadcast_to(self.draw[which, None], weight.shape)
        return Inputs(with_shared(x, self.shared[which]), weight, draw)

    @cached_property
    def _factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.C)

    @cached_property
    def _mass(self) -> np.ndarray:
        assert self.box is not None
        return box_mass(self.m, self._factor, *self.box)


@dataclass(frozen=True, eq=False)
class DrawnPopulation(Population):
    """One known only by draws: a single case's posterior, or what the user's own model gives."""

    x: np.ndarray
    draw: np.ndarray  # (populations, cases)
    beside_X: bool = True

    @property
    def n_atoms(self) -> int:  # type: ignore[override]
        return self.x.shape[1]

    @property
    def size(self) -> int:
        return len(self.x)

    @property
    def n_scores(self) -> int:
        return 0

    def at(self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray) -> Inputs:
        index = which[:, None], chosen(picks, self.n_atoms)
        return Inputs(self.x[index], np.ones(picks.shape), self.draw[index])

    def normal_form(self) -> NormalForm:
        # An input that is the same in all of a population's cases is shared, and so comes last.
        n_varying = int(np.ptp(self.x, axis=1).any(axis=0).sum())
        means, covariances = _moments(self.x[..., :n_varying])
        return NormalForm(means, covariances, self.x[:, 0, n_varying:], self.draw[:, 0])


def no_population() -> Population:
    """For inputs whose laws are all known."""
    nothing = np.empty((1, 0))
    return NormalPopulation(
        nothing, np.empty((1, 0, 0)), nothing[:, None], nothing, np.zeros(1, int)
    )


def chosen(picks: np.ndarray, size: int) -> np.ndarray:
    """Uniform numbers as positions among `size`."""
    return np.minimum((picks * size).astype(int), size - 1)


def _moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = x.mean(axis=1)
    gaps = x - mean[:, None]
    return mean, gaps.mT @ gaps / x.shape[1]


def _within(
    m: np.ndarray, factor: np.ndarray, scores: np.ndarray, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """Each input from its normal law given those before it, cut to its bounds (Genz, 1992).

    Also returns the product of the masses that the cuts kept, which is the points' weight.
    """
    cut, mass = np.zeros(scores.shape), np.ones(scores.shape[:-1])
    for k, (low, high) in enumerate(zip(*box, strict=True)):
        centre = m[:, k, None] + np.vecdot(cut, factor[:, None, k])
        sd = factor[:, k, k, None]
        start, end = (low - centre) / sd, (high - centre) / sd
        # By symmetry, work in the lower tail, where a small mass keeps its digits.
        kept = np.where(start > 0, ndtr(-start) - ndtr(-end), ndtr(end) - ndtr(start))
        below = ndtr(start) + kept * ndtr(scores[..., k])
        above = ndtr(-end) + kept * ndtr(-scores[..., k])
        cut[..., k] = np.where(below < above, ndtri(below), -ndtri(above)).clip(start, end)
        mass *= kept
    return (m[:, None] + cut @ factor.mT).clip(*box), mass
