"""What the simulators of several experiments teach each other.

They are mostly one law under other loads, so one kernel suits them all. A dozen runs cannot
determine its hyperparameters, but a dozen runs of each can.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .amplitudes import Amplitude, left_out_error
from .evidence import Evidence, Fit, Lesson
from .learning import contenders, kinds_of, standardised

# The most runs of each experiment that are looked at.
MOST_RUNS = 40
# A few runs of each cannot tell the kernels apart, so the middle one has this lead, in nats.
USUAL = {"matern52": 3.0}


class Member(NamedTuple):
    """One experiment's runs of the values that share a kernel."""

    z: np.ndarray
    trend: np.ndarray
    curves: np.ndarray  # (N, G)
    root: np.ndarray  # (G,): the root of each value's weight

    def thinned(self) -> "Member":
        kept = np.unique(np.linspace(0, len(self.curves) - 1, MOST_RUNS).astype(int))
        return Member(self.z[:, kept], self.trend[kept], self.curves[kept], self.root)

    def amplitude(self, logarithmic: bool) -> Amplitude | None:
        return Amplitude.about(0.0, self.curves, self.root) if logarithmic else None

    def columns(self, logarithmic: bool) -> np.ndarray:
        amplitude = self.amplitude(logarithmic)
        return self.root * self.curves if amplitude is None else amplitude.split(self.curves)


@dataclass(frozen=True, eq=False)
class _Together(Evidence):
    """The evidence of all the `members`' runs. Each has its own trend and variance."""

    members: tuple[Evidence, ...] = field(default=())

    @cached_property
    def _alike(self) -> list[Evidence]:
        return [replace(each, kernel=self.kernel, nugget=self.nugget) for each in self.members]

    @property
    def weight(self) -> float:
        """It scales the margin for a nugget, which chance alone would reach in a longer sum."""
        return float(np.linalg.norm([each.weight for each in self.members]))

    def unexplained(self, vector: np.ndarray) -> tuple[float, np.ndarray, float]:
        parts = [each.unexplained(vector) for each in self._alike]
        values, gradients, _ = zip(*parts, strict=True)
        return sum(values), np.sum(gradients, axis=0), 1.0


def lesson_of(
    members: Sequence[Member], kernel: str, nugget: bool | str, may_transform: bool
) -> Lesson | None:
    """The kernel that explains all their runs best, with or without logarithms of their sizes."""
    members = [each.thinned() for each in members if np.ptp(each.curves, axis=0).any()]
    if len(members) < 2:
        return None
    forms = (False, True) if may_transform else (False,)
    fits = {logarithmic: _fit(members, kernel, nugget, logarithmic) for logarithmic in forms}
    logarithmic = min(fits, key=lambda form: _typical_error(members, fits[form], form))
    best, size = fits[logarithmic], len(members)
    # Each pays its share for what was fitted to them all.
    price = (np.linalg.slogdet(best.spread)[1] - best.scores @ best.scores / 2) / size
    # The more there are, the likelier one is like the rest: the odds of the Ewens distribution.
    log_odds = np.log(size - 1)
    return Lesson(best.evidence.kernel, best.geometry, 1 / size, price + log_odds, logarithmic)


def _fit(members: list[Member], kernel: str, nugget: bool | str, logarithmic: bool) -> Fit:
    each = tuple(
        Evidence(own.z, standardised(own.columns(logarithmic))[0], own.trend, kernel, warped=True)
        for own in members
    )
    z = np.hstack([own.z for own in members])
    together = _Together(z, each[0].y, each[0].trend, kernel, warped=True, members=each)
    fits = contenders(kinds_of(together, None, None), nugget, n_starts=1)
    return max(fits, key=lambda fit: fit.log_posterior + USUAL.get(fit.evidence.kernel, 0.0))


def _typical_error(members: list[Member], fit: Fit, logarithmic: bool) -> float:
    """The mean logarithm of their leave-one-out errors."""
    errors = [left_out_error(*own, own.amplitude(logarithmic), fit.hyper) for own in members]
    return float(np.log(errors).mean())
