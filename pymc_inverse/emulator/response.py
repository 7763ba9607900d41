"""One interface to H on the working scale, whether H is an emulator or the simulator itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._tables.curves import as_curves
from .._tables.readers import as_batch
from ..problem import InverseProblem
from ..problem.space import Space
from . import predictor as kriging
from .gradients import linearise

Simulator: TypeAlias = Callable[[np.ndarray, np.ndarray], Any]

# To the sampler, an impossible point misses every observation by this many of its own sds, which
# leaves it no likelihood. That sd dwarfs the noise, so that the miss exerts no pull on the noise.
MISS, DWARF = 1e5, 1e15


@dataclass(frozen=True, eq=False)
class Emulated:
    predictor: kriging.Predictor

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the error variance, both (B, p), at points (B, q + q2)."""
        return kriging.moments(self.predictor, points)

    def linearise(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """`moments`, then their gradients, (B, p, q + q2)."""
        return linearise(self.predictor, points)

    def rescaled(self, order: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> "Emulated":
        """The same response as a function of (point[order] - origin) / unit."""
        return Emulated(kriging.rescaled(self.predictor, order, origin, unit))


@dataclass(frozen=True, eq=False)
class Exact:
    """A vectorised simulator, with the methods of `Emulated`. It is never run outside the box.

    Where any of its outputs is not finite, the point is impossible and every mean is NaN. The
    `rescaled` copy, which the sampler takes, has finite moments there that explain no observation.
    """

    # Takes natural points, and the columns that follow them; gives (B, p).
    simulate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    space: Space
    n_inputs: int
    size: np.ndarray  # (p,): as large as any observation, or its noise
    # A point is (working point[order] - origin) / unit.
    order: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    finite: bool = False

    @classmethod
    def of(cls, problem: InverseProblem, space: Space, simulate: Any, n_further: int) -> "Exact":
        width, q = space.lower.size + n_further, len(problem.input_names)
        size = problem.typical_noise.max(axis=0) + np.nanmax(abs(problem.observed), axis=0)
        return cls(simulate, space, q, size, np.arange(width), np.zeros(width), np.ones(width))

    @property
    def n_outputs(self) -> int:
        return self.size.size

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._moments(self._run(points))

    def linearise(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """By forward differences towards the middle of the box, in one call to the simulator."""
        (size, width), (columns, middle, length) = points.shape, self._steps
        step = np.where(points[:, columns] < middle, length, -length).T
        shifted = np.repeat(points[None], columns.size + 1, axis=0)
        shifted[np.arange(1, columns.size + 1), :, columns] += step
        values = self._run(shifted.reshape(-1, width)).reshape(columns.size + 1, size, -1)
        slope = (values[1:] - values[0]) / step[..., None]
        if np.isnan(slope).any():
            # A step that left the possible inputs is taken the other way.
            k, b = np.nonzero(np.isnan(slope[..., 0]) & ~np.isnan(values[0, :, 0]))
            if k.size:
                back = self._run(2 * points[b] - shifted[k + 1, b])
                slope[k, b] = (values[0, b] - back) / step[k, b, None]
            slope = np.nan_to_num(slope)
        d_mean = np.zeros((size, self.n_outputs, width))
        d_mean[..., columns] = slope.transpose(1, 2, 0)
        return *self._moments(values[0]), d_mean, np.zeros_like(d_mean)

    def rescaled(self, order: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> "Exact":
        return replace(self, order=order, origin=origin, unit=unit, finite=True)

    def _run(self, points: np.ndarray) -> np.ndarray:
        # Column by column, because NumPy is slow along a short last axis.
        working = np.asfortranarray(points) * self.unit + self.origin
        working, width = working[:, self._place], self.space.lower.size
        values = self.simulate(self.space.to_natural(working[:, :width]), working[:, width:])
        if not np.isfinite(values).all():
            values[~np.isfinite(values).all(axis=1)] = np.nan
        return values

    def _moments(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variance = np.zeros(values.shape)
        if self.finite and (impossible := np.isnan(values[:, 0])).any():
            sd = DWARF * self.size
            values[impossible], variance[impossible] = MISS * sd, sd**2
        return values, variance

    @cached_property
    def _place(self) -> np.ndarray:
        return np.argsort(self.order)

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns of the varying inputs, their middles, and the length of a step in each."""
        box = np.pad(self.space.working_box, ((0, 0), (0, self.order.size - self.space.lower.size)))
        low, high = (box[:, self.order] - self.origin) / self.unit
        columns = np.flatnonzero((self.order < self.n_inputs) & (low < high))
        return columns, (low + high)[columns] / 2, 1e-7 * (high - low)[columns]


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
                return as_curves(returned, names, (len(points), len(problem.grid)), name)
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


class Response(Protocol):
    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def linearise(self, points: np.ndarray) -> tuple[np.ndarray, ...]: ...


def convention(problem: InverseProblem) -> str:
    curve = "" if problem.along is None else f" at each place of the grid of {problem.along_name!r}"
    return (
        f"simulator(x, d) takes the arrays x = {list(problem.input_names)} and "
        f"d = {list(problem.condition_names)}, and returns {list(problem.output_names)}{curve}"
    )
