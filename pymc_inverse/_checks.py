"""Argument checks whose errors name the argument, the value and the cure."""

from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Seed: TypeAlias = int | np.random.Generator | None


def as_floats(value: Any, name: str, *, allow_nan: bool = False) -> np.ndarray:
    """Copy `value` to a float64 array, pointing at the first entry that is not a finite number."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, np.nan, value.data)
    try:
        raw = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; pass a rectangular table.") from None
    if raw.dtype.kind in "fiub":
        array = np.array(raw, dtype=float, order="C")
    else:
        array = np.empty(raw.shape)
        for index, entry in np.ndenumerate(raw):
            if entry is None or entry is pd.NA:
                array[index] = np.nan
                continue
            try:
                if raw.dtype.kind in "mMc":
                    raise TypeError
                array[index] = float(entry)
            except (TypeError, ValueError):
                shown = str(entry) if isinstance(entry, str) else entry
                cure = "a number, or NaN if it was not measured" if allow_nan else "a number"
                raise ValueError(
                    f"{name} holds {shown!r}{_locate(value, index)}; replace it with {cure}."
                ) from None
    bad = np.isinf(array) if allow_nan else ~np.isfinite(array)
    if bad.any():
        index = tuple(np.argwhere(bad)[0])
        cure = "a finite number, or NaN if it was not measured" if allow_nan else "a finite number"
        raise ValueError(
            f"{name} holds {array[index]}{_locate(value, index)}; replace it with {cure}."
        )
    return array


def _locate(value: Any, index: tuple[int, ...]) -> str:
    if isinstance(value, pd.DataFrame):
        return f" in column {value.columns[index[1]]!r}, row {value.index[index[0]]}"
    if isinstance(value, pd.Series):
        column = "" if value.name is None else f"column {value.name!r}, "
        return f" in {column}row {value.index[index[0]]}"
    if len(index) == 2:
        return f" in column {index[1]}, row {index[0]}"
    return f" at position {', '.join(map(str, index))}" if index else ""


def as_positive(value: Any, name: str) -> np.ndarray:
    array = as_floats(value, name)
    if (array <= 0).any():
        index = tuple(np.argwhere(array <= 0)[0])
        raise ValueError(
            f"{name} holds {array[index]}{_locate(value, index)}; pass a value greater than 0."
        )
    return array


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name}={value!r} is not valid; pass one finite number greater than 0.")
    return float(value)


def fraction(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name}={value!r} is not valid; pass a number above 0 and at most 1.")
    return float(value)


def count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name}={value!r} is not valid; pass an integer of at least {minimum}.")
    return int(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name}={value!r} is not known; choose one of {listed}.")
    return value


def by_name(value: Any, names: Sequence[str], name: str) -> Any:
    """Order a mapping's values, or a table's columns, as `names`; leave other values alone."""
    if not isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return value
    if isinstance(value, pd.Series) and isinstance(value.index, pd.RangeIndex):
        return value
    keys = {str(key): key for key in value.keys()}  # noqa: SIM118 (a Series iterates over values)
    if set(keys) != set(names):
        raise ValueError(f"{name} is labelled {list(keys)}; label it with exactly {list(names)}.")
    ordered = [keys[key] for key in names]
    return value[ordered] if isinstance(value, pd.DataFrame) else [value[key] for key in ordered]


def from_columns(columns: Mapping, name: str) -> pd.DataFrame:
    """A table from named columns, of which a single value stands for a constant one."""
    sizes = {key: len(column) for key, column in columns.items() if np.ndim(column)}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"{name} has columns of the lengths {sizes}; make them equal.")
    common_index(**{f"{name}[{key!r}]": column for key, column in columns.items()})
    return pd.DataFrame(dict(columns), index=None if sizes else [0])


def as_rows(value: Any, names: Sequence[str], name: str, *, allow_nan: bool = False) -> np.ndarray:
    """A table with the columns `names`, found by label if it has any and else by position."""
    if value is None or np.size(np.asarray(value, dtype=object)) == 0:
        return np.empty((0, len(names)))
    if isinstance(value, Mapping):
        value = from_columns(value, name)
    elif isinstance(value, pd.Series) and set(names) <= set(map(str, value.index)):
        value = value.to_frame().T
    if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
        value = value.rename(columns=str)
        if missing := [column for column in names if column not in value.columns]:
            raise ValueError(f"{name} has the columns {list(value.columns)}; add {missing}.")
        value = value[list(names)]
    array = as_floats(value, name, allow_nan=allow_nan)
    if array.ndim < 2 and (len(names) == 1 or array.size == len(names)):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(
            f"{name} has shape {array.shape}; pass rows with the columns {list(names)}."
        )
    return array


def common_index(**tables: Any) -> Any:
    """The index of the pandas objects among `tables`, refusing two that disagree."""
    indexed = [(k, v.index) for k, v in tables.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        first, reference = indexed[0]
        if len(index) == len(reference) and not index.equals(reference):
            row = int(np.argmax(np.asarray(index, object) != np.asarray(reference, object)))
            raise ValueError(
                f"{name} and {first} have different indexes: {index[row]} and {reference[row]} at "
                f"position {row}; align them, or pass arrays to match rows by position."
            )
    return indexed[0][1] if indexed else None


def frozen(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


class Immutable:
    """Attributes are validated once, in `__init__`, and cannot be changed afterwards."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            kind = type(self).__name__
            raise AttributeError(f"{kind}.{name} cannot be changed; create a new {kind}.")
        super().__setattr__(name, frozen(value) if isinstance(value, np.ndarray) else value)
