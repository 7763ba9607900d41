"""The labels of cases and experiments, and the slips that would each make a further one."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._tables.cells import is_blank
from .._tables.spelling import as_number, is_missing_mark, is_total, lookalikes, some

# Fewer rows than this add up to the last too often by chance.
FEWEST_SUMMED = 4


def read_labels(column: pd.Series, name: str, positions: np.ndarray, had_blanks: bool) -> pd.Series:
    """`positions` are the rows' as given, and `had_blanks` says whether empty ones were dropped."""
    if (blank := np.array([is_blank(label) for label in column])).any():
        raise ValueError(
            f"{name} has no label at position {positions[blank.argmax()]}; label every row. If a "
            "sheet has each label once, fill them down with ffill(); drop any row of totals."
        )
    column = _one_type(column, name).infer_objects()
    # Empty rows turn a column of whole numbers into floats.
    if had_blanks and column.dtype.kind == "f" and (column % 1 == 0).all():
        return column.astype(np.int64)
    if column.dtype.kind in "fiubmM":
        return column
    labels = column.unique().tolist()
    if alike := lookalikes(labels):
        _warn(
            f"{name} has the labels {alike} and are taken as different; write them alike if they "
            "are the same."
        )
    if marks := [label for label in labels if is_missing_mark(label)]:
        _warn(
            f"{name} has the label {some(marks)}, which is taken like any other; if it means that "
            "the label is not known, fill it in or drop those rows."
        )
    return column


def warn_of_total_labels(labels: Any, name: str) -> bool:
    """Whether there was one to warn of."""
    distinct = pd.unique(np.asarray(labels, dtype=object).ravel())
    if totals := [label for label in distinct if is_total(label)]:
        _warn(
            f"{name} has the label {some(totals)}, which is taken as a further case; if such a row "
            "sums up others, drop it."
        )
    return bool(totals)


def warn_of_total_row(observed: np.ndarray, rows: pd.Index) -> None:
    """Of a last row that is the sum of those above it, whatever it is called."""
    above, last = observed[:-1], observed[-1]
    is_summed = np.isclose(np.nansum(above, axis=0), last, rtol=1e-4, atol=0)
    # A sum of values of one sign dwarfs them, so that it cannot be an ordinary measurement.
    stands_out = np.abs(last) > 2 * np.abs(np.nan_to_num(above)).max(axis=0, initial=0)
    if len(above) >= FEWEST_SUMMED and (is_summed & stands_out).any():
        _warn(
            f"observed has {last[is_summed & stands_out][0]:g} in its last row, {rows[-1]}, which "
            "is the sum of those above it; if that is a row of totals, drop it."
        )


def _one_type(column: pd.Series, name: str) -> pd.Series:
    """With "1" as 1 where both occur, as after joining two files. A trace could not part them."""
    if column.dtype != object and not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    labels = column.unique().tolist()
    numbers = {str(label): label for label in labels if isinstance(label, Real)}
    numbers |= {f"{label:.0f}": label for label in numbers.values() if label % 1 == 0}
    twins = {
        label: numbers[label]
        for label in labels
        if isinstance(label, str) and label in numbers and as_number(label) is not None
    }
    if not twins:
        return column
    text = next(iter(twins))
    _warn(
        f"{name} has labels both as numbers and as text, such as {twins[text]} and {text!r}, and "
        "these are taken as the same; if they are not, rename one."
    )
    return pd.Series([twins.get(label, label) for label in column], column.index, dtype=object)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
