"""Where nothing is known of the simulator: outside the bounds, and where its runs failed."""

from dataclasses import dataclass

import numpy as np

from ..design.failures import success_chance
from ..problem.scales import to_natural
from ..problem.space import Space

# Why a point's output is not known. The lower and the upper bound of each column follow.
KNOWN, NOT_FINITE, FAILED, FIRST_BOUND = 0, 1, 2, 3
# What a column counts for in the distance to a failed run, if another explains the failure.
BYSTANDER = 0.1


@dataclass(frozen=True, eq=False)
class Reach:
    """All points are on the working scale of `space`, which is the yardstick of distances."""

    names: tuple[str, ...]
    space: Space
    low: np.ndarray  # may be infinite
    high: np.ndarray
    good: np.ndarray
    failed: np.ndarray
    cure: str  # for mass outside the bounds

    def reasons(self, points: np.ndarray) -> np.ndarray:
        """For each of the points (..., columns)."""
        reason = np.full(points.shape[:-1], KNOWN, np.int16)
        if len(self.failed):
            reason[self.success_chance(points) < 0.5] = FAILED
        for k in np.flatnonzero(self.low < self.high):
            reason[points[..., k] < self.low[k]] = FIRST_BOUND + 2 * k
            reason[points[..., k] > self.high[k]] = FIRST_BOUND + 2 * k + 1
        return reason

    def success_chance(self, points: np.ndarray) -> np.ndarray:
        """Below a half where the nearest run failed."""
        if not len(self.failed):
            return np.ones(points.shape[:-1])
        low, high = self.space.working_box
        width = np.where(high > low, high - low, np.inf) / self._relevance()
        flat = points.reshape(-1, points.shape[-1])
        chance = success_chance(flat / width, self.good / width, self.failed / width)
        return chance.reshape(points.shape[:-1])

    def _relevance(self) -> np.ndarray:
        """Of each column. One in which the failed runs lie beyond all good ones is their likely
        cause, so that the others hardly count in the distance."""
        least, most = self.good.min(axis=0, initial=np.inf), self.good.max(axis=0, initial=-np.inf)
        beyond = ((self.failed < least) | (self.failed > most)).mean(axis=0)
        is_cause = (beyond == beyond.max()) | (beyond.max() < 0.5)
        return np.where(is_cause, 1, BYSTANDER)

    def place(self, reason: int) -> str:
        """Where such cases lie."""
        if reason == NOT_FINITE:
            return "where the simulator is not finite"
        if reason == FAILED:
            return "where runs failed"
        column, is_upper = divmod(reason - FIRST_BOUND, 2)
        bound = to_natural(self.high if is_upper else self.low, self.space.scales)[column]
        side = "above the upper" if is_upper else "below the lower"
        return f"{side} bound of {self.names[column]!r} ({bound:g})"

    def cure_for(self, reason: int) -> str:
        return self.cure if reason >= FIRST_BOUND else "Let the simulator give a value there."
