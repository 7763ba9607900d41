"""Find where a tail lies among the standard normal scores, and draw cases there.

This is adaptive importance sampling with clipped weights (Koblents and Míguez, 2015). Its levels
rise as in the cross-entropy method (Rubinstein, 1997). The proposal is a mixture of spherical
normals: clusters follow any number of failure regions, and their unit variance bounds the weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc
from sklearn.cluster import KMeans

from .outputs import Output
from .reach import KNOWN

# No chance below this is told from zero.
LEAST_CHANCE = 1e-12
# Groups search side by side, each with a population of its own and with one of these views: how
# many of its sds the emulator errs by, and what an unknown output is taken for (NaN: its guess).
VIEWS = np.array([(0, np.nan), (0, np.inf), (1.5, np.nan), (0, np.nan), (-1, -np.inf), (3, np.nan)])
N_GROUPS, GROUP_SIZE = 24, 256
# Steps go on beyond the least while some group has yet to reach its level.
LEAST_STEPS, MOST_STEPS = 5, 9
# A group that has not reached its level follows its best so many cases. No case outweighs the one
# of this rank, so that a region is not lost before its weight is known.
N_ELITE, CLIPPED_RANK = 16, 8
MOST_CLUSTERS = 20
# The sds and the shares of the components about the origin. The wide ones find regions that no
# slope leads to, and the narrow one covers the bulk.
CENTRAL_SDS = np.array([1.0, 1.8, 3.0])
FIRST_SHARES = np.array([0.25, 0.35, 0.4])
SEARCHING_SHARES = np.array([0.05, 0.1, 0.1])
FINAL_SHARES = np.array([0.08, 0.06, 0.02])


class Aim(NamedTuple):
    """The upper tail of sign × output: beyond a threshold of that, or with a certain chance."""

    sign: float
    threshold: float | None = None
    chances: tuple[float, float] | None = None  # the least and the greatest of interest


class Scores(NamedTuple):
    """Arrays (populations, cases, ...)."""

    normal: np.ndarray
    picks: np.ndarray  # uniform
    weight: np.ndarray  # a population's add up to about 1


@dataclass(frozen=True, eq=False)
class Mixture:
    centres: np.ndarray
    sds: np.ndarray
    shares: np.ndarray

    @classmethod
    def standard(cls, n_scores: int) -> "Mixture":
        return cls(np.zeros((1, n_scores)), np.ones(1), np.ones(1))

    @classmethod
    def wide(cls, n_scores: int) -> "Mixture":
        """For the bulk and all its moderate tails."""
        return cls(np.zeros((2, n_scores)), CENTRAL_SDS[:2], np.full(2, 0.5))

    @classmethod
    def around(cls, centres: np.ndarray, shares: np.ndarray, central: np.ndarray) -> "Mixture":
        """Unit normals at the `centres`, beside the central components with their shares."""
        origins = np.zeros((central.size, centres.shape[1]))
        sds = np.append(CENTRAL_SDS, np.ones(len(centres)))
        shares = np.append(central, (1 - central.sum()) * shares)
        return cls(np.vstack([origins, centres]), sds, shares)

    def draw(self, n_populations: int, size: int, rng: np.random.Generator) -> Scores:
        """One set of Sobol' points, shifted at random for each population."""
        width = self.centres.shape[1] + 2
        sobol = qmc.Sobol(width, rng=rng).random_base2(int(np.ceil(np.log2(size))))[:size]
        uniform = (sobol + rng.random((n_populations, 1, width))) % 1
        component = np.searchsorted(self.shares.cumsum()[:-1], uniform[..., 0])
        normal = ndtri(uniform[..., 1:-1].clip(np.finfo(float).eps))
        normal = self.centres[component] + self.sds[component, None] * normal
        return Scores(normal, uniform[..., -1], self._ratio(normal) / size)

    def _ratio(self, normal: np.ndarray) -> np.ndarray:
        """The standard normal density over the mixture's."""
        precision, width = self.sds**-2.0, normal.shape[-1]
        squares = np.vecdot(self.centres, self.centres)
        constant = np.log(self.shares) - width * np.log(self.sds) - precision * squares / 2
        logs = normal @ (precision * self.centres.T)
        logs += np.vecdot(normal, normal)[..., None] * (1 - precision) / 2 + constant
        with np.errstate(over="ignore"):
            return 1 / np.exp(logs, out=logs).sum(axis=-1)


def search(output: Output, aim: Aim, rng: np.random.Generator) -> Mixture:
    """A proposal that covers the tail of every population, whatever the emulator's error."""
    if not (n_scores := output.n_scores):
        return Mixture.standard(0)
    which = rng.integers(output.population.size, size=N_GROUPS)
    errors, unknowns = np.resize(VIEWS, (N_GROUPS, 2)).T[..., None]
    mixture = Mixture.around(np.empty((0, n_scores)), np.empty(0), FIRST_SHARES)
    for step in range(1, MOST_STEPS + 1):
        scores = mixture.draw(N_GROUPS, GROUP_SIZE, rng)
        cases = output.cases(which, scores.normal, scores.picks)
        guess, weight = output.guess(cases), scores.weight * cases.inputs.weight
        values = aim.sign * guess.moved(aim.sign * errors[..., None])[:, 0]
        values = np.where((guess.unknown == KNOWN) | np.isnan(unknowns), values, unknowns)
        values[np.isnan(values)] = -np.inf
        in_tail = _in_tail(values, weight, aim)
        has_reached = in_tail.sum(axis=1) >= N_ELITE
        is_last = step == MOST_STEPS or (step >= LEAST_STEPS and has_reached.all())
        is_elite = values >= np.sort(values, axis=1)[:, -N_ELITE, None]
        followed = weight * np.where(has_reached[:, None], in_tail, is_elite)
        matters = (weight * in_tail).sum(axis=1) > LEAST_CHANCE / 100
        if is_last and matters.any():
            followed = weight * in_tail * matters[:, None]
        centres, shares = _clusters(scores.normal, _clipped(followed), rng)
        mixture = Mixture.around(centres, shares, FINAL_SHARES if is_last else SEARCHING_SHARES)
        if is_last:
            break
    return mixture


def upper_quantiles(values: np.ndarray, weight: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Along the last axis, the greatest value that has at least `chance` at or above it."""
    order = np.argsort(-values, axis=-1)
    above = np.take_along_axis(weight, order, -1).cumsum(axis=-1)
    rank = (above < chance).sum(axis=-1, keepdims=True).clip(max=values.shape[-1] - 1)
    return np.take_along_axis(values, np.take_along_axis(order, rank, -1), -1)[..., 0]


def _in_tail(values: np.ndarray, weight: np.ndarray, aim: Aim) -> np.ndarray:
    if aim.chances is None:
        return values > aim.threshold
    chances = np.geomspace(*aim.chances, len(values))[:, None]
    return values >= upper_quantiles(values, weight, chances)[:, None]


def _clipped(weight: np.ndarray) -> np.ndarray:
    """With the same total for every group that has any."""
    ceiling = np.sort(weight, axis=1)[:, -CLIPPED_RANK, None]
    weight = np.where(ceiling > 0, np.minimum(weight, ceiling), weight > 0)
    total = weight.sum(axis=1, keepdims=True)
    return weight / np.where(total > 0, total, 1)


def _clusters(
    normal: np.ndarray, weight: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Centres and shares, by weighted k-means."""
    kept = weight > 1e-3 * weight.max()
    if not kept.any():
        return np.zeros((1, normal.shape[-1])), np.ones(1)
    points, weight = normal[kept], weight[kept]
    # A centre needs a few cases for each dimension, or its own noise spoils the weights.
    effective = weight.sum() ** 2 / (weight**2).sum()
    size = int(np.clip(effective / (3 * points.shape[1]), 1, MOST_CLUSTERS))
    means = KMeans(size, n_init=1, max_iter=5, random_state=rng.integers(2**31))
    mass = np.bincount(means.fit_predict(points, sample_weight=weight), weight, size)
    # The root favours small regions, which would otherwise be sampled too thinly to be weighed.
    shares = np.sqrt(mass[mass > 0])
    return means.cluster_centers_[mass > 0], shares / shares.sum()
