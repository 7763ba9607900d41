"""The one number of a run that a propagation is about."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._tables.grid import Grid, is_outside
from ..problem import InverseProblem
from ..problem.runs import further_names, label_of
from ..problem.series import EXPERIMENT, experiment_position, read_places
from ..results.result import Result

# That of an output which the user has not named.
UNNAMED = "y"


class Runs(NamedTuple):
    """Those that have ended, in natural units."""

    points: np.ndarray
    values: np.ndarray
    failed: np.ndarray

    def plus(self, other: "Runs") -> "Runs":
        return Runs(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    returned: tuple[str, ...]  # the outputs that a run must give
    curve: Grid | None = None
    place: float = 0.0  # on that curve
    # If the simulator is the calibration's: its experiment, and the runs that it has made.
    part: InverseProblem | None = None
    earlier: pd.DataFrame | None = None

    @property
    def has_discrepancy(self) -> bool:
        part = self.part
        return part is not None and part.discrepancy is not None and self.name in part.output_names

    def values_in(self, table: pd.DataFrame) -> np.ndarray:
        return np.array([self._value(cell) for cell in table[self.name]])

    def runs_in(self, table: pd.DataFrame, columns: tuple[str, ...]) -> Runs:
        """From a table like `Result.runs`. A good run that lacks the value says nothing."""
        points = table[list(columns)].to_numpy(float)
        values = self.values_in(table)
        is_good = (table["status"] == "done").to_numpy() & np.isfinite(values)
        return Runs(points[is_good], values[is_good], points[table["status"] == "failed"])

    def _value(self, cell: Any) -> float:
        if np.ndim(cell) == 0:
            return np.nan if cell is None else float(cell)
        assert self.curve is not None
        return float(np.interp(self.place, self.curve.places, cell))


def read_target(
    result: Result | None, output: Any, label: Any, along: Any, experiment: Any
) -> Target:
    for name, value in (("output", output), ("label", label)):
        if not isinstance(value, str | None):
            raise TypeError(f"{name}={value!r} is not valid; pass the name of one output.")
    if output is not None and label is not None:
        raise ValueError("output and label both name the output; drop one.")
    if result is not None and output is not None:
        return _of_calibration(result, output, along, experiment)
    for name, value in (("along", along), ("experiment", experiment)):
        if value is not None:
            raise ValueError(
                f"{name}={value!r} needs a calibration's result, and output= to name one of its "
                "outputs. Otherwise let the simulator return the one number in question."
            )
    name = output or label or UNNAMED
    return Target(name, (name,))


def _of_calibration(result: Result, output: str, along: Any, experiment: Any) -> Target:
    problem, runs = result.problem, result.runs
    if output not in (stored := [*problem.output_names, *further_names(runs)]):
        raise ValueError(
            f"output={output!r} is not among those of the calibration's runs, {stored}. For an "
            "output of another simulator, pass label= instead."
        )
    e = experiment_position(problem.experiment_labels, experiment)
    part = problem.parts[e]
    if problem.experiment_labels is not None:
        runs = runs[runs[EXPERIMENT] == label_of(problem, e)]
    is_measured = output in problem.output_names
    returned = problem.output_names if is_measured else (output,)
    is_curve = part.along is not None and (is_measured or any(map(np.ndim, runs[output])))
    if not is_curve:
        if along is not None:
            raise ValueError(f"along={along!r} was given, but {output!r} is no curve; drop it.")
        return Target(output, returned, part=part, earlier=runs)
    place = _place(part, output, along)
    needed = np.full(len(returned), place)
    curve = replace(part.curve_grid, outputs=returned, first=needed, last=needed)
    return Target(output, returned, curve, place, part, runs)


def _place(part: InverseProblem, output: str, along: Any) -> float:
    grid = part.curve_grid
    ends = grid.places[[0, -1]]
    places = np.empty(0) if along is None else read_places(along, part.clock, "along").ravel()
    if places.size != 1 or is_outside(places, *ends).any():
        start, end = map(grid.shown, ends)
        raise ValueError(
            f"along={along!r} is not valid, as {output!r} is a curve; pass one place from {start} "
            f"to {end}."
        )
    return float(places.clip(*ends)[0])
