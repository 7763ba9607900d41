"""Where to predict: conditions, places along the curve, the experiment, and covariates."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._tables.containers import as_table
from .._tables.grid import is_outside
from .._tables.headers import find
from .._tables.lazy import collected, is_lazy
from ..likelihood.study import Study
from ..problem import InverseProblem
from ..problem.segments import grid_position
from ..problem.series import EXPERIMENT, read_places
from ..trace.draws import evenly
from .columns import (
    Columns,
    conditions_in,
    covariate_names,
    read_columns,
    rows_by_experiment,
    warn_overruled,
    warn_unused,
)

MAX_PLACES = 200


@dataclass(frozen=True, eq=False)
class Request:
    """What `predict` was asked for."""

    # A row for each prediction: natural conditions, a place, and an experiment's position.
    settings: np.ndarray
    # Those that the table of conditions had as columns, with a row for each prediction.
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)
    is_repeated: bool = False  # whether each row of that table is predicted at several places
    unused: tuple[str, ...] = ()  # its other columns
    query: Any = None  # the table itself, if it was lazy


class _Block(NamedTuple):
    """The predictions of one experiment."""

    conditions: np.ndarray
    places: np.ndarray
    source: np.ndarray  # the row of the user's table that each comes from


def chosen_settings(
    problem: InverseProblem, conditions: Any, along: Any, experiment: Any, case: int | None = None
) -> Request:
    """A `case` lends its own conditions, places and experiments."""
    if along is not None and problem.along is None:
        raise ValueError(f"along={along!r} was given, but the problem has no curves; drop it.")
    columns = read_columns(problem, collected(conditions=conditions)["conditions"])
    has_places = problem.along_name in columns.known
    if along is not None and has_places:
        warn_overruled(problem.along_name, "along=")
    if columns.unused and problem.along is not None and along is None and not has_places:
        warn_unused(columns.unused, [problem.along_name], "the whole grid is predicted")
    covariates = columns.known[[name for name in covariate_names(problem) if name in columns.known]]
    is_own = np.zeros(len(problem.observed), bool) if case is None else problem.case_index == case
    if case is not None:
        _check_own_covariates(problem, covariates, case)
        covariates = pd.DataFrame()

    experiments: dict[int, np.ndarray | None]
    if case is not None and experiment is None and EXPERIMENT not in columns.known:
        experiments = dict.fromkeys(pd.unique(problem.experiment_index[is_own]).tolist())
    else:
        experiments = rows_by_experiment(problem, columns, experiment)
    is_repeated = problem.along is not None and (along is not None or not has_places)
    tables, sources = [], []
    for e, rows in experiments.items():
        part, own = problem.parts[e], problem.settings[is_own & (problem.experiment_index == e)]
        is_lent = conditions is None and len(own) > 0
        block = _of_case(own) if is_lent else _of_table(columns, part, rows, not is_repeated)
        if is_repeated and not (is_lent and along is None):
            block = _at_each_place(block, _places(part, along), covariates)
        table = np.column_stack([block.conditions, block.places, np.full(block.places.size, e)])
        kept = _distinct(table) if conditions is None else slice(None)
        tables.append(table[kept])
        sources.append(block.source[kept])

    settings, source = np.concatenate(tables), np.concatenate(sources)
    if experiment is None and EXPERIMENT in columns.known:  # back into the order of the table
        order = np.argsort(source, kind="stable")
        settings, source = settings[order], source[order]
    if not covariates.empty:
        covariates = covariates.iloc[source].reset_index(drop=True)
    query = conditions if is_lazy(conditions) else None
    return Request(settings, covariates, is_repeated, columns.unused, query)


def chosen_design(
    problem: InverseProblem, covariates: Any, asked: Request | np.ndarray
) -> np.ndarray:
    """A row of `Covariates.design` for each setting, with NaN for what is left open."""
    request = asked if isinstance(asked, Request) else Request(asked)
    size = len(request.settings)
    if (own := problem.covariates) is None:
        if covariates is not None:
            raise ValueError(f"covariates={covariates!r} was given, but the problem has none.")
        return np.empty((size, 0))
    conditions = zip(problem.condition_names, request.settings.T, strict=False)
    columns = {name: values for name, values in conditions if name in own.levels}
    columns |= {str(name): values.to_numpy() for name, values in request.covariates.items()}
    for name, values in _stated_covariates(problem, covariates, request).items():
        if name in request.covariates:
            stated, in_table = own.encode({name: values}), own.encode({name: columns[name]})
            if not np.array_equal(stated, in_table, equal_nan=True):
                warn_overruled(name, "covariates=")
        columns[name] = values
    if request.unused and (left_open := [name for name in own.levels if name not in columns]):
        warn_unused(request.unused, left_open, "new cases are like the observed ones")
    return np.broadcast_to(own.encode(columns), (size, len(own.terms)))


def as_frame(problem: InverseProblem, request: Request) -> pd.DataFrame:
    """What labels each prediction."""
    settings = request.settings
    table = pd.DataFrame(settings[:, :-2], columns=list(problem.condition_names))
    if request.is_repeated:  # the rows no longer line up with the user's, so say whose they are
        for name, values in request.covariates.items():
            table[name] = values
    if problem.along is not None:
        places = settings[:, -2]
        table[problem.along_name] = places if problem.clock is None else problem.clock.times(places)
    if problem.experiment_labels is not None:
        table.insert(0, EXPERIMENT, problem.experiment_labels[settings[:, -1].astype(int)])
    return table


def as_working(study: Study, settings: np.ndarray) -> np.ndarray:
    """In the form of `study.conditions`."""
    working = study.working_conditions(settings)
    if study.problem.along is not None:
        for e in np.unique(settings[:, -1]).astype(int):
            own = settings[:, -1] == e
            working[own, -2] = grid_position(study.problem.parts[e].grid, settings[own, -2])
    return working if study.by_segment else working[:, :-2]


def _of_case(settings: np.ndarray) -> _Block:
    return _Block(settings[:, :-2], settings[:, -2], np.arange(len(settings)))


def _of_table(
    columns: Columns, part: InverseProblem, rows: np.ndarray | None, with_places: bool
) -> _Block:
    d = conditions_in(columns, part, rows)
    source = np.arange(len(d)) if rows is None else rows
    if part.along is None or not with_places:
        return _Block(d, np.zeros(len(d)), source)
    return _Block(d, _places(part, columns.known[part.along_name].iloc[source]), source)


def _at_each_place(block: _Block, places: np.ndarray, covariates: pd.DataFrame) -> _Block:
    """Each distinct row, at all the `places`."""
    codes = [pd.factorize(values)[0][block.source] for _, values in covariates.items()]
    rows = _distinct(np.column_stack([block.conditions, *codes]))
    repeated = rows.repeat(places.size)
    return _Block(block.conditions[repeated], np.tile(places, rows.size), block.source[repeated])


def _distinct(rows: np.ndarray) -> np.ndarray:
    """Where each distinct row first occurs."""
    if not rows.size:
        return np.zeros(1, int)
    return np.sort(np.unique(rows, axis=0, return_index=True)[1])


def _check_own_covariates(problem: InverseProblem, given: pd.DataFrame, case: int) -> None:
    for name, values in given.items():
        assert problem.covariates is not None
        design = problem.covariates.encode({str(name): values.to_numpy()})
        if not (np.isnan(design) | np.isclose(design, problem.covariates.design[case])).all():
            warn_overruled(name, "case=")


def _stated_covariates(
    problem: InverseProblem, covariates: Any, request: Request
) -> dict[str, np.ndarray]:
    """The argument `covariates`, as a value of each for every setting."""
    if covariates is None or problem.covariates is None:
        return {}
    names, size = list(problem.covariates.levels), len(request.settings)
    eager = collected(covariates=covariates, beside=request.settings)["covariates"]
    table = as_table(eager, "covariates")
    if isinstance(table, pd.Series):
        is_column = isinstance(table.name, str) and find([table.name], names, "covariates")
        table = table.to_frame() if is_column else table.to_frame().T
    labels = [str(label) for label in getattr(table, "columns", ())]
    found = find(labels, names, "covariates")
    if not found or len(found) < len(labels) or len(table) not in (1, size):
        raise ValueError(
            f"covariates={covariates!r} is not valid; pass a dict or table with keys among "
            f"{names}, and one value for each, or {size}."
        )
    if len(table) > 1:  # it is paired by position, so a lazy table of conditions must keep an order
        collected(conditions=request.query, beside=table)
    rows = np.arange(size) % len(table)
    return {name: table.iloc[rows, k].to_numpy() for name, k in found.items()}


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
