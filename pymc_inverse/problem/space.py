"""The box in which the simulator may run, and its three coordinates: natural, working and unit."""

from dataclasses import dataclass

import numpy as np

from .scales import Scale, to_natural, to_working


@dataclass(frozen=True, eq=False)
class Space:
    """Points have a column per input, fixed ones too, and then a column per condition."""

    lower: np.ndarray  # in natural units
    upper: np.ndarray
    scales: tuple[Scale, ...]

    def to_working(self, points: np.ndarray) -> np.ndarray:
        return to_working(points, self.scales)

    def to_natural(self, working: np.ndarray) -> np.ndarray:
        """For points of the box, which rounding must not take out of it."""
        return np.clip(to_natural(working, self.scales), self.lower, self.upper)

    @property
    def working_box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.to_working(self.lower), self.to_working(self.upper)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        low, high = self.working_box
        return (self.to_working(points) - low) / np.where(high > low, high - low, 1.0)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        low, high = self.working_box
        return self.to_natural(low + unit * (high - low))
