"""Known properties of the cases that shift the mean of an input."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import as_floats
from .._tables.cells import is_blank
from .._tables.headers import find
from .rows import Rows

MAX_LEVELS = 50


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
    case_index: np.ndarray,
    width: np.ndarray,
) -> Covariates | None:
    if not given:
        return None
    if len(found := find([str(name) for name in given], varying, "covariates")) < len(given):
        raise ValueError(
            f"covariates has the keys {list(given)}; use inputs that vary between cases, which are "
            f"{list(varying)}."
        )
    first = np.unique(case_index, return_index=True)[1]
    terms, labels, values = [], [], []
    levels: dict[str, list[str] | None] = {}
    known: dict[str, pd.Series] = {}
    for k, name in enumerate(varying):
        if name not in found:
            continue
        key = list(given)[found[name]]
        for label, column in _columns(given[key], key, rows, conditions).items():
            if not known.setdefault(label, column).equals(column):
                raise ValueError(f"covariates has two different columns {label!r}; rename one.")
            own = levels[label] = _levels(column, f"{_key(key)}[{label!r}]", rows)
            for level in own[1:] or own if own else [None]:
                term = _term(column, label, level, own)
                _check_by_case(term, term[first][case_index], label, rows)
                terms.append(Term(k, label, level))
                labels.append(f"{name}: {label}" + ("" if level is None else f" = {level}"))
                values.append(term[first])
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


def _levels(column: pd.Series, name: str, rows: Rows) -> list[str] | None:
    """Those of a categorical column; None for a numeric one."""
    for position in np.flatnonzero([is_blank(value) for value in column]):
        raise ValueError(f"{name} has no value in row {rows.labels[position]}; fill it in.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [str(level) for level in column.cat.remove_unused_categories().cat.categories]
    if not pd.api.types.is_bool_dtype(column.infer_objects()):
        # A column of numbers with a few misspelt is an error, not a list of categories.
        digits = column.astype(str).str.fullmatch(r"[\s\d.,eE+<>-]*\d[\s\d.,eE+-]*")
        if digits.mean() > 0.5 or pd.api.types.is_datetime64_any_dtype(column):
            as_floats(column, name)
            return None
    if len(levels := sorted({str(value) for value in column})) > MAX_LEVELS:
        raise ValueError(
            f"{name} has {len(levels)} categories; merge them to {MAX_LEVELS} at most."
        )
    return levels


def _term(column: pd.Series, name: str, level: str | None, levels: list[str] | None) -> np.ndarray:
    if levels is None:
        return as_floats(column, name)
    texts = np.array([str(value) for value in column])
    for text in texts[~np.isin(texts, levels)]:
        raise ValueError(f"The covariate {name!r} has {str(text)!r}; pass one of {levels}.")
    return 1.0 * (texts == level)


def _check_by_case(term: np.ndarray, by_case: np.ndarray, label: str, rows: Rows) -> None:
    for position in np.flatnonzero(term != by_case):
        raise ValueError(
            f"The covariate {label!r} changes within a case, in row {rows.labels[position]}; a "
            "case has one X, so give it one value, or let the simulator take it as a condition."
        )
    if not np.ptp(term):
        raise ValueError(f"The covariate {label!r} is the same in every case; drop it.")
