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
    whole: tuple[int, ...] = ()  # the columns in which runs are made at whole numbers only

    def to_working(self, points: np.ndarray) -> np.ndarray:
        return to_working(points, self.scales)

    def to_natural(self, working: np.ndarray) -> np.ndarray:
        """For points of the box. Rounding error takes none out of it, or off a whole number."""
        points = to_natural(working, self.scales)
        for k in self.whole:
            if self.scales[k] != "linear":
                nearest = points[..., k].round()
                close = np.abs(points[..., k] - nearest) <= 1e-12 * self.upper[k]
                points[..., k] = np.where(close, nearest, points[..., k])
        return np.clip(points, self.lower, self.upper)

    @property
    def working_box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.to_working(self.lower), self.to_working(self.upper)

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        low, high = self.working_box
        return (self.to_working(points) - low) / np.where(high > low, high - low, 1.0)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """The point to run, in natural units."""
        low, high = self.working_box
        unit = np.asarray(unit)
        points = self.to_natural(low + unit * (high - low))
        for k in self.whole:
            least, most = np.ceil(self.lower[k]), np.floor(self.upper[k])
            # Equal shares of the cube, where rounding would give the two ends only half of one.
            even = least + np.floor(unit[..., k] * (most - least + 1))
            chosen = even if self.scales[k] == "linear" else points[..., k].round()
            points[..., k] = np.clip(chosen, least, most)
        return points

    def runnable(self, unit: np.ndarray) -> np.ndarray:
        """Move points of the unit cube to where `from_unit` would have them run."""
        moved = unit * (self.upper > self.lower)
        if self.whole:
            moved[..., self.whole] = self.to_unit(self.from_unit(unit))[..., self.whole]
        return moved
