"""Noise that is not simply normal: relative, heavy-tailed or censored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_floats, by_name, frozen, positive_number
from .noise import per_output, per_row
from .noise_families import NORMAL, Family, Student
from .prior import NoisePrior
from .rows import Rows


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """What the user stated. `likelihood.noise` has the mathematics."""

    relative: np.ndarray  # (p,): the share of the output that adds to the sd, or its prior median
    relative_prior: NoisePrior | None
    family: Family
    limits: np.ndarray  # (2, n, p): below and above, infinite where there is none

    def side(self, observed: np.ndarray) -> np.ndarray:
        """-1 where a value is censored below, 1 where above, and otherwise 0."""
        return 1 * (observed >= self.limits[1]) - (observed <= self.limits[0])

    @property
    def options(self) -> list[str]:
        """The arguments that made it."""
        given = {
            "relative_noise": self.relative.any(),
            self.family.option: True,
            "censored_below": np.isfinite(self.limits[0]).any(),
            "censored_above": np.isfinite(self.limits[1]).any(),
        }
        return [name for name, is_given in given.items() if name and is_given]


def read_law(
    relative: Any, df: Any, below: Any, above: Any, names: Sequence[str], rows: Rows
) -> NoiseLaw | None:
    if all(given is None for given in (relative, df, below, above)):
        return None
    prior = None
    if isinstance(relative, NoisePrior):
        log_sd = frozen(per_output(relative.log_sd, names, "relative_noise.log_sd"))
        relative = frozen(per_output(relative.median, names, "relative_noise.median"))
        prior = NoisePrior(relative, log_sd)
    share = (
        np.zeros(len(names)) if relative is None else per_output(relative, names, "relative_noise")
    )
    if (share > 1).any():
        raise ValueError(f"relative_noise={relative!r} is over 100%; pass a share, such as 0.05.")
    low = _limits(below, names, rows, "censored_below", -np.inf)
    high = _limits(above, names, rows, "censored_above", np.inf)
    if (low >= high).any():
        raise ValueError("censored_below is not less than censored_above; check both.")
    family = NORMAL if df is None else Student(positive_number(df, "noise_df"))
    return NoiseLaw(share, prior, family, np.array([low, high]))


def _limits(given: Any, names: Sequence[str], rows: Rows, name: str, none: float) -> np.ndarray:
    shape = len(rows.index), len(names)
    if given is None:
        return np.full(shape, none)
    if (table := per_row(given, names, rows.kept.size, name)) is not None:
        rows.check_index(name, given)
        values = as_floats(table, name, allow_nan=True).reshape(-1, shape[1])[rows.kept]
    else:
        if isinstance(given, Mapping) and set(given) < set(names):
            given = dict.fromkeys(names, np.nan) | dict(given)
        values = as_floats(by_name(given, names, name), name, allow_nan=True)
        if values.shape not in ((), shape[1:]):
            raise ValueError(
                f"{name} has shape {values.shape}; pass one limit, one per output, or one per "
                "observation and output, with NaN where there is none."
            )
    return np.where(np.isnan(values), none, values) + np.zeros(shape)
