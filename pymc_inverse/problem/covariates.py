"""Known properties of the cases that shift the mean of an input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import as_floats
from .._tables.headers import find
from .._tables.spelling import as_number, lookalikes, pair
from .levels import check_amounts, check_levels, read_levels
from .rows import Rows


class Cases(NamedTuple):
    of_row: np.ndarray  # the position of each row's case
    labels: pd.Index


class Term(NamedTuple):
    input: int  # among those that vary
    column: str
    level: str | None  # of a categorical column


@dataclass(frozen=True, eq=False)
class Covariates:
    """An effect for each term. The terms are centred, so m is the mean at average covariates."""

    terms: tuple[Term, ...]
    labels: tuple[str, ...]
    levels: dict[str, list[str] | None]  # by column; the first is what the others are set against
    values: np.ndarray  # (cases, terms)
    scale: np.ndarray  # (terms,): the prior sd of each effect
    selector: np.ndarray  # (terms, q): 1 at each term's input

    @property
    def design(self) -> np.ndarray:
        return self.values - self.values.mean(axis=0)

    def shift(self, effects: Any, design: np.ndarray | None = None) -> Any:
        """Of the means, (..., cases, q), from effects (..., terms)."""
        return (effects[..., None, :] * (self.design if design is None else design)) @ self.selector

    def encode(self, columns: Mapping[str, Any]) -> np.ndarray:
        """Rows of `design` from equally long columns; NaN for a column that is not given."""
        rows = np.full((max(map(len, columns.values()), default=1), len(self.terms)), np.nan)
        for k, (_, name, level) in enumerate(self.terms):
            if name in columns:
                rows[:, k] = _term(pd.Series(columns[name]), name, level, self.levels[name])
        return rows - self.values.mean(axis=0)

    def decode(self, row: np.ndarray) -> dict[str, Any]:
        """The columns that one row of `design` states, for a message."""
        stated: dict[str, Any] = {}
        for (_, name, level), value in zip(self.terms, row + self.values.mean(axis=0), strict=True):
            if np.isnan(value):
                continue
            if (levels := self.levels[name]) is None:
                stated[name] = float(f"{value:.6g}")
            else:
                stated[name] = level if value > 0.5 else stated.get(name, levels[0])
        return stated


def tables_of(given: Any) -> dict[str, Any]:
    """Those that `Rows` must line up. The others name conditions."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"covariates is a {type(given).__name__}; pass {{input name: table, ...}}.")
    return {_key(name): table for name, table in given.items() if not _names_conditions(table)}


def read_covariates(
    given: Any,
    rows: Rows,
    conditions: Mapping[str, np.ndarray],
    varying: Sequence[str],
    cases: Cases,
    width: np.ndarray,
) -> Covariates | None:
    if not given:
        return None
    if len(found := find([str(name) for name in given], varying, "covariates")) < len(given):
        raise ValueError(
            f"covariates has the keys {list(given)}; use inputs that vary between cases, which are "
            f"{list(varying)}."
        )
    terms, labels, values = [], [], []
    levels: dict[str, list[str] | None] = {}
    known: dict[str, pd.Series] = {}
    for k, name in enumerate(varying):
        if name not in found:
            continue
        key = list(given)[found[name]]
        for label, column in _columns(given[key], key, rows, conditions).items():
            if label not in known:
                known[label] = column
                levels[label] = _checked_levels(
                    column, f"{_key(key)}[{label!r}]", label, rows, cases
                )
            elif not known[label].equals(column):
                raise ValueError(f"covariates has two different columns {label!r}; rename one.")
            own = levels[label]
            for level in [None] if own is None else own[1:]:
                terms.append(Term(k, label, level))
                labels.append(f"{name}: {label}" + ("" if level is None else f" = {level}"))
                values.append(_term(column.iloc[_first_rows(cases)], label, level, own))
    table, inputs = np.column_stack(values), [term.input for term in terms]
    # Over the covariate's range, an effect may well move its input across the box.
    scale = width[inputs] / np.ptp(table, axis=0)
    return Covariates(
        tuple(terms), tuple(labels), levels, table, scale, np.eye(len(varying))[inputs]
    )


def _key(name: Any) -> str:
    return f"covariates[{name!r}]"


def _names_conditions(value: Any) -> bool:
    return isinstance(value, str)


def _columns(
    value: Any, key: Any, rows: Rows, conditions: Mapping[str, np.ndarray]
) -> dict[str, pd.Series]:
    if not _names_conditions(value):
        table, names = rows.frame(_key(key)), rows.names(_key(key), f"{key}_z")
        return {name: table.iloc[:, k].reset_index(drop=True) for k, name in enumerate(names)}
    if value not in conditions:
        raise ValueError(
            f"{_key(key)}={value!r} is not one of the conditions {list(conditions)}; pass a column "
            "with a value for each row."
        )
    return {value: pd.Series(conditions[value])}


def _first_rows(cases: Cases) -> np.ndarray:
    return np.unique(cases.of_row, return_index=True)[1]


def _checked_levels(
    column: pd.Series, name: str, label: str, rows: Rows, cases: Cases
) -> list[str] | None:
    """Those of a categorical column, or None, once it is known to describe the cases."""
    levels = read_levels(column, name, rows.labels, len(cases.labels))
    values = as_floats(column, name) if levels is None else np.array(list(map(str, column)))
    first = _first_rows(cases)
    for row in np.flatnonzero(values != values[first][cases.of_row]):
        case = cases.of_row[row]
        both = values[[first[case], row]].tolist()
        cure = "give it one value, or let the simulator take it as a condition"
        if alike := lookalikes(both):
            cure = "write them alike"
        raise ValueError(
            f"The covariate {label!r} changes within a case: in the rows "
            f"{rows.labels[first[case]]} and {rows.labels[row]}, case "
            f"{cases.labels.tolist()[case]!r} has {alike or pair(*both)}. A case has one X, so "
            f"{cure}."
        )
    if (values == values[0]).all():
        raise ValueError(f"The covariate {label!r} is the same in every case; drop it.")
    if levels is None:
        check_amounts(values[first], name, cases.labels)
    else:
        check_levels(column.iloc[first], levels, name, cases.labels)
    return levels


def _term(column: pd.Series, name: str, level: str | None, levels: list[str] | None) -> np.ndarray:
    if levels is None:
        return as_floats(column, name)
    return np.array([_level_of(value, name, levels) == level for value in column], dtype=float)


def _level_of(value: Any, name: str, levels: list[str]) -> str:
    """A number stands for the one level that spells it, as 1 or 1.0 does for "01"."""
    if str(value) in levels:
        return str(value)
    number = as_number(value)
    same = [level for level in levels if number is not None and as_number(level) == number]
    if len(same) != 1:
        raise ValueError(f"The covariate {name!r} has {str(value)!r}; pass one of {levels}.")
    return same[0]
