"""Whether a covariate is a number or has levels, and the slips that would mislead its effect."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
from scipy import stats

from .._tables.cells import as_floats, is_blank, why_no_number
from .._tables.spelling import as_number, is_missing_mark, lookalikes, some

MAX_LEVELS = 50
# With more levels than this share of the cases, most effects rest on one case each.
NEARLY_EVERY = 0.7
# Whole numbers as text are codes, but with more values than this they may well be amounts.
FEW_CODES = 6
# With fewer cases, any one of them decides much of an effect.
FEWEST_CASES = 4
# The chance that normal covariates are taken to hold a stray value.
FALSE_ALARM = 0.005
MISSING_CODE = re.compile(r"-1|-9|-?99+(?:\.9+)?")
# A number with a unit after it, or a currency before it.
WITH_UNIT = re.compile(r"[-+]?[\d.,]*\d\s*(?:%|°\w?|[€$£]|[^\W\d][\w/^²³.]*)|[€$£]\s*[\d.,]+")
AS_LEVELS = "if they are categories, pass them as a categorical column"


def read_levels(column: pd.Series, name: str, rows: pd.Index, n_cases: int) -> list[str] | None:
    """Those of a column of text, booleans or categories; None for one of numbers."""
    for position in np.flatnonzero([is_blank(value) for value in column]):
        raise ValueError(
            f"{name} has no value in row {rows[position]}; fill it in. If a sheet has each value "
            "once, fill them down with ffill(); drop any row of totals."
        )
    if _is_categorical(column):
        column = column.astype(object).astype("category") if _is_arrow(column) else column
        return [str(level) for level in column.cat.remove_unused_categories().cat.categories]
    if column.dtype.kind in "mM":
        as_floats(column, name)  # refuses it, with the cure
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind in "fiu" or (kind != "boolean" and _are_numbers(column, name, rows)):
        return None
    levels = sorted({str(value) for value in column})
    if kind != "boolean" and _are_amounts(levels, name, n_cases):
        return None
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{name} has {len(levels)} categories: {some(levels)} If they are amounts, pass the "
            f"numbers alone; if not, merge them to {MAX_LEVELS} at most."
        )
    with_unit = [level for level in levels if WITH_UNIT.fullmatch(level.strip())]
    if len(with_unit) > max(len(levels) / 2, 1):
        _warn(
            f"{name} has {some(with_unit)}, which look like numbers with a unit, and gets an "
            f"effect for each. For one slope pass the numbers alone; {AS_LEVELS}."
        )
    return levels


def check_levels(by_case: pd.Series, levels: list[str], name: str, cases: pd.Index) -> None:
    """Warn of levels that are probably slips, or that hold too few cases."""
    texts = np.array([str(value) for value in by_case])
    alone = [level for level in levels if (texts == level).sum() == 1]
    if alike := lookalikes(levels):
        _warn(
            f"{name} has the levels {alike} and get an effect each; write them alike if they are "
            "the same."
        )
    elif marks := [level for level in levels if is_missing_mark(level)]:
        _warn(
            f"{name} has {some(marks)}, which is taken as a level; if it means that the value is "
            "not known, fill it in or drop those cases."
        )
    elif len(cases) >= FEWEST_CASES and len(levels) > NEARLY_EVERY * len(cases):
        _warn(
            f"{name} has {len(levels)} levels for {len(cases)} cases ({some(levels)}), so its "
            "effects take up the spread between cases. If they are amounts, pass numbers; if not, "
            "merge levels or drop the covariate."
        )
    elif len(cases) >= FEWEST_CASES and alone:
        owners = [cases.tolist()[(texts == level).argmax()] for level in alone]
        _warn(
            f"{name} has the level {some(alone)} in one case only ({some(owners)}), which alone "
            "decides that effect. Check its spelling, or merge it with another level."
        )


def check_amounts(values: np.ndarray, name: str, cases: pd.Index) -> None:
    """Warn of a value, one for each case, so far from the rest that it decides the slope."""
    if len(values) < FEWEST_CASES:
        return
    for end in (values.min(), values.max()):
        holders, rest = np.flatnonzero(values == end), values[values != end]
        if _is_code(end, rest) or (holders.size == 1 and _is_stray(end, rest)):
            others = f"{rest.min():g}" + (f" to {rest.max():g}" if np.ptp(rest) else "")
            _warn(
                f"{name} is {end:g} in case {some(cases[holders].tolist())}, and {others} in the "
                "others, so that value alone decides the effect. If it is a code for a missing "
                "value or a slip, correct it or drop the case; if it is right, consider a "
                "logarithm."
            )
            return


def _is_arrow(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype)


def _is_categorical(column: pd.Series) -> bool:
    if _is_arrow(column):
        return hasattr(column.dtype.pyarrow_dtype, "index_type")
    return isinstance(column.dtype, pd.CategoricalDtype)


def _are_numbers(column: pd.Series, name: str, rows: pd.Index) -> bool:
    """Whether it holds numbers as such. Numbers with a few misspelt are an error, not levels."""
    texts = [str(value).strip() for value in column]
    distinct = list(dict.fromkeys(texts))
    numbers = [text for text in distinct if as_number(text) is not None]
    is_text = all(isinstance(value, str) for value in column)
    if len(numbers) == len(distinct):
        return not is_text
    others = [text for text in distinct if as_number(text) is None]
    # Such as "2,5" or "1 200". A band such as "<40" or "40-65" is a fair name for a level.
    misspelt = [t for t in others if re.fullmatch(r"[-+−–(]?\d[\d\s.,'’]*\)?-?", t)]
    are_mostly_numbers = len(numbers) + len(misspelt) > len(distinct) / 2
    are_codes = all(map(str.isdigit, numbers)) and (len(numbers) <= FEW_CODES or _padded(numbers))
    if not are_mostly_numbers or (is_text and are_codes and not misspelt):
        return False
    text = (misspelt or others)[0]
    is_near_miss = misspelt or as_number(unicodedata.normalize("NFKC", text)) is not None
    cause = why_no_number(text) if is_near_miss else "replace it with a number"
    raise ValueError(
        f"{name} holds {text!r} in row {rows[texts.index(text)]}, among values that look like "
        f"numbers ({some(distinct)}); {cause}. Or, {AS_LEVELS}."
    )


def _padded(texts: list[str]) -> bool:
    return any(re.match(r"0\d", text.strip()) for text in texts)


def _are_amounts(texts: list[str], name: str, n_cases: int) -> bool:
    """Text is levels, unless it is plainly a column of measurements that was read as text."""
    if None in map(as_number, texts) or _padded(texts):
        return False
    are_whole = all(text.strip().isdigit() for text in texts)
    many = len(texts) > min(max(NEARLY_EVERY * n_cases, 2), MAX_LEVELS)
    if many or not are_whole:
        _warn(
            f"{name} holds text ({some(texts)}), which is read as numbers, with one slope. Convert "
            f"it to numbers to confirm that; {AS_LEVELS}."
        )
        return True
    if len(texts) > FEW_CODES:
        _warn(
            f"{name} holds text ({some(texts)}), and so gets an effect for each of {len(texts)} "
            f"levels. For one slope convert it to numbers; {AS_LEVELS}."
        )
    return False


def _is_code(value: float, rest: np.ndarray) -> bool:
    """Whether it is a usual code for a missing value, and well apart from the other values."""
    if not rest.size or not MISSING_CODE.fullmatch(f"{value:g}"):
        return False
    gap = np.abs(rest - value).min()
    if value == -1:  # as likely one end of a contrast, unless all else is well above 0
        return bool(rest.min() > 1 and np.unique(rest).size > 2 and gap > np.ptp(rest) / 2)
    return bool(gap > np.ptp(rest) / 2 and (value < 0 or gap > np.ptp(rest) > 0))


def _is_stray(value: float, rest: np.ndarray) -> bool:
    """Whether it outweighs all the rest in a regression, and fails Grubbs's test too."""
    n = rest.size + 1
    own = (value - rest.mean()) ** 2 * (n - 1) / n  # its part of the sum of squares
    others = rest.size * rest.var()
    limit = stats.t.isf(FALSE_ALARM / (2 * n), n - 2)
    return bool(own > others * max(1, limit**2 / (n - 2)))


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
