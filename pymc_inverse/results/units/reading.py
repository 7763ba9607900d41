"""The rows of new units, as a problem that is otherwise the calibration's."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._tables.grid import is_outside
from ..._tables.headers import are_default, find
from ..._tables.lazy import collected
from ..._tables.readers import order_of
from ...likelihood.study import Study
from ...problem import InverseProblem
from ...problem.covariates import Covariates
from ...problem.inverse_problem import BY_ROW
from ...problem.noise import read_noise
from ...problem.noise_law import NoiseLaw, read_law
from ...problem.prior import NoisePrior
from ...problem.rows import Rows
from ...problem.series import experiment_position, read_places, shown
from ...trace.draws import Draws
from ...trace.noise import noise_draws

LIMITS = ("censored_below", "censored_above")


@dataclass(frozen=True, eq=False)
class UnitCovariates(Covariates):
    """`values` stay the calibration's, since m is the mean at their average and not the units'."""

    of_units: np.ndarray  # (units, terms)

    @property
    def design(self) -> np.ndarray:
        return self.of_units


def read_units(draws: Draws, covariates: Any, **arguments: Any) -> InverseProblem:
    """From the arguments of `Result.new_cases`."""
    problem, by_key = draws.problem, _covariate_tables(draws.problem, covariates)
    given = collected(**arguments, **{_called(key): table for key, table in by_key.items()})
    # These need not have a row for each observation.
    noise_sd, limits = given.pop("noise_sd"), [given.pop(name) for name in LIMITS]
    rows, stated = Rows(**given), {name for name, value in given.items() if value is not None}

    observed = _observed(problem, rows)
    experiment = _experiments(problem, rows, "experiments" in stated)
    conditions = _conditions(draws.study, rows, experiment, "conditions" in stated)
    along = _places(problem, rows, experiment, "along" in stated)
    case_index, case_labels = _cases(rows, "groups" in stated, along is not None)
    law = _noise_law(draws.study, rows, limits)
    units = problem.changed(
        observed=observed if law is None else observed.clip(*law.limits),
        observation_labels=rows.labels,
        conditions=conditions,
        along=along,
        case_index=case_index,
        case_labels=case_labels,
        noise_law=law,
        _experiment_index=experiment,
        **_noise(draws, rows, observed, noise_sd),
    )
    if problem.covariates is not None:
        columns = _covariate_columns(units, rows, list(by_key))
        own = UnitCovariates(**vars(problem.covariates), of_units=_design(units, columns))
        units = units.changed(covariates=own)
    _check_measured(draws.study, units)
    return _with_parts(units, problem)


def only(units: InverseProblem, cases: np.ndarray) -> InverseProblem:
    """The problem of some of the units, by their rising positions."""
    rows, covariates = np.isin(units.case_index, cases), units.covariates
    if isinstance(covariates, UnitCovariates):
        covariates = replace(covariates, of_units=covariates.of_units[cases])
    experiment = units.experiment_index[rows]
    some = units.changed(
        **_of_rows(units, rows), covariates=covariates, _experiment_index=experiment
    )
    return _with_parts(some, units)


def _of_rows(units: InverseProblem, rows: np.ndarray) -> dict[str, Any]:
    """The attributes that go with the rows, for some of them."""
    by_row = {name: getattr(units, name) for name in BY_ROW}
    cases, case_index = np.unique(units.case_index[rows], return_inverse=True)
    law = units.noise_law
    return {
        **{name: values[rows] for name, values in by_row.items() if values is not None},
        "case_index": case_index,
        "case_labels": units.case_labels[cases],
        "noise_law": law and replace(law, limits=law.limits[:, rows]),
    }


def _with_parts(units: InverseProblem, like: InverseProblem) -> InverseProblem:
    """Each experiment keeps the box that it was run in, and stays whole if no unit was in it."""
    if units.experiment_labels is None:
        return units
    parts = []
    for e, part in enumerate(like.parts):
        rows = units.experiment_index == e
        parts.append(part.changed(**_of_rows(units, rows)) if rows.any() else part)
    return units.changed(parts=tuple(parts))


def _check_stated(name: str, is_stated: bool, is_needed: bool, what: str) -> None:
    if is_stated and not is_needed:
        raise ValueError(f"{name} was given, but the calibration had none; drop it.")
    if is_needed and not is_stated:
        raise ValueError(f"{name} is missing, though the calibration had it; pass {what}.")


def _observed(problem: InverseProblem, rows: Rows) -> np.ndarray:
    """A labelled table may leave out the outputs that were not measured."""
    values, names = rows.numbers("observed", allow_nan=True), problem.output_names
    rows.warn_of_totals(values)
    found = find(rows.names("observed", "y"), names, "observed")
    if values.shape[1] == len(names) == 1:
        return values
    if len(found) < values.shape[1]:
        return values[:, _order(rows, "observed", names)]
    table = np.full((len(values), len(names)), np.nan)
    if not rows.has_names("observed") and values.shape != table.shape:
        raise ValueError(_wrong_width("observed", values.shape[1], names))
    for name, column in found.items():
        table[:, names.index(name)] = values[:, column]
    return table


def _order(rows: Rows, name: str, wanted: Sequence[str]) -> list[int]:
    """The positions of the `wanted` columns: by label if both sides have any, or else in order."""
    labels = rows.names(name, "y" if name == "observed" else "d")
    if len(labels) != len(wanted) and are_default(labels):
        raise ValueError(_wrong_width(name, len(labels), wanted))
    if are_default(labels) and not find(labels, wanted, name):
        return list(range(len(wanted)))
    return order_of(labels, wanted, name, strict=not are_default(wanted))


def _wrong_width(name: str, width: int, wanted: Sequence[str]) -> str:
    return f"{name} has {width} columns; pass those of the calibration, {list(wanted)}."


def _cases(rows: Rows, has_groups: bool, has_along: bool) -> tuple[np.ndarray, pd.Index]:
    if has_groups:
        return rows.categories("groups")
    n = len(rows.labels)
    if has_along and n > 1:
        warnings.warn(
            f"along= was given without groups=, so each of the {n} rows is a unit of its own. If "
            "several rows lie on one curve, pass its label as groups=; if none do, say so with "
            f"groups=np.arange({rows.kept.size}).",
            stacklevel=4,
        )
    return np.arange(n), rows.labels


def _experiments(problem: InverseProblem, rows: Rows, is_stated: bool) -> np.ndarray:
    known = problem.experiment_labels
    if not is_stated and len(problem.parts) == 1:
        return np.zeros(len(rows.labels), np.int64)
    choices = "" if known is None else shown(known)
    _check_stated("experiments", is_stated, known is not None, f"one of {choices} for each row")
    codes, labels = rows.categories("experiments")
    return np.array([experiment_position(known, one, "experiments") for one in labels])[codes]


def _conditions(study: Study, rows: Rows, experiment: np.ndarray, is_stated: bool) -> np.ndarray:
    """An emulator may go beyond the box, which `flags` reports, where it has seen them vary."""
    problem, names = study.problem, study.problem.condition_names
    low, high = condition_box(problem, experiment)
    if not is_stated and (low == high).all():
        return low
    _check_stated("conditions", is_stated, bool(names), f"the columns {list(names)}")
    values = rows.numbers("conditions")[:, _order(rows, "conditions", names)]
    is_beyond = beyond_box(problem, values, experiment)
    with np.errstate(invalid="ignore", divide="ignore"):
        is_on_scale = np.isfinite(study.working_conditions(values))
    can_extrapolate = bool(study.emulators) & (low < high) & is_on_scale
    for i, k in np.argwhere(is_beyond & ~can_extrapolate):
        raise ValueError(
            f"conditions has {names[k]} = {values[i, k]:g} in row {rows.labels[i]}, outside "
            f"({low[i, k]:g}, {high[i, k]:g}) where the simulator was run; drop that row, or widen "
            "condition_bounds and calibrate again."
        )
    return np.where(is_beyond, values, values.clip(low, high))


def condition_box(problem: InverseProblem, experiment: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of the conditions in each row's `experiment`."""
    q = len(problem.input_names)
    low = np.array([part.lower[q:] for part in problem.parts])
    high = np.array([part.upper[q:] for part in problem.parts])
    return low[experiment], high[experiment]


def beyond_box(problem: InverseProblem, values: np.ndarray, experiment: np.ndarray) -> np.ndarray:
    """Whether each of the conditions, (rows, conditions), lies outside its experiment's bounds."""
    q, is_beyond = len(problem.input_names), np.zeros(values.shape, bool)
    for e, part in enumerate(problem.parts):
        own = experiment == e
        for k, bounds in enumerate(zip(part.lower[q:], part.upper[q:], strict=True)):
            is_beyond[own, k] = is_outside(values[own, k], *bounds)
    return is_beyond


def _places(
    problem: InverseProblem, rows: Rows, experiment: np.ndarray, is_stated: bool
) -> np.ndarray | None:
    _check_stated("along", is_stated, problem.along is not None, "each row's place on the curve")
    if not is_stated:
        return None
    if (table := rows.frame("along")).shape[1] != 1:
        raise ValueError(_wrong_width("along", table.shape[1], [str(problem.along_name)]))
    places = read_places(table, problem.clock, "along").ravel()
    for e, part in enumerate(problem.parts):
        for i in np.flatnonzero((experiment == e) & is_outside(places, *part.grid[[0, -1]])):
            place, start, end = map(part.curve_grid.shown, (places[i], *part.grid[[0, -1]]))
            raise ValueError(
                f"along has {place} in row {rows.labels[i]}, but the grid runs from {start} to "
                f"{end}; drop that row, or extend the grid and calibrate again."
            )
    return places


def _noise(draws: Draws, rows: Rows, observed: np.ndarray, stated: Any) -> dict[str, Any]:
    """The attributes `noise_sd` and `noise_prior`. Noise that is stated replaces the fitted one."""
    problem = draws.problem
    if isinstance(stated, NoisePrior):
        raise TypeError(
            f"noise_sd={stated!r} asks for a fit of the noise, which new_cases does not make; pass "
            "the units' known noise, or nothing for the calibration's."
        )
    if stated is not None:
        noise_sd = read_noise(stated, observed, problem.output_names, rows)[0]
        return {"noise_sd": noise_sd, "noise_prior": None}
    fitted = noise_draws(draws.idata, problem)
    table = np.broadcast_to(np.median(fitted, axis=0), problem.observed.shape)
    measured = np.where(np.isnan(problem.observed), np.nan, table)
    if (np.nanmin(measured, axis=0) < np.nanmax(measured, axis=0)).any():
        raise ValueError(
            "noise_sd is missing, and the calibration's differs from row to row; pass the units'."
        )
    typical, prior = np.nanmax(measured, axis=0), None
    if len(fitted) > 1:  # a hand-written model may have sampled it under a prior of its own
        typical = problem.noise_sd[0]
        prior = problem.noise_prior or NoisePrior(typical, np.ones(typical.shape))
    return {"noise_sd": np.tile(typical, (len(observed), 1)), "noise_prior": prior}


def _noise_law(study: Study, rows: Rows, given: list[Any]) -> NoiseLaw | None:
    """The calibration's, with the units' own limits where they are given."""
    problem = study.problem
    law, (below, above) = problem.noise_law, given
    stated = read_law(None, None, below, above, problem.output_names, rows)
    if law is None:
        is_compressed = study.emulators and problem.along is None and study.emulators[0].pooled_
        if stated is not None and (problem.noise_length is not None or is_compressed):
            other = "an emulator with pooled=True" if is_compressed else "noise_length"
            name = LIMITS[below is None]
            raise ValueError(f"{name} cannot be combined with the calibration's {other}; drop it.")
        return stated
    limits = np.repeat(law.limits[:, :1], len(rows.labels), axis=1)
    for side, name in enumerate(LIMITS):
        if stated is not None and given[side] is not None:
            limits[side] = stated.limits[side]
        elif (law.limits[side] != law.limits[side, 0]).any():
            raise ValueError(
                f"{name} is missing, and the calibration's differs from row to row; pass the "
                "units', with NaN where there is no limit."
            )
    if (limits[0] >= limits[1]).any():
        raise ValueError("censored_below is not less than censored_above; check both.")
    return replace(law, limits=limits)


def _covariate_tables(problem: InverseProblem, given: Any) -> dict[str | None, Any]:
    """Those that `Rows` must line up, by their keys. One table for all has the key None."""
    if given is None:
        return {}
    _check_stated("covariates", True, problem.covariates is not None, "")
    if not isinstance(given, Mapping):
        return {None: given}
    # Text names a condition, which a covariate follows in any case.
    return {str(key): table for key, table in given.items() if not isinstance(table, str)}


def _called(key: str | None) -> str:
    return "covariates" if key is None else f"covariates[{key!r}]"


def _covariate_columns(
    units: InverseProblem, rows: Rows, keys: Sequence[str | None]
) -> dict[str, np.ndarray]:
    """Each covariate's value in each row. The tables are keyed by input, or by covariate."""
    assert units.covariates is not None
    wanted = list(units.covariates.levels)
    columns = dict(zip(units.condition_names, units.conditions.T, strict=True))
    for key in keys:
        name = _called(key)
        table, labels = rows.frame(name), rows.names(name, f"{key}_z")
        if key is not None and table.shape[1] == 1 and find([key], wanted, name):
            labels = (key,)
        for label, k in find(labels, wanted, name).items():
            columns[label] = table.iloc[:, k].to_numpy()
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(
            f"covariates lacks {missing}, which the calibration had; pass a value for each row, "
            "in the form that InverseProblem took or as a table with those columns."
        )
    return {name: columns[name] for name in wanted}


def _design(units: InverseProblem, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each unit's row of `Covariates.design`."""
    assert units.covariates is not None
    by_row = units.covariates.encode(columns)
    design = by_row[np.unique(units.case_index, return_index=True)[1]]
    for i, k in np.argwhere(by_row != design[units.case_index]):
        raise ValueError(
            f"The covariate {units.covariates.terms[k].column!r} changes within the unit "
            f"{units.case_labels.tolist()[units.case_index[i]]!r}, in row "
            f"{units.observation_labels[i]}. A unit has one X, so give it one value."
        )
    return design


def _check_measured(study: Study, units: InverseProblem) -> None:
    """Refuse what the sites of curves and experiments cannot hold."""
    is_seen, labels = ~np.isnan(units.observed), units.observation_labels
    counts = np.bincount(units.case_index, is_seen.sum(axis=1))
    if study.by_segment and not counts.all():
        raise ValueError(
            f"observed has no value for the unit {shown(units.case_labels[counts == 0])}; drop "
            "its rows. Until it is measured, the calibration's predict() describes it."
        )
    if units.noise_length is not None:
        for i in units.measured.row[units.measured.gap == 0]:
            raise ValueError(
                f"noise_length needs distinct places on each curve, but row {labels[i]} repeats "
                "one of its unit; average such rows."
            )
    for e, emulator in enumerate(study.emulators):
        if emulator.reached_ is None or units.along is None:
            continue
        grid = study.problem.parts[e].curve_grid
        is_lacking = ~emulator.reached_.reshape(grid.shape)
        share = np.column_stack([np.interp(units.along, grid.places, one) for one in is_lacking.T])
        for i in np.flatnonzero(
            (is_seen & (share > 1e-6)).any(axis=1) & (units.experiment_index == e)
        ):
            raise ValueError(
                f"along has {grid.shown(units.along[i])} in row {labels[i]}, where some of the "
                "runs' curves have no value; drop that row, or let the simulator cover the grid."
            )
