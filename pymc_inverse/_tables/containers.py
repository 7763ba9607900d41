"""Any library's container as a DataFrame, a Series, a dict or a plain array, labels kept."""

import re
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import xarray as xr

# A first dimension of one of these names runs over a table's columns, not its rows.
COLUMN_DIMS = ("variable", "output", "outputs", "condition", "conditions", "column", "columns")
# What polars, NumPy and pyarrow call columns that were given no names.
UNNAMED = re.compile(r"(?:column_|f)(\d+)")
PLAIN = (float, int, str, np.number, type(None))


def standard(value: Any, name: str) -> Any:
    """`value` as a DataFrame, a Series, a mapping, or something that `np.asarray` reads rightly.

    An axis without labels gets a RangeIndex, and a masked entry becomes NaN.
    """
    if isinstance(value, (*PLAIN, pd.DataFrame, pd.Series, pd.Index)):
        return value
    if isinstance(value, xr.Dataset):
        return {key: value[key] for key in value.data_vars}
    if isinstance(value, xr.DataArray):
        return _from_xarray(value)
    if isinstance(value, Mapping):
        return value
    if hasattr(value, "_fields") and hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, np.ndarray | np.void):
        return _from_numpy(value, name)
    if isinstance(value, list | tuple):
        return _from_list(value, name)
    return _from_other(value, name)


def labels_of(value: Any) -> list[str] | None:
    """The keys, columns or index of a `standard` value, or None if it has only positions."""
    if not isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return None
    keys = value.keys()
    return None if isinstance(keys, pd.RangeIndex) else [str(key) for key in keys]


def is_labelled(value: Any) -> bool:
    """Whether `value` names its columns or entries, as a frame, a dict or a named tuple does."""
    if isinstance(value, list | tuple) and any(map(is_record, value)):
        return True
    if isinstance(value, xr.DataArray):
        return any(index.inferred_type == "string" for index in value.indexes.values())
    return labels_of(standard(value, "The table")) is not None


def is_record(value: Any) -> bool:
    """Whether an entry of a list is a row that names its columns."""
    if isinstance(value, PLAIN):
        return False
    value = standard(value, "A row")
    if isinstance(value, pd.Series):
        return value.index.inferred_type in ("string", "mixed", "mixed-integer", "categorical")
    return labels_of(value) is not None


def is_frame(value: Any) -> bool:
    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


def as_table(value: Any, name: str) -> Any:
    """`standard`, with named columns gathered into a DataFrame."""
    value = standard(value, name)
    return from_columns(value, name) if isinstance(value, Mapping) else value


def from_columns(columns: Mapping, name: str) -> pd.DataFrame:
    """A table from named columns, of which a single value stands for a constant one."""
    given = {
        key: pd.Series(column) if isinstance(column, dict) else column
        for key, column in columns.items()
    }
    read = {}
    for key, column in given.items():
        column = standard(column, f"{name}[{key!r}]")
        if np.ndim(column) == 2 and np.shape(column)[1] == 1:
            column = np.asarray(column)[:, 0]
        if np.ndim(column) > 1 or isinstance(column, Mapping):
            raise ValueError(f"{name}[{key!r}] is a table itself; pass one column for each name.")
        if isinstance(column, np.ndarray):
            column = column[()]
        read[key] = column.array if isinstance(column, pd.Series) else column
    sizes = {key: len(column) for key, column in read.items() if np.ndim(column)}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"{name} has columns of the lengths {sizes}; make them equal.")
    index = common_index(**{f"{name}[{key!r}]": column for key, column in given.items()})
    return pd.DataFrame(read, index if sizes else pd.RangeIndex(1))


def row_index(value: Any) -> pd.Index | None:
    """The labels that the user's own object gives its rows."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index
    if isinstance(value, xr.DataArray):
        return _upright(value).indexes.get(_upright(value).dims[0]) if value.ndim else None
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return next((i for i in map(row_index, value.values()) if i is not None), None)
    return None


def common_index(**tables: Any) -> Any:
    """The labels of the rows of `tables`, refusing two that disagree; None if none has any."""
    indexed = [(k, index) for k, v in tables.items() if (index := row_index(v)) is not None]
    for place, (name, index) in enumerate(indexed):
        for first, reference in indexed[:place]:
            if len(index) != len(reference) or index.equals(reference):
                continue
            both = all(isinstance(tables[k], pd.Series | pd.DataFrame) for k in (name, first))
            if both or _comparable(index, reference):
                pairs = enumerate(zip(index, reference, strict=True))
                row = next((k for k, (a, b) in pairs if str(a) != str(b)), 0)
                raise ValueError(
                    f"{name} and {first} have different indexes: {index[row]} and "
                    f"{reference[row]} at position {row}; align them, or pass arrays to match "
                    "rows by position."
                )
    return indexed[0][1] if indexed else None


def _comparable(first: pd.Index, second: pd.Index) -> bool:
    """Whether two libraries' labels are of the same things, unlike years and row numbers."""
    if any(index.equals(pd.RangeIndex(len(index))) for index in (first, second)):
        return set(first) == set(second)
    return not set(first).isdisjoint(second)


def _upright(array: xr.DataArray) -> xr.DataArray:
    across = array.ndim == 2 and array.dims[0] in COLUMN_DIMS and array.dims[1] not in COLUMN_DIMS
    return array.T if across and array.dims[0] in array.indexes else array


def _from_xarray(array: xr.DataArray) -> Any:
    if array.ndim > 2 and sum(size > 1 for size in array.shape) <= 2:
        array = array.squeeze(
            [dim for dim in array.dims if array.sizes[dim] == 1][: array.ndim - 2]
        )
    array = _upright(array)
    axes = [array.indexes.get(dim) for dim in array.dims]
    if array.ndim == 1:
        return pd.Series(array.to_numpy(), axes[0], name=array.name)
    return pd.DataFrame(array.to_numpy(), *axes) if array.ndim == 2 else array.to_numpy()


def _from_numpy(array: Any, name: str) -> Any:
    if fields := array.dtype.names:
        columns = {field: standard(array[field], name) for field in fields}
        if array.ndim:
            return _frame(columns, name)
        return list(columns.values()) if _unnamed(fields) else columns
    if isinstance(array, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(array)
        if not mask.any():
            return array.data
        return np.where(mask, np.nan, array.data.astype(float if _real(array) else object))
    if array.dtype == object and array.ndim == 1:
        read = _from_list(array.tolist(), name)
        return read if isinstance(read, pd.DataFrame) else array
    return array


def _real(array: np.ndarray) -> bool:
    return array.dtype.kind in "fiub"


def _from_list(entries: list | tuple, name: str) -> Any:
    if all(isinstance(entry, PLAIN) for entry in entries):
        return entries
    read = [standard(entry, name) for entry in entries]
    if not any(map(is_record, read)):
        return read
    rows: list[dict] = []
    keys = next(labels_of(entry) for entry in read if is_record(entry)) or []
    for place, entry in enumerate(read):
        if entry is None:
            rows.append({})
        elif sorted(labels_of(entry) or ()) != sorted(keys):
            raise ValueError(
                f"{name} has the labels {labels_of(entry)} in row {place} and {keys} in another; "
                "label every row alike."
            )
        elif isinstance(entry, pd.DataFrame):
            rows += entry.to_dict("records")
        elif all(isinstance(cell, PLAIN) for _, cell in entry.items()):
            rows.append(dict(entry.items()))
        else:
            rows += from_columns(dict(entry.items()), name).to_dict("records")
    return pd.DataFrame([{str(k): v for k, v in row.items()} for row in rows], columns=keys)


def _from_other(value: Any, name: str) -> Any:
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame):
        return _frame({key: _cells(wrapped[key]) for key in wrapped.columns}, name)
    if isinstance(wrapped, nw.Series):
        entries = _entries(wrapped)
        if wrapped.dtype.is_nested():
            return standard(entries, name)
        return pd.Series(entries, name=wrapped.name or None)
    if hasattr(value, "dictionary_decode"):  # Arrow's categorical array
        return pd.Series(pd.Categorical(value.to_pylist()))
    # Arrow's arrays, batches and scalars, and other tables that narwhals does not wrap.
    for method in ("to_pylist", "as_py", "to_pandas"):
        if hasattr(value, method):
            return standard(getattr(value, method)(), name)
    return value


def _entries(column: Any) -> Any:
    if column.dtype in (nw.Categorical, nw.Enum):
        return pd.Categorical(column.to_list())
    return column.to_numpy() if column.dtype.is_numeric() else column.to_list()


def _cells(column: Any) -> Any:
    """A frame's column, in which each cell may hold a curve."""
    entries = _entries(column)
    if column.dtype in (nw.List, nw.Array) and any(len(cell or ()) > 1 for cell in entries):
        return pd.Series(entries, dtype=object)
    return entries


def _frame(columns: dict[str, Any], name: str) -> pd.DataFrame:
    table = from_columns(columns, name)
    return table.set_axis(pd.RangeIndex(len(columns)), axis=1) if _unnamed(columns) else table


def _unnamed(keys: Any) -> bool:
    found = [UNNAMED.fullmatch(key) for key in keys]
    return all(match and int(match[1]) == k for k, match in enumerate(found))
