"""The places at which a problem wants a simulator's curve, and which of them its data need."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .clock import Clock

# A place may lie this share of the span beyond an end: solvers print about seven digits.
SLACK = 1e-6
SINGLE_PRECISION = float(np.finfo(np.float32).eps)


@dataclass(frozen=True, eq=False)
class Grid:
    """Curves on it have the shape (..., places, outputs)."""

    places: np.ndarray
    name: str | None  # that of `along`, if the user gave it one
    clock: Clock | None  # if the places stand for durations or dates
    outputs: tuple[str, ...]
    first: np.ndarray  # (outputs,): where each was first measured
    last: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.places.size, len(self.outputs)

    @cached_property
    def needed(self) -> np.ndarray:
        """Whether each value lies within its output's measurements, or next to the outermost."""
        tolerance = SLACK * np.ptp(self.places)
        start = np.searchsorted(self.places, self.first + tolerance, side="right") - 1
        stop = np.searchsorted(self.places, self.last - tolerance, side="left")
        position = np.arange(self.places.size)[:, None]
        start, stop = np.minimum(start, stop), np.maximum(start, stop)
        return (position >= start) & (position <= stop)

    def is_good(self, curves: np.ndarray) -> np.ndarray:
        """Whether each run serves the data. It may be NaN before and after them."""
        lacks_needed = np.isnan(curves) & self.needed
        return ~(lacks_needed | np.isinf(curves)).any(axis=(-2, -1))

    def filled(self, curves: np.ndarray) -> np.ndarray:
        """With a good run's NaN replaced by its nearest value, as an emulator needs whole curves.

        The likelihood reads no filled value.
        """
        to_fill = np.isnan(curves) & self.is_good(curves)[..., None, None]
        if not to_fill.any():
            return curves
        position = np.arange(self.places.size)[:, None]
        before = np.maximum.accumulate(np.where(to_fill, -1, position), axis=-2)
        first = (~to_fill).argmax(axis=-2, keepdims=True)
        return np.take_along_axis(curves, np.where(before < 0, first, before), axis=-2)

    def shown(self, place: Any) -> str:
        return shown_place(place, self.clock)


def shown_place(place: Any, clock: Clock | None) -> str:
    """With the digits that tell a place from an end that it lies just beyond."""
    return f"{place:.8g}" if clock is None else str(clock.times(place)[0])


def is_outside(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Whether each lies beyond (low, high) by more than rounding, or single precision, explains."""
    size = max(abs(low), abs(high))
    is_single = _is_single(values) | _is_single(np.array([low, high])).all()
    # Large whole numbers, such as seconds since 1970, may fit single precision by chance.
    single_slack = min(SINGLE_PRECISION * size, 0.01 * (high - low) or np.inf)
    slack = max(SLACK * (high - low), 1e-9 * size) + is_single * single_slack
    return (values < low - slack) | (values > high + slack)


def _is_single(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32) == values
