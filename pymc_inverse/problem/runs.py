"""Tables of runs as users pass and get them: arrays, or with experiments, frames that name them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import as_rows
from .._tables.axes import is_name_of
from .._tables.containers import as_table, is_frame, standard
from .._tables.curves import read_curves, warn_of_doubts
from .._tables.further import CurveRun, Further, further_rows, read_curve_run, split_values
from .._tables.headers import find
from .._tables.lazy import collected
from .._tables.placing import Placed
from .._tables.readers import kept_runs
from .names import RESERVED_NAMES
from .series import EXPERIMENT, experiment_position
from .setup import Subject

# Columns of the package's own tables, which are no outputs when such a table is told.
OWN_COLUMNS = (*RESERVED_NAMES, EXPERIMENT, "run")


class Told(NamedTuple):
    """Runs as they were read from the user's tables."""

    rows: list[int]  # their positions there
    parts: np.ndarray  # the position of each one's experiment
    points: np.ndarray
    outputs: list[np.ndarray]  # flat
    further: list[Further]

    def of_part(self, e: int) -> "Told":
        chosen = np.flatnonzero(self.parts == e)
        return Told(
            [self.rows[k] for k in chosen],
            self.parts[chosen],
            self.points[chosen],
            [self.outputs[k] for k in chosen],
            [self.further[k] for k in chosen],
        )


def label_of(problem: Subject, part: int) -> Any:
    """As a plain number or text; None without experiments."""
    return None if problem.experiment_labels is None else problem.experiment_labels.tolist()[part]


def points_table(problem: Subject, labels: Sequence[Any], points: Any) -> Any:
    rows = np.array(points).reshape(-1, len(problem.point_names))
    if problem.experiment_labels is None:
        return rows
    return pd.DataFrame(rows, columns=list(problem.point_names)).assign(**{EXPERIMENT: labels})


def runs_frame(
    problem: Subject, labels: Sequence[Any], points: Any, outputs: Sequence
) -> pd.DataFrame:
    """From each run's flat outputs, or None. A curve is an array in its cell."""
    table = pd.DataFrame(points_table(problem, labels, points))
    table.columns = [*problem.point_names, EXPERIMENT][: table.shape[1]]
    names, missing = list(problem.output_names), np.full(len(problem.output_names), np.nan)
    runs = [np.reshape(missing if run is None else run, (-1, len(names))) for run in outputs]
    if problem.along is None:
        values = pd.DataFrame(np.reshape(runs, (-1, len(names))), columns=names)
    else:
        curves = {name: [run[:, j] for run in runs] for j, name in enumerate(names)}
        values = pd.DataFrame({k: pd.Series(v, dtype=object) for k, v in curves.items()})
    return pd.concat([table, values], axis=1)


def taken_names(problem: Subject) -> tuple[str, ...]:
    """Those that a further output cannot have, since a table of runs has them already."""
    return (*problem.point_names, *OWN_COLUMNS)


def further_names(table: pd.DataFrame) -> list[str]:
    """The columns of a campaign's table of runs that hold further outputs."""
    columns = list(table.columns)
    return columns[columns.index("attempts") + 1 :] if "attempts" in columns else []


def outputs_of(table: pd.DataFrame, part: Subject) -> np.ndarray:
    """Those of one experiment's good runs in a `runs_frame`, flat: (N, values)."""
    columns = [np.array(table[name].tolist(), dtype=float) for name in part.output_names]
    return filled(np.stack(columns, axis=-1).reshape(len(table), np.prod(part.run_shape)), part)


def filled(runs: np.ndarray, part: Subject) -> np.ndarray:
    """Flat runs, (..., values), with each curve that serves the data continued to the grid's ends.

    A run that still holds NaN has failed.
    """
    if part.along is None:
        return runs
    grid = part.curve_grid
    return grid.filled(runs.reshape(*runs.shape[:-1], *grid.shape)).reshape(runs.shape)


def rows_of(table: pd.DataFrame, problem: Subject, part: int) -> pd.DataFrame:
    labels = problem.experiment_labels
    return table if labels is None else table[table[EXPERIMENT] == labels[part]]


def read_result(returned: Any, part: Subject, name: str) -> tuple[np.ndarray, Further]:
    """One run's curves, flat and NaN where they do not reach, and its further outputs."""
    placed, further = read_curve_run(returned, part.curve_grid, taken_names(part), name)
    warn_of_doubts([placed])
    return placed.values.ravel(), further


def read_points(points: Any, problem: Subject, name: str) -> list[np.ndarray]:
    """Each experiment's."""
    points = collected(points=points)["points"]
    rows = as_rows(points, problem.point_names, name)
    parts = _parts(points, len(rows), problem, None, name)
    return [rows[parts == e] for e in range(len(problem.parts))]


def read_runs(points: Any, outputs: Any, problem: Subject, experiment: Any) -> Told:
    points, outputs = collected(points=points, outputs=outputs).values()
    if problem.along is None:
        rows, values, further = _told_values(points, outputs, problem)
        parts = _parts(points, len(rows), problem, experiment, "points")
        return Told(list(range(len(rows))), parts, rows, list(values), further)
    if outputs is None:
        points, outputs = _curves_apart(points, problem)
    rows = as_rows(points, problem.point_names, "points")
    parts = _parts(points, len(rows), problem, experiment, "points")
    runs = _told_curves(outputs, [problem.parts[e] for e in parts], taken_names(problem))
    warn_of_doubts([run.placed for run in runs])
    curves = [run.placed.values.ravel() for run in runs]
    return Told(list(range(len(rows))), parts, rows, curves, [run.further for run in runs])


def _told_values(
    points: Any, outputs: Any, problem: Subject
) -> tuple[np.ndarray, np.ndarray, list[Further]]:
    """The points, outputs and further outputs of runs without curves."""
    names, taken = problem.output_names, taken_names(problem)
    further: list[Further] = []
    if results := _separate_results(outputs, names):
        splits = [split_values(result, names, taken, "outputs") for result in results]
        further = [split.further for split in splits]
        outputs = [split.wanted for split in splits]
    rows, values, kept = kept_runs(points, outputs, problem.point_names, names)
    if not results:
        further = further_rows(points if outputs is None else outputs, names, taken, "outputs")
    if len(further) != len(kept):
        return rows, values, [{} for _ in rows]
    return rows, values, [further[k] for k in np.flatnonzero(kept)]


def _separate_results(outputs: Any, names: Sequence[str]) -> list[Any]:
    """Each run's, if they come as dicts from a simulator; their keys may differ from run to run."""

    def is_result(entry: Any) -> bool:
        return isinstance(entry, Mapping) and all(
            name in entry and np.ndim(entry[name]) == 0 and not isinstance(entry[name], Mapping)
            for name in names
        )

    results = outputs if isinstance(outputs, list) else [outputs]
    return results if any(map(is_result, results)) else []


def _parts(table: Any, size: int, problem: Subject, stated: Any, name: str) -> np.ndarray:
    labels = problem.experiment_labels
    if labels is None or stated is not None or not size or len(labels) == 1:
        return np.full(size, experiment_position(labels, stated) if size else 0)
    read = as_table(table, name)
    read = read.to_frame().T if isinstance(read, pd.Series) else read
    columns = [str(c) for c in read.columns] if isinstance(read, pd.DataFrame) else []
    if EXPERIMENT not in (found := find(columns, [EXPERIMENT], name)):
        raise ValueError(
            f"{name} does not say which experiment each run is of; pass a table with the column "
            f"{EXPERIMENT!r}, as ask returns it, or pass experiment= to tell."
        )
    column = read.dropna(how="all").iloc[:, found[EXPERIMENT]]
    return np.array([experiment_position(labels, label) for label in column])


def _curves_apart(table: Any, problem: Subject) -> tuple[pd.DataFrame, list[Any]]:
    """From one table, with a curve in each cell of its outputs or with a row for each place."""
    read, names = standard(table, "points"), problem.output_names
    columns = [str(c) for c in read.columns] if isinstance(read, pd.DataFrame) else []
    if len(found := find(columns, names, "points")) < len(names):
        raise ValueError(
            f"outputs is None; pass each run's curve, or one data frame that has them in the "
            f"columns {list(names)}."
        )
    keys = find(columns, [*problem.point_names, EXPERIMENT], "points").values()
    along = problem.parts[0].curve_grid.name
    # A campaign's own table has the duration of each run as "seconds".
    spare = [k for k in range(len(columns)) if k not in (*keys, *found.values())]
    axes = [k for k in spare if is_name_of(columns[k], along) and columns[k] != "seconds"]
    axes = [k for k in spare if columns[k] == along] or axes
    further = [k for k in spare if columns[k] not in OWN_COLUMNS and k not in axes]
    points = read.iloc[:, list(keys)]
    curves = read.iloc[:, [*found.values(), *further, *axes[:1]]]
    has_arrays = read.iloc[:, [*found.values(), *axes[:1]]].map(np.ndim).any()
    if has_arrays.any() or not axes or not keys:
        if axes and not has_arrays.iloc[-1]:
            curves = curves.iloc[:, :-1]
        return points, _cells(curves)
    run = points.groupby(list(points.columns), sort=False, dropna=False).ngroup().to_numpy()
    first = np.unique(run, return_index=True)[1]
    by_run = [curves[run == k].sort_values(curves.columns[-1], kind="stable") for k in run[first]]
    return points.iloc[first], by_run


def _cells(table: pd.DataFrame) -> list[dict]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.to_numpy()]


def _told_curves(outputs: Any, parts: list[Subject], taken: Sequence[str]) -> list[CurveRun]:
    """Each run's, on the grid of its experiment among `parts`. A single run may be given alone."""
    size, alone = len(parts), None
    if size == 1:
        try:
            return [read_curve_run(outputs, parts[0].curve_grid, taken, "outputs")]
        except (ValueError, TypeError) as error:
            alone = error
    if size and _is_one_block(outputs, parts):
        try:
            curves = read_curves(outputs, parts[0].curve_grid, size, "outputs")
        except (ValueError, TypeError):
            if alone is not None:
                raise alone from None
            # It may yet hold a list of runs of unequal length, or a failed one.
            if not isinstance(outputs, dict):
                raise
        else:
            return [CurveRun(Placed(curve), {}) for curve in curves]
    runs = _each_run(outputs, parts)
    if (found := len(runs) if hasattr(runs, "__len__") else 1) != size or np.isscalar(runs):
        shape = f", each of the shape {parts[0].run_shape}" if parts else ""
        raise alone or ValueError(
            f"points has {size} rows and outputs has {found}; pass a curve for each point{shape}."
        )
    return [
        read_curve_run(run, part.curve_grid, taken, f"Row {k} of outputs")
        for k, (run, part) in enumerate(zip(runs, parts, strict=True))
    ]


def _is_one_block(outputs: Any, parts: list[Subject]) -> bool:
    """Whether it is a labelled table of numbers that holds several runs of one experiment."""
    if any(part is not parts[0] for part in parts):
        return False
    if is_frame(outputs):
        return not standard(outputs, "outputs").head().map(np.ndim).any(axis=None)
    return isinstance(outputs, Mapping | xr.DataArray)


def _each_run(outputs: Any, parts: list[Subject]) -> Any:
    if isinstance(outputs, Mapping):
        along = parts[0].curve_grid.name if parts else None
        axes = {k: v for k, v in outputs.items() if is_name_of(k, along) and np.isscalar(v[0])}
        rest = {key: value for key, value in outputs.items() if key not in axes}
        runs = zip(*rest.values(), strict=True)
        return [dict(zip(rest, run, strict=True)) | axes for run in runs]
    if is_frame(outputs):
        table = standard(outputs, "outputs")
        if table.map(np.ndim).any(axis=None):
            return _cells(table)
        return [row for _, row in table.iterrows()]
    return outputs.to_numpy() if isinstance(outputs, pd.Series) else outputs
