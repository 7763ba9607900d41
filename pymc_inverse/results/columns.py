"""The columns of the table that `predict` is given, each read by its name."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import as_floats, as_rows, is_labelled
from .._tables.cells import blank_rows
from .._tables.containers import as_table
from .._tables.grid import is_outside
from .._tables.headers import find
from .._tables.readers import facing
from ..problem import InverseProblem
from ..problem.series import EXPERIMENT, experiment_position, label_position


class Columns(NamedTuple):
    given: Any  # the argument `conditions`
    known: pd.DataFrame  # those that the problem knows, under its names
    unused: tuple[str, ...] = ()  # the others, but for the outputs


def read_columns(problem: InverseProblem, given: Any) -> Columns:
    names = [*problem.condition_names, *covariate_names(problem)]
    names += [problem.along_name] if problem.along_name else []
    names += [EXPERIMENT] if problem.experiment_labels is not None else []
    names = list(dict.fromkeys(names))
    table = _as_frame(given, names)
    labels = [str(label) for label in table.columns]
    found = find(labels, list(dict.fromkeys([*names, *problem.output_names])), "conditions")
    if not (known := [name for name in names if name in found]):
        return Columns(given, pd.DataFrame())
    unused = tuple(label for k, label in enumerate(labels) if k not in found.values())
    table = table[~blank_rows(table)].iloc[:, [found[name] for name in known]]
    return Columns(given, table.set_axis(known, axis=1), unused)


def covariate_names(problem: InverseProblem) -> list[str]:
    """But for any that is a condition, and so follows that."""
    levels = problem.covariates.levels if problem.covariates else {}
    return [name for name in levels if name not in problem.condition_names]


def conditions_in(columns: Columns, part: InverseProblem, rows: np.ndarray | None) -> np.ndarray:
    """Those of the `rows` that belong to one experiment, or of all rows: (rows, conditions)."""
    q, names, known = len(part.input_names), list(part.condition_names), columns.known
    low, high = part.lower[q:], part.upper[q:]
    are_left_out = columns.given is None or (len(known) and not set(names) & set(known))
    are_fixed = part.along is not None and (low == high).all() and not columns.unused
    if are_left_out and (not names or are_fixed):
        d = np.tile(low, (max(len(known), 1), 1))
    elif not names:
        d = np.empty((0, 0))
    elif set(names) <= set(known):
        d = as_floats(known[names], "conditions")
    else:
        d = as_rows(columns.given, names, "conditions")
    if not len(d):
        hint = "" if part.along is None else " Pass places on the curve as along=."
        raise ValueError(
            f"conditions={columns.given!r} does not suit the problem's, {names}.{hint}"
        )
    d = d if rows is None else d[rows]
    for k, name in enumerate(names):
        for value in d[is_outside(d[:, k], low[k], high[k]), k]:
            raise ValueError(
                f"conditions has {name} = {value}, outside ({low[k]}, {high[k]}) where the "
                "simulator was run; widen condition_bounds."
            )
    return d.clip(low, high)


def rows_by_experiment(
    problem: InverseProblem, columns: Columns, stated: Any
) -> dict[int, np.ndarray | None]:
    """The experiments to predict, each with its rows of the table, or None for all of them."""
    labels = problem.experiment_labels
    if labels is None or EXPERIMENT not in columns.known:
        return {experiment_position(labels, stated): None}
    codes, distinct = pd.factorize(columns.known[EXPERIMENT], use_na_sentinel=False)
    if stated is not None:
        e = experiment_position(labels, stated)
        if any(label_position(labels, label) != e for label in distinct.tolist()):
            warn_overruled(EXPERIMENT, "experiment=")
        return {e: None}
    positions = np.array([experiment_position(labels, label) for label in distinct.tolist()])
    return {int(e): np.flatnonzero(positions[codes] == e) for e in pd.unique(positions)}


def warn_overruled(column: Any, argument: str) -> None:
    warnings.warn(
        f"conditions has the column {column!r}, which is ignored because {argument} was given; "
        "drop one of the two.",
        stacklevel=4,
    )


def warn_unused(unused: Sequence[str], missing: list[Any], outcome: str) -> None:
    """Of columns that may be the `missing` ones under other names."""
    warnings.warn(
        f"conditions has the columns {list(unused)}, which are ignored, and lacks {missing}, so "
        f"{outcome}. Rename or drop those columns.",
        stacklevel=4,
    )


def _as_frame(given: Any, names: list[str]) -> pd.DataFrame:
    """Empty, unless what is given has labels."""
    if not (isinstance(given, pd.Series) or is_labelled(given)):
        return pd.DataFrame()
    table = facing(as_table(given, "conditions"), names, "conditions")
    if isinstance(table, pd.Series):
        is_row = find([str(label) for label in table.index.unique()], names, "conditions")
        table = table.to_frame().T.infer_objects() if is_row else table.to_frame()
    if not isinstance(table, pd.DataFrame):
        return pd.DataFrame()
    levels = [level for level in table.index.names if level in names and level not in table]
    return table.reset_index(levels) if levels else table
