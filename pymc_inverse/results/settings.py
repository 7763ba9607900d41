"""Where to predict: conditions, places along the curve, and the experiment."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_rows, is_labelled
from .._tables.containers import as_table
from .._tables.grid import is_outside
from .._tables.headers import find
from ..emulator.curves import grid_position
from ..emulator.study import Study
from ..problem import InverseProblem
from ..problem.series import EXPERIMENT, experiment_position, read_places
from ..trace.draws import evenly

MAX_PLACES = 200


def chosen_settings(
    problem: InverseProblem, conditions: Any, along: Any, experiment: Any, case: int | None = None
) -> np.ndarray:
    """Rows of natural conditions, a place and an experiment's position. A `case` lends its own."""
    if along is not None and problem.along is None:
        raise ValueError(f"along={along!r} was given, but the problem has no curves; drop it.")
    own = problem.settings
    own = own[:0] if case is None else own[problem.case_index == case]
    if experiment is None and len(own):
        parts = pd.unique(own[:, -1].astype(int)).tolist()
    else:
        parts = [experiment_position(problem.experiment_labels, experiment)]
    found = []
    for e in parts:
        part, rows = problem.parts[e], own[own[:, -1] == e]
        if conditions is None and len(rows):
            d, paired = rows[:, :-2], rows[:, -2]
        else:
            d, paired = _conditions(part, conditions), _places_in(part, conditions)
        if along is not None or (paired is None and part.along is not None):
            d, places = _distinct(d), _places(part, along)
            d, paired = d.repeat(places.size, axis=0), np.tile(places, len(d))
        paired = np.zeros(len(d)) if paired is None else paired
        table = np.column_stack([d, paired, np.full(len(d), e)])
        found.append(table if conditions is not None else _distinct(table))
    return np.concatenate(found)


def chosen_design(problem: InverseProblem, covariates: Any, settings: np.ndarray) -> np.ndarray:
    """A row of `Covariates.design` for each setting, with NaN for what is left open."""
    if (own := problem.covariates) is None:
        if covariates is not None:
            raise ValueError(f"covariates={covariates!r} was given, but the problem has none.")
        return np.empty((len(settings), 0))
    columns = {
        k: v for k, v in zip(problem.condition_names, settings.T, strict=False) if k in own.levels
    }
    if covariates is not None:
        table = as_table(covariates, "covariates")
        table = table.to_frame().T if isinstance(table, pd.Series) else table
        labels = [str(label) for label in getattr(table, "columns", ())]
        found = find(labels, list(own.levels), "covariates")
        if not found or len(found) < len(labels) or len(table) not in (1, len(settings)):
            raise ValueError(
                f"covariates={covariates!r} is not valid; pass a dict or table with keys among "
                f"{list(own.levels)}, and one value for each, or {len(settings)}."
            )
        rows = np.arange(len(settings)) % len(table)
        columns |= {name: table.iloc[rows, k].to_numpy() for name, k in found.items()}
    return np.broadcast_to(own.encode(columns), (len(settings), len(own.terms)))


def as_frame(problem: InverseProblem, settings: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(settings[:, :-2], columns=list(problem.condition_names))
    if problem.along is not None:
        table[problem.along_name] = settings[:, -2]
    if problem.experiment_labels is not None:
        table.insert(0, EXPERIMENT, problem.experiment_labels[settings[:, -1].astype(int)])
    return table


def as_working(study: Study, settings: np.ndarray) -> np.ndarray:
    """In the form of `study.conditions`."""
    working = study.working_conditions(settings)
    if study.problem.along is not None:
        for e in np.unique(settings[:, -1]).astype(int):
            own = settings[:, -1] == e
            working[own, -2] = grid_position(study.problem.parts[e], settings[own, -2])
    return working if study.by_segment else working[:, :-2]


def _distinct(rows: np.ndarray) -> np.ndarray:
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])] if rows.size else rows[:1]


def _conditions(problem: InverseProblem, conditions: Any) -> np.ndarray:
    q, names = len(problem.input_names), problem.condition_names
    if not names and (places := _places_in(problem, conditions)) is not None:
        return np.empty((places.size, 0))
    if (
        conditions is None
        and problem.along is not None
        and (problem.lower == problem.upper)[q:].all()
    ):
        return problem.lower[None, q:]
    d = as_rows(conditions, names, "conditions") if names else np.empty((1, 0))
    if (conditions is None) != (not names) or not len(d):
        hint = "" if problem.along is None else " Pass places on the curve as along=."
        raise ValueError(
            f"conditions={conditions!r} does not suit the problem's, {list(names)}.{hint}"
        )
    for row, k in np.argwhere((d < problem.lower[q:]) | (d > problem.upper[q:])):
        raise ValueError(
            f"conditions has {names[k]} = {d[row, k]}, outside ({problem.lower[q + k]}, "
            f"{problem.upper[q + k]}) where the simulator was run; widen condition_bounds."
        )
    return d


def _places_in(problem: InverseProblem, conditions: Any) -> np.ndarray | None:
    """Those that a table of conditions gives in a column of their own."""
    if problem.along_name is None or not is_labelled(conditions):
        return None
    table = as_table(conditions, "conditions")
    table = table.to_frame() if isinstance(table, pd.Series) else table
    found = find([str(label) for label in table.columns], [problem.along_name], "conditions")
    return _places(problem, table.iloc[:, found[problem.along_name]]) if found else None


def _places(problem: InverseProblem, along: Any) -> np.ndarray:
    grid = problem.grid
    if along is None:
        return grid[evenly(len(grid), MAX_PLACES)]
    places = read_places(along, problem.clock, "along").ravel()
    if not places.size or is_outside(places, grid[0], grid[-1]).any():
        start, end = map(problem.curve_grid.shown, grid[[0, -1]])
        raise ValueError(
            f"along={along!r} is not within the grid; pass places from {start} to {end}."
        )
    return places
