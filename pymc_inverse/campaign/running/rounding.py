"""Move chosen points to values that a program's formats can write."""

import warnings
from dataclasses import replace

import numpy as np

from ...likelihood.response import Simulator
from ...problem.setup import Setup, Subject
from ...problem.space import Space
from ...simulators import CommandSimulator
from ...simulators.formats import Formats
from ..storing.record import Record

# How far, relative to its size, a format may move a value that is the same in every run.
MAX_SHIFT = 1e-3
_TRIES = 500


class Rounding:
    """Refuses formats that cannot serve the problem's box, before any run."""

    def __init__(self, problem: Subject, simulator: Simulator) -> None:
        self._problem = problem
        self._formats: list[Formats] = []
        if not isinstance(simulator, CommandSimulator):
            return
        self._formats = [simulator.formats[name] for name in problem.point_names]
        for k, name in enumerate(problem.point_names):
            low, high = float(problem.lower[k]), float(problem.upper[k])
            ends = {self._written(k, end, problem.space) for end in (low, high)}
            if None in ends or (low < high and len(ends) == 1):
                places = " and ".join(f.place for f in self._formats[k].fields if f.rounds)
                raise ValueError(
                    f"simulator writes {name!r} as {places}, which is too coarse for its bounds "
                    f"({low}, {high}). Write more digits, or an exponent as in 10.3e."
                )

    def written(self, point: list[float]) -> list[float]:
        """The nearest point in the box that the program can be given."""
        point, space = list(point), self._space_for(point)
        for k, formats in enumerate(self._formats):
            if formats.rounds and (written := self._written(k, point[k], space)) is not None:
                point[k] = written
        return point

    def place(self, record: Record, others: list[Record]) -> Record | None:
        """`record` at a writable point that repeats no run; None if there are no more such."""
        if not any(formats.rounds for formats in self._formats):
            return record
        taken = {tuple(other.point) for other in others if other.status != "withdrawn"}
        if (point := self._unused(record, taken)) is None:
            warnings.warn(
                "The simulator's formats leave no new point to run, so the budget was not spent. "
                "Write more digits.",
                stacklevel=6,
            )
            return None
        return replace(record, point=point)

    def _space_for(self, point: list[float]) -> Space:
        """The box, widened to hold `point` if runs may leave it."""
        space = self._problem.space
        if not isinstance(self._problem, Setup) or self._problem.bounded:
            return space
        lower, upper = np.minimum(space.lower, point), np.maximum(space.upper, point)
        return replace(space, lower=lower, upper=upper)

    def _unused(self, record: Record, taken: set[tuple[float, ...]]) -> list[float] | None:
        """Look ever further from the chosen point."""
        problem, space = self._problem, self._space_for(record.point)
        rng, point = np.random.default_rng(record.id), self.written(record.point)
        centre = np.clip(space.to_unit(np.array(record.point)), 0, 1)
        q = len(problem.input_names)
        for radius in [*np.geomspace(1e-3, 1, _TRIES), *[np.inf] * _TRIES]:
            if tuple(point) not in taken:
                return point
            unit = rng.uniform(np.maximum(centre - radius, 0), np.minimum(centre + radius, 1))
            moved = space.from_unit(unit)
            if not isinstance(problem, Setup):
                # Not every value of a condition may make sense, but the observed ones do.
                moved[q:] = record.point[q:] if radius < 0.5 else rng.choice(problem.conditions)
            point = self.written(moved.tolist())
        return None

    def _written(self, k: int, value: float, space: Space) -> float | None:
        low, high = float(space.lower[k]), float(space.upper[k])
        if low < high:
            return self._formats[k].written_within(value, low, high)
        written = self._formats[k].written(low)
        return written if abs(written - low) <= MAX_SHIFT * abs(low) else None
