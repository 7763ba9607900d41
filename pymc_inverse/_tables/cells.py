"""Entries as numbers, with errors that point at the entry and say what is wrong with it."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .containers import standard

# Why a text is no number, and the cure. The first pattern that matches is the one reported.
CAUSES = (
    (
        r"(?:[<>≤≥]|(?:below|above|under|over|less than|more than|greater than)\b).*"
        r"|b\.?[dq]\.?l\.?|b?l?lo[dq]|blq|n\.?d\.?|non-?detect|not detected|trace",
        "that is a censored value, known only to lie beyond a limit. Leaving it out would bias the "
        "result; write the limit itself there, and pass it as censored_below= or censored_above=",
    ),
    (
        r"[-+]?[1-9]\d{0,2},\d{3}",
        "its comma is a decimal mark or a thousands separator. Read the file with "
        "pandas.read_csv(..., decimal=',') or with thousands=',', whichever it means",
    ),
    (
        r"[-+]?\d*,\d+(?:e[-+]?\d+)?",
        "it has a decimal comma. Read the file with pandas.read_csv(..., decimal=',')",
    ),
    (
        r"[-+]?\d{1,3}(?:[\s,.'’]\d{3})+(?:[.,]\d+)?",
        "it has a thousands separator. Remove it, or name it in pandas.read_csv(..., "
        "thousands=...), with decimal=',' if the file has decimal commas",
    ),
    (r"\([\d.,]+\)|[\d.,]+-", "it looks like an accountant's negative. Write the sign in front"),
    (r"[−–][\d.]+(?:e[-+−]?\d+)?", "its minus sign is typographic. Write it as '-'"),
    (r".*[\uff10-\uff19].*", "it is typed in full-width characters. Type it in plain digits"),
    (
        r"[-+]?[\d.]+d[-+]?\d+",
        "its exponent is marked with Fortran's D. Write it with an E",
    ),
    (
        r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:[ T].*)?",
        "it looks like a date. along= takes dates once pandas.to_datetime(..., format=...) has "
        "read them; anything else needs a number",
    ),
    (
        r"(?:\d+ days? )?\d+:\d\d(?::\d\d(?:\.\d+)?)?",
        "it looks like a time. along= takes durations once pandas.to_timedelta has read them, as "
        "hours:minutes:seconds; anything else needs a number",
    ),
    (
        r"[-+]?[\d.,]*\d\s*(?:%|°\w?|[^\W\d][\w/^²³]*)",
        "it has a unit or a flag after the number. Keep the number alone, in the simulator's units",
    ),
)


def as_floats(value: Any, name: str, *, allow_nan: bool = False) -> np.ndarray:
    """Copy `value` to a float64 array, pointing at the first entry that is not a finite number."""
    value = _ordered(value, name)
    array = as_numbers(value, name, allow_nan=allow_nan)
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        cure = "a finite number, or NaN if it was not measured" if allow_nan else "a finite number"
        raise ValueError(
            f"{name} holds {array[index]}{_locate(value, index)}; replace it with {cure}."
        )
    return array


def as_positive(value: Any, name: str) -> np.ndarray:
    value = _ordered(value, name)
    array = as_floats(value, name)
    if (array <= 0).any():
        index = tuple(np.argwhere(array <= 0)[0])
        raise ValueError(
            f"{name} holds {array[index]}{_locate(value, index)}; pass a value greater than 0."
        )
    return array


def as_numbers(value: Any, name: str, *, allow_nan: bool = False) -> np.ndarray:
    """A `standard` value as a float64 array, in which a blank is NaN."""
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; pass a rectangular table.") from None
    if raw.dtype.kind in "fiub":
        return np.array(raw, dtype=float, order="C")
    array = np.empty(raw.shape)
    for index, entry in np.ndenumerate(raw):
        try:
            if raw.dtype.kind in "mMc":
                raise TypeError
            array[index] = np.nan if is_blank(entry) else float(entry)
        except (TypeError, ValueError):
            shown = str(entry) if isinstance(entry, str) else entry
            cause = why_no_number(entry, allow_nan)
            if _is_header(entry, value, index):
                cause = "that row repeats the header, as where files were joined. Drop it"
            elif _is_unit(entry, raw, index):
                cause += ". If that row holds the units, drop it"
            raise ValueError(f"{name} holds {shown!r}{_locate(value, index)}; {cause}.") from None
    return array


def is_blank(entry: Any) -> bool:
    if isinstance(entry, str | bytes):
        return not entry.strip()
    if isinstance(entry, float | np.floating):
        return bool(np.isnan(entry))
    return entry is None or entry is pd.NA or entry is pd.NaT or entry is np.ma.masked


def blank_rows(table: Any) -> np.ndarray:
    """Whether each row of a table from `as_table` is wholly empty."""
    cells = np.asarray(table)
    blank = pd.isna(cells) if cells.dtype.kind in "fiubmM" else np.vectorize(is_blank, "?")(cells)
    return blank.all(axis=tuple(range(1, cells.ndim)))


def _ordered(value: Any, name: str) -> Any:
    """`standard`, but a named tuple or a record, which no names were sought in, keeps its order."""
    read = standard(value, name)
    if isinstance(read, Mapping) and not isinstance(value, Mapping):
        return standard(list(read.values()), name)
    return read


def _is_header(entry: Any, table: Any, index: tuple[int, ...]) -> bool:
    if isinstance(table, pd.Series):
        return isinstance(entry, str) and entry == table.name
    return isinstance(table, pd.DataFrame) and str(entry) == table.columns[index[1]]


def _is_unit(entry: Any, cells: np.ndarray, index: tuple[int, ...]) -> bool:
    """Whether it may be one: text just below the header, above what are mostly numbers."""
    if not index or index[0] > 0 or not isinstance(entry, str) or _cause_of(entry):
        return False
    below = pd.Series(np.moveaxis(cells, 0, -1)[index[1:]][1:]).map(str)
    return bool(len(below)) and bool(pd.to_numeric(below, errors="coerce").notna().mean() > 0.5)


def _cause_of(entry: Any) -> str:
    for pattern, cause in CAUSES if isinstance(entry, str) else ():
        if re.fullmatch(pattern, entry.strip(), re.IGNORECASE):
            return cause
    return ""


def why_no_number(entry: Any, allow_nan: bool = False) -> str:
    """The cause, where the entry shows it, and the cure."""
    if isinstance(entry, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return (
            "only along= takes times. Divide a duration by its unit, such as pd.Timedelta(days=1)"
        )
    if cause := _cause_of(entry):
        return cause
    return "replace it with a number" + (", or NaN if it was not measured" if allow_nan else "")


def _locate(value: Any, index: tuple[int, ...]) -> str:
    if isinstance(value, pd.DataFrame):
        return f" in column {value.columns[index[1]]!r}, row {value.index[index[0]]}"
    if isinstance(value, pd.Series):
        column = "" if value.name is None else f"column {value.name!r}, "
        return f" in {column}row {value.index[index[0]]}"
    if len(index) == 2:
        return f" in column {index[1]}, row {index[0]}"
    return f" at position {', '.join(map(str, index))}" if index else ""
