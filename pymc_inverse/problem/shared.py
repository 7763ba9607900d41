"""Inputs that are the same in every case, and their priors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .._checks import as_floats
from .._tables.headers import find
from .space import Space

# A uniform prior is a normal one this many widths of the box wide.
FLAT = 1e4


@dataclass(frozen=True, eq=False)
class Shared:
    """Each has a normal prior cut to its bounds, all on the working scale."""

    columns: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @property
    def uniform(self) -> np.ndarray:
        return self.sd == FLAT * (self.high - self.low)

    @property
    def prior(self) -> Any:
        ends = ((side - self.mean) / self.sd for side in (self.low, self.high))
        return stats.truncnorm(*ends, self.mean, self.sd)

    def from_normal(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values that have the prior if these are standard normal, and their slopes."""
        below, mass = self._levels
        z = special.ndtri(np.clip(below + mass * special.ndtr(normal), 1e-300, 1 - 1e-16))
        values = np.clip(self.mean + self.sd * z, self.low, self.high)
        return values, self.sd * mass * np.exp((z**2 - normal**2) / 2)

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        below, mass = self._levels
        level = (special.ndtr((values - self.mean) / self.sd) - below) / mass
        return special.ndtri(np.clip(level, 1e-15, 1 - 1e-15))

    @cached_property
    def _levels(self) -> tuple[np.ndarray, np.ndarray]:
        below, above = special.ndtr((np.array([self.low, self.high]) - self.mean) / self.sd)
        return below, above - below


NONE_SHARED = Shared(np.empty(0, int), *np.empty((4, 0)))


def read_shared(given: Any, inputs: tuple[str, ...], space: Space) -> Shared:
    if given is None:
        return NONE_SHARED
    listed = [given] if isinstance(given, str) else given
    labels = [str(label) for label in listed] if isinstance(listed, Iterable) else [""]
    if len(found := find(labels, inputs, "shared")) < len(labels):
        raise ValueError(
            f"shared={given!r} is not valid; list names among {list(inputs)}, or pass "
            "{name: (mean, sd)}."
        )
    columns = np.array(sorted(map(inputs.index, found)), dtype=int)
    low, high = (side[columns] for side in space.working_box)
    mean, sd = (low + high) / 2, FLAT * (high - low)
    for k, name in enumerate(inputs[column] for column in columns):
        if low[k] == high[k]:
            raise ValueError(f"shared lists {name!r}, which its bounds fix; drop one or the other.")
        stated = list(given.values())[found[name]] if isinstance(given, Mapping) else None
        if stated is None:
            continue
        pair = as_floats(stated, f"shared[{name!r}]")
        if pair.shape != (2,) or pair[1] <= 0 or not low[k] <= pair[0] <= high[k]:
            raise ValueError(
                f"shared[{name!r}]={stated!r} is not valid; pass (mean, sd) on its working scale, "
                f"with a mean from {low[k]:.4g} to {high[k]:.4g} and an sd above 0."
            )
        mean[k], sd[k] = pair
    return Shared(columns, low, high, mean, sd)
