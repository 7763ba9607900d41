"""A true simulator as a response."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._tables.curves import read_curves
from .._tables.readers import as_batch
from ..problem import InverseProblem
from ..problem.space import Space
from .response import Linearised, Moments, Rescaling, Simulator, SiteResponse, Work

# The step of a finite difference, in widths of the box: about the square root of the rounding.
STEP = 1e-7
# The runs of an emulator that is as fast as a simple NumPy function.
LIKE_RUNS = 20


class Steps(NamedTuple):
    """Of the finite differences."""

    columns: np.ndarray
    middle: np.ndarray
    length: np.ndarray


@dataclass(frozen=True, eq=False)
class Simulated(SiteResponse):
    """It is never run outside the box. A point is not valid if any output there is not finite."""

    # Takes natural points, and the columns that follow them; gives (B, p).
    simulate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    space: Space
    n_inputs: int
    n_outputs: int
    rescaling: Rescaling

    thread_safe = False

    def moments(self, points: np.ndarray) -> Moments:
        values = self._run(points)
        return Moments(values, np.zeros(values.shape))

    def linearise(self, points: np.ndarray) -> Linearised:
        """By forward differences towards the middle of the box, in one call to the simulator."""
        size, width = points.shape
        columns, middle, length = self._steps
        step = np.where(points[:, columns] < middle, length, -length).T
        shifted = np.repeat(points[None], columns.size + 1, axis=0)
        shifted[np.arange(1, columns.size + 1), :, columns] += step
        values = self._run(shifted.reshape(-1, width)).reshape(columns.size + 1, size, -1)
        centre = values[0]
        differences = (values[1:] - centre) / step[..., None]
        if np.isnan(differences).any():
            # A step that left the valid points is taken the other way.
            column, point = np.nonzero(np.isnan(differences[..., 0]) & ~np.isnan(centre[:, 0]))
            if column.size:
                back = self._run(2 * points[point] - shifted[column + 1, point])
                differences[column, point] = (centre[point] - back) / step[column, point, None]
            differences = np.nan_to_num(differences)
        slope = np.zeros((size, self.n_outputs, width))
        slope[..., columns] = differences.transpose(1, 2, 0)
        return Linearised(centre, np.zeros(centre.shape), slope, np.zeros(slope.shape))

    def rescaled(self, rescaling: Rescaling) -> "Simulated":
        return replace(self, rescaling=rescaling)

    @property
    def work(self) -> Work:
        """Taken as that of a small emulator, since nothing is known of it."""
        return Work(self.n_outputs, LIKE_RUNS)

    def _run(self, points: np.ndarray) -> np.ndarray:
        # Column by column, because NumPy is slow along a short last axis.
        working = np.asfortranarray(points) * self.rescaling.unit + self.rescaling.origin
        working = working[:, self._working_order]
        width = self.space.lower.size
        values = self.simulate(self.space.to_natural(working[:, :width]), working[:, width:])
        if np.isfinite(values).all():
            return values
        return np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)

    @cached_property
    def _working_order(self) -> np.ndarray:
        return np.argsort(self.rescaling.order)

    @cached_property
    def _steps(self) -> Steps:
        order, origin, unit = self.rescaling
        box = np.pad(self.space.working_box, ((0, 0), (0, order.size - self.space.lower.size)))
        low, high = (box[:, order] - origin) / unit
        columns = np.flatnonzero((order < self.n_inputs) & (low < high))
        return Steps(columns, (low + high)[columns] / 2, STEP * (high - low)[columns])


@dataclass(frozen=True, eq=False)
class Vectorised:
    """Calls one experiment's simulator on natural points: (B, p), or (B, grid, p) for curves."""

    simulator: Simulator
    problem: InverseProblem

    def __call__(self, points: np.ndarray, further: Any = None) -> np.ndarray:
        problem, name = self.problem, "The simulator's result"
        q, names = len(problem.input_names), problem.output_names
        try:
            returned = self.simulator(points[:, :q], points[:, q:])
            if problem.along is not None:
                return read_curves(returned, problem.curve_grid, len(points), name)
            values = as_batch(returned, names, name)
        except Exception as error:
            error.add_note(
                f"The simulator got x of shape {(len(points), q)}. In place of an emulator it must "
                "be vectorised over leading axes (index x[..., 0])."
            )
            raise
        shape = len(points), len(names)
        if values.shape != shape and (values.shape != shape[:1] or len(names) > 1):
            raise ValueError(
                f"The simulator returned the shape {values.shape} for x of shape {(shape[0], q)}; "
                f"it must be vectorised over leading axes (index x[..., 0]) and return {shape}."
            )
        return values.reshape(shape)
