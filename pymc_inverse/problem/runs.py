"""Tables of runs as users pass and get them: arrays, or with experiments, frames that name them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_rows, as_runs
from .._tables.containers import as_table, is_frame, standard
from .._tables.curves import as_result
from .._tables.headers import find
from .inverse_problem import InverseProblem
from .series import EXPERIMENT, experiment_position


def label_of(problem: InverseProblem, part: int) -> Any:
    """As a plain number or text; None without experiments."""
    return None if problem.experiment_labels is None else problem.experiment_labels.tolist()[part]


def points_table(problem: InverseProblem, labels: Sequence[Any], points: Any) -> Any:
    rows = np.array(points).reshape(-1, len(problem.point_names))
    if problem.experiment_labels is None:
        return rows
    return pd.DataFrame(rows, columns=list(problem.point_names)).assign(**{EXPERIMENT: labels})


def runs_frame(
    problem: InverseProblem, labels: Sequence[Any], points: Any, outputs: Sequence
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


def outputs_of(table: pd.DataFrame, part: InverseProblem) -> np.ndarray:
    """Those of one experiment's good runs in a `runs_frame`, flat: (N, values)."""
    columns = [np.array(table[name].tolist(), dtype=float) for name in part.output_names]
    return np.stack(columns, axis=-1).reshape(len(table), np.prod(part.run_shape))


def rows_of(table: pd.DataFrame, problem: InverseProblem, part: int) -> pd.DataFrame:
    labels = problem.experiment_labels
    return table if labels is None else table[table[EXPERIMENT] == labels[part]]


def read_result(returned: Any, part: InverseProblem, name: str) -> np.ndarray:
    return as_result(returned, part.output_names, part.grid_size, name)


def read_points(points: Any, problem: InverseProblem, name: str) -> list[np.ndarray]:
    """Each experiment's."""
    rows = as_rows(points, problem.point_names, name)
    parts = _parts(points, len(rows), problem, None, name)
    return [rows[parts == e] for e in range(len(problem.parts))]


def read_runs(
    points: Any, outputs: Any, problem: InverseProblem, experiment: Any
) -> tuple[np.ndarray, np.ndarray, Sequence[np.ndarray]]:
    """Each run's experiment, its point, and its flat outputs."""
    names = problem.point_names
    if problem.along is None:
        rows, values = as_runs(points, outputs, names, problem.output_names)
        return _parts(points, len(rows), problem, experiment, "points"), rows, list(values)
    if outputs is None:
        points, outputs = _curves_apart(points, problem)
    rows = as_rows(points, names, "points")
    parts = _parts(points, len(rows), problem, experiment, "points")
    each = _each_run(outputs, len(rows), [problem.parts[e] for e in parts[:1]])
    results = [
        read_result(run, problem.parts[e], f"Row {k} of outputs")
        for k, (run, e) in enumerate(zip(each, parts, strict=True))
    ]
    return parts, rows, results


def _parts(table: Any, size: int, problem: InverseProblem, stated: Any, name: str) -> np.ndarray:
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


def _curves_apart(table: Any, problem: InverseProblem) -> tuple[pd.DataFrame, list[dict]]:
    """From one table with a curve in each cell of its outputs."""
    read, names = standard(table, "points"), problem.output_names
    columns = [str(c) for c in read.columns] if isinstance(read, pd.DataFrame) else []
    if len(found := find(columns, names, "points")) < len(names):
        raise ValueError(
            f"outputs is None; pass each run's curve, or one data frame that has them in the "
            f"columns {list(names)}."
        )
    curves = read.iloc[:, [found[name] for name in names]].to_numpy()
    rest = read.drop(columns=read.columns[list(found.values())])
    return rest, [dict(zip(names, run, strict=True)) for run in curves]


def _each_run(outputs: Any, size: int, first: list[InverseProblem]) -> Sequence[Any]:
    """The curves run by run. A single run may be given alone."""
    if size == 1:
        with suppress(ValueError, TypeError):
            return [read_result(outputs, first[0], "outputs").reshape(first[0].run_shape)]
    if isinstance(outputs, Mapping):
        outputs = [
            dict(zip(outputs, run, strict=True)) for run in zip(*outputs.values(), strict=True)
        ]
    elif is_frame(outputs) or isinstance(outputs, pd.Series):
        outputs = outputs.to_numpy()
    if not hasattr(outputs, "__len__") or len(outputs) != size:
        shape = f", each of the shape {first[0].run_shape}" if first else ""
        found = len(outputs) if hasattr(outputs, "__len__") else 1
        raise ValueError(
            f"points has {size} rows and outputs has {found}; pass a curve for each point{shape}."
        )
    return outputs
