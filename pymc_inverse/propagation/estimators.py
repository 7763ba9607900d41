"""A probability or a quantile of the upper tail, with its interval, from a `Sample`.

The answer itself averages over the populations, and takes the emulator at its mean: ignorance of
the simulator is not scatter between cases. That ignorance widens the interval instead. So does any
case whose output is unknown, which counts against the event at one end and for it at the other.
A few wide populations can carry the average beyond the interval, which is then stretched to it.
"""

from typing import NamedTuple

import numpy as np

from .reach import KNOWN
from .samples import Sample
from .search import LEAST_CHANCE, upper_quantiles

# A tail that rests on fewer of a population's draws than this is not resolved by them.
LEAST_ATOMS = 5


class Chances(NamedTuple):
    """Of the tail, in each world: arrays (populations, errors)."""

    best: np.ndarray  # without the emulator's error
    drawn: np.ndarray  # with it
    least: np.ndarray  # also with the unknown cases left out, and any Monte Carlo error
    most: np.ndarray  # or with them all in the tail


class Estimate(NamedTuple):
    value: float
    interval: tuple[float, float]
    # What would remain of it if the simulator were known everywhere.
    floor: tuple[float, float]
    chance: float | None  # of the smaller tail; None if the value is no estimate
    unknown: np.ndarray  # the share of the cases, by `Reach.reasons`
    is_resolved: bool
    distance: float  # the median `Sample.distance` in that tail, or NaN

    def mapped(self, offset: float, factor: float) -> "Estimate":
        """Of offset + factor × the quantity."""
        interval, floor = (
            np.sort(offset + factor * np.array(ends)) for ends in (self.interval, self.floor)
        )
        value = offset + factor * self.value
        return self._replace(value=value, interval=tuple(interval), floor=tuple(floor))


def chances(sample: Sample, threshold: float) -> Chances:
    weight, is_known = sample.weight, sample.unknown == KNOWN
    in_tail = sample.drawn > threshold
    # A case whose output is not finite cannot occur, as in the likelihood.
    possible = _possible(sample)[:, None]
    best = np.vecdot(weight, sample.best > threshold)[:, None] / possible
    drawn = (in_tail * weight[:, None]).sum(axis=-1) / possible
    noisy = _world_weights(sample)
    least = (noisy * (in_tail & is_known[:, None])).sum(axis=-1)
    most = least + (noisy * ~is_known[:, None]).sum(axis=-1)
    return Chances(*(np.minimum(each, 1) for each in (best, drawn, least, most)))


def probability(sample: Sample, threshold: float, prob: float) -> Estimate:
    """That the output is above `threshold`."""
    found, tail = chances(sample, threshold), (1 - prob) / 2
    if not (best := found.best[~np.isnan(found.best)]).size:
        return _nothing_known(sample, (0.0, 1.0))
    value, in_tail = float(best.mean()), sample.best > threshold
    if sample.halves is not None:
        best = (_world_weights(sample) * in_tail[:, None]).sum(axis=-1).clip(max=1)
    floor = _spanning((value, value), _ends(best, best, tail))
    low, high = _spanning(floor, _ends(found.least, found.most, tail))
    if not (is_resolved := _is_resolved(sample, in_tail)):
        # The exact Poisson bound for a tail that no draw fell in, on top of those that did.
        assert sample.n_atoms is not None
        high = min(high - np.log(max(tail, LEAST_CHANCE)) / sample.n_atoms, 1)
    facts = _unknown_shares(sample), is_resolved, _distance(sample, in_tail)
    return Estimate(value, (low, max(high, LEAST_CHANCE)), floor, value, *facts)


def quantile(sample: Sample, chance: float, prob: float | None) -> Estimate:
    """The output that is exceeded with this `chance`. Without `prob`, the interval is left out."""
    is_finite = ~np.isnan(sample.best)
    if not is_finite.any():
        return _nothing_known(sample, (-np.inf, np.inf))
    value = pooled_quantile(sample, chance)
    in_tail = sample.best >= value
    is_resolved = _is_resolved(sample, in_tail)
    interval = floor = (np.nan, np.nan)
    if prob is not None:
        intervals = _quantile_intervals(sample, chance, (1 - prob) / 2)
        floor, (low, high) = (_spanning((value, value), each) for each in intervals)
        interval = low, high if is_resolved else np.inf
    facts = _unknown_shares(sample), is_resolved, _distance(sample, in_tail)
    return Estimate(value, interval, floor, chance or None, *facts)


def pooled_quantile(sample: Sample, chance: float) -> float:
    """Of a case from any of the populations."""
    is_finite = ~np.isnan(sample.best)
    values, weight = sample.best[is_finite], sample.weight[is_finite]
    if weight.min() == weight.max():
        return float(np.quantile(values, 1 - chance))
    total = np.nansum(_possible(sample))
    return float(upper_quantiles(values, weight, np.array(chance * total)))


def _quantile_intervals(
    sample: Sample, chance: float, tail: float
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Without and with what is not known of the simulator."""
    possible = _possible(sample)
    values = np.where(np.isnan(sample.best), -np.inf, sample.best)
    weight, is_known = _world_weights(sample), (sample.unknown == KNOWN)[:, None]
    best = upper_quantiles(values[:, None], weight, chance * possible[:, None, None])
    best = best[~np.isnan(possible)]
    level = np.array(chance)
    least = most = upper_quantiles(np.where(is_known, sample.drawn, -np.inf), weight, level)
    if not is_known.all():
        most = upper_quantiles(np.where(is_known, sample.drawn, np.inf), weight, level)
    floor = _ends(best, best, tail)
    return floor, _spanning(floor, _ends(least, most, tail))


def _possible(sample: Sample) -> np.ndarray:
    """The share of each population whose output is finite; NaN if there is none."""
    is_lost = np.isnan(sample.best)
    lost = np.vecdot(sample.weight, is_lost) / sample.weight.sum(axis=1).clip(LEAST_CHANCE)
    return np.where(is_lost.all(axis=1), np.nan, 1 - lost)


def _world_weights(sample: Sample) -> np.ndarray:
    weight = sample.weight[:, None]
    return weight if sample.halves is None else weight * sample.halves


def _ends(least: np.ndarray, most: np.ndarray, tail: float) -> tuple[float, float]:
    """Values may be infinite, so none is interpolated."""
    low = np.quantile(least, tail, method="lower")
    return float(low), float(np.quantile(most, 1 - tail, method="higher"))


def _spanning(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return min(first[0], second[0]), max(first[1], second[1])


def _unknown_shares(sample: Sample) -> np.ndarray:
    shares = np.bincount(sample.unknown.ravel(), sample.weight.ravel()) / len(sample.weight)
    shares[KNOWN] = 0
    return shares


def _is_resolved(sample: Sample, in_tail: np.ndarray) -> bool:
    """Whether enough distinct draws stand behind the tail, by their effective number."""
    if sample.atom is None or sample.n_atoms is None:
        return True
    n_populations = len(sample.atom)
    distinct = sample.atom + sample.n_atoms * np.arange(n_populations)[:, None]
    mass = np.bincount(distinct[in_tail], sample.weight[in_tail])
    return bool(mass.any() and mass.sum() ** 2 >= LEAST_ATOMS * n_populations * (mass**2).sum())


def _distance(sample: Sample, in_tail: np.ndarray) -> float:
    if sample.distance is None or not in_tail.any():
        return np.nan
    weight = sample.weight[in_tail]
    return float(upper_quantiles(sample.distance[in_tail], weight, weight.sum() / 2))


def _nothing_known(sample: Sample, interval: tuple[float, float]) -> Estimate:
    return Estimate(np.nan, interval, interval, None, _unknown_shares(sample), True, np.nan)
