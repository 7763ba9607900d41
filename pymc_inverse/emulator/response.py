"""One interface to H on the working scale, whether H is an emulator or the simulator itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..problem import InverseProblem
from ..problem.space import Space
from . import predictor as kriging
from .gradients import linearise

Simulator: TypeAlias = Callable[[np.ndarray, np.ndarray], Any]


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
        old, place = self.predictor, np.argsort(order)
        new = old._replace(
            offset=(old.offset[order] - origin) / unit,
            stretch=old.stretch[order] * unit,
            design=old.design[order].copy(),
            terms=np.where(old.terms < 0, -1, place[old.terms]),
            inverse_length=old.inverse_length[:, order].copy(),
        )
        return Emulated(new)


@dataclass(frozen=True, eq=False)
class Exact:
    """A vectorised simulator, with the methods of `Emulated`. It is never run outside the box."""

    simulator: Simulator
    space: Space
    n_inputs: int
    n_outputs: int
    # A point is (working point[order] - origin) / unit.
    order: np.ndarray
    origin: np.ndarray
    unit: np.ndarray

    @classmethod
    def of(cls, problem: InverseProblem, space: Space, simulator: Simulator) -> "Exact":
        width, sizes = space.lower.size, (len(problem.input_names), len(problem.output_names))
        return cls(simulator, space, *sizes, np.arange(width), np.zeros(width), np.ones(width))

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        q, shape = self.n_inputs, (len(points), self.n_outputs)
        natural = self.space.to_natural((self.origin + self.unit * points)[:, self._place])
        try:
            values = np.array(
                self.simulator(natural[:, :q], natural[:, q:]), dtype=float, order="C"
            )
        except Exception as error:
            error.add_note(
                f"The simulator got x of shape {(shape[0], q)}. In place of an emulator it must be "
                "vectorised over leading axes (index x[..., 0])."
            )
            raise
        if values.shape != shape and (values.shape != shape[:1] or self.n_outputs > 1):
            raise ValueError(
                f"The simulator returned the shape {values.shape} for x of shape {(shape[0], q)}; "
                f"it must be vectorised over leading axes (index x[..., 0]) and return {shape}."
            )
        values = values.reshape(shape)
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values).all(axis=1))
            raise FloatingPointError(
                f"The simulator returned {values[row]} at x={natural[row, :q]}, "
                f"d={natural[row, q:]}; make it finite on the whole box, or narrow the bounds."
            )
        return values, np.zeros(shape)

    def linearise(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """By forward differences towards the middle of the box, in one call to the simulator."""
        (size, width), (columns, middle, length) = points.shape, self._steps
        step = np.where(points[:, columns] < middle, length, -length)
        shifted = np.repeat(points[None], columns.size + 1, axis=0)
        shifted[np.arange(1, columns.size + 1), :, columns] += step.T
        values = self.moments(shifted.reshape(-1, width))[0].reshape(columns.size + 1, size, -1)
        d_mean = np.zeros((size, self.n_outputs, width))
        d_mean[..., columns] = (values[1:] - values[0]).transpose(1, 2, 0) / step[:, None]
        return values[0], np.zeros_like(values[0]), d_mean, np.zeros_like(d_mean)

    def rescaled(self, order: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> "Exact":
        return replace(self, order=order, origin=origin, unit=unit)

    @cached_property
    def _place(self) -> np.ndarray:
        return np.argsort(self.order)

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns of the varying inputs, their middles, and the length of a step in each."""
        low, high = ((s[self.order] - self.origin) / self.unit for s in self.space.working_box)
        columns = np.flatnonzero((self.order < self.n_inputs) & (low < high))
        return columns, (low + high)[columns] / 2, 1e-7 * (high - low)[columns]


Response: TypeAlias = Emulated | Exact


def convention(problem: InverseProblem) -> str:
    return (
        f"simulator(x, d) takes the arrays x = {list(problem.input_names)} and "
        f"d = {list(problem.condition_names)}, and returns {list(problem.output_names)}"
    )
