"""The measurements, grouped by the one run of the simulator that would give them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded


def segments_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows' distinct `keys` in sorted order; and the first row of each."""
    order = np.lexsort(keys.T[::-1])
    starts = np.append(True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    index = np.empty(len(keys), np.int64)
    index[order] = starts.cumsum() - 1
    return index, order[starts]


@dataclass(frozen=True, eq=False)
class Measured:
    """A flat list in the order of segment, output and place.

    A segment is the rows of one case, in one experiment, at one set of conditions. Its values of
    one output are a curve.
    """

    row: np.ndarray
    output: np.ndarray
    segment: np.ndarray
    gap: np.ndarray  # from the place before; infinite at the start of a curve

    @classmethod
    def of(cls, segment: np.ndarray, along: np.ndarray | None, seen: np.ndarray) -> "Measured":
        row, output = np.nonzero(seen)
        place = np.zeros(row.size) if along is None else along[row]
        order = np.lexsort((place, output, segment[row]))
        row, output, gap = row[order], output[order], np.diff(place[order], prepend=0.0)
        starts = np.diff(segment[row] * seen.shape[1] + output, prepend=-1) > 0
        return cls(row, output, segment[row], np.where(starts, np.inf, gap))

    def of_table(self, table: np.ndarray) -> np.ndarray:
        """From (n, p, ...) to (measurements, ...)."""
        return table[self.row, self.output]

    def correlation(self, length: float | None) -> np.ndarray:
        """Of each one's noise with that before it, which is all it depends on."""
        if length is None:
            return np.zeros(self.gap.size)
        return np.exp(-np.maximum(self.gap / length, 1e-10))

    def whiten(self, values: np.ndarray, length: float | None) -> np.ndarray:
        """Turn noise of variance 1, (measurements, ...), into independent noise."""
        if length is None:
            return values
        rho = self.correlation(length).reshape(-1, *[1] * (values.ndim - 1))
        return (values - rho * np.roll(values, 1, axis=0)) / np.sqrt(1 - rho**2)

    def colour(self, normal: np.ndarray, length: float | None) -> np.ndarray:
        """The inverse of `whiten`, for (measurements,)."""
        if length is None:
            return normal
        rho = self.correlation(length)
        bands = np.array([np.ones(rho.size), -np.roll(rho, -1)])
        return solve_banded((1, 0), bands, normal * np.sqrt(1 - rho**2))


def grid_position(grid: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Of each place, counted in steps of the grid."""
    return np.interp(along, grid, np.arange(len(grid), dtype=float))


def neighbours(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the grid on either side, and the upper one's share."""
    lower = np.floor(position)
    return lower.astype(np.int64), np.ceil(position).astype(np.int64), position - lower
