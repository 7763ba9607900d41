"""The arguments that have a row per observation, lined up and without their empty rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._tables.cells import as_floats, blank_rows
from .._tables.containers import as_table, common_index, is_record, labels_of
from .._tables.headers import default_names
from .labelling import read_labels, warn_of_total_labels, warn_of_total_row


class Rows:
    """Tables by their argument's name, of which the first is `observed`; None is left out.

    Attributes
    ----------
    kept : (rows as given,) bool array
        False where every table is empty. With `observed` alone, such a row is a case not measured.
    index : pandas.Index
        The user's labels of the rows kept, or else their positions as given.
    """

    def __init__(self, **tables: Any) -> None:
        self._given = _along_one_dim({k: v for k, v in tables.items() if v is not None})
        self._given.setdefault("observed", [])
        self._tables = {name: _checked(value, name) for name, value in self._given.items()}
        n = len(self._tables["observed"])
        for name, table in self._tables.items():
            if len(table) != n:
                raise ValueError(
                    f"{name} has {len(table)} rows and observed has {n}; pass one row of {name} "
                    "per observation."
                )
        index = common_index(**self._given)
        self.kept = np.full(n, len(self._tables) == 1)
        for table in self._tables.values():
            if not self.kept.all():
                self.kept |= ~blank_rows(table)
        index = pd.RangeIndex(n) if index is None or len(index) != n else index
        self.index = index[self.kept]

    @property
    def labels(self) -> pd.Index:
        """What the trace calls the rows."""
        return storable(self.index if self.index.is_unique else pd.Index(np.flatnonzero(self.kept)))

    def numbers(self, name: str, allow_nan: bool = False) -> np.ndarray:
        """The table as floats, (n, columns)."""
        if name not in self._tables:
            return np.empty((len(self.index), 0))
        table = self._tables[name]
        if not self.kept.all():
            table = pd.DataFrame(table)[self.kept]
        array = as_floats(table, name, allow_nan=allow_nan)
        return array if array.ndim == 2 else array[:, None]

    def names(self, name: str, prefix: str) -> tuple[str, ...]:
        """The table's headers, or else `prefix` with a number."""
        if name not in self._tables:
            return ()
        table = self._tables[name]
        if isinstance(table, pd.Series) and table.name is not None:
            return (str(table.name),)
        if isinstance(table, pd.DataFrame) and (labels_of(table) or self.is_pandas(name)):
            return tuple(map(str, table.columns))
        return default_names(prefix, 1 if table.ndim == 1 else table.shape[1])

    def frame(self, name: str) -> pd.DataFrame:
        return pd.DataFrame(self._tables[name])[self.kept]

    def has_names(self, name: str) -> bool:
        return self.names(name, "a") == self.names(name, "b")

    def is_pandas(self, name: str) -> bool:
        """Whether the table is from pandas or a mapping, whose headers are always its names."""
        return isinstance(self._given.get(name), pd.Series | pd.DataFrame | Mapping)

    def categories(self, name: str) -> tuple[np.ndarray, pd.Index]:
        """Each row's position among the distinct labels, and those labels in order of appearance.

        With several columns a label is the text of their tuple.
        """
        table = self.frame(name)
        columns = [
            read_labels(table.iloc[:, k], name, np.flatnonzero(self.kept), not self.kept.all())
            for k in range(table.shape[1])
        ]
        keys = columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)
        codes, labels = pd.factorize(keys)
        return codes.astype(np.int64), storable(pd.Index(labels))

    def warn_of_totals(self, observed: np.ndarray) -> None:
        """Of rows that sum up others, by their labels or else by the last one's values."""
        if "groups" in self._tables and warn_of_total_labels(self.frame("groups"), "groups"):
            return
        if not warn_of_total_labels(self.index.to_frame(), "The index of observed"):
            warn_of_total_row(observed, self.labels)

    def check_index(self, name: str, value: Any) -> None:
        """Refuse a further table whose rows are labelled otherwise."""
        common_index(**self._given, **{name: value})


def storable(index: pd.Index) -> pd.Index:
    """Numbers stay; anything else becomes text, which netCDF can always store."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return pd.Index(index.to_numpy())
    return pd.Index([str(label) for label in index], dtype=object)


def _along_one_dim(tables: dict[str, Any]) -> dict[str, Any]:
    """Put first, in each DataArray, the dimension that the one-dimensional ones run along."""
    arrays = {name: value for name, value in tables.items() if isinstance(value, xr.DataArray)}
    dims = {array.dims[0] for array in arrays.values() if array.ndim == 1}
    if len(dims) != 1:
        return tables
    return tables | {k: v.transpose(*dims, ...) for k, v in arrays.items() if dims <= set(v.dims)}


def _checked(value: Any, name: str) -> Any:
    """A DataFrame, a Series or an array, of one or two dimensions."""
    table = as_table(_as_columns(value), name)
    if isinstance(table, pd.MultiIndex):
        table = table.to_frame(index=False)
    elif isinstance(table, pd.Index | pd.api.extensions.ExtensionArray):
        table = pd.Series(table).rename(None)
    elif not isinstance(table, pd.Series | pd.DataFrame | np.ndarray):
        # As objects, so that one text among numbers does not turn them all into text.
        table = np.array(table, dtype=object)
        if table.ndim == 1 and any(isinstance(row, list | np.ndarray) for row in table):
            raise ValueError(f"{name} has rows of unequal length; pass a rectangular table.")
    if table.ndim not in (1, 2) or table.size == 0:
        raise ValueError(f"{name} has shape {table.shape}; pass one row per observation.")
    return table


def _as_columns(value: Any) -> Any:
    """A list of columns of one table, as `groupby` takes them, as a dict."""
    if type(value) is not list or not value or not all(isinstance(v, pd.Series) for v in value):
        return value
    names = [column.name for column in value]
    named = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return dict(zip(names, value, strict=True)) if named and not is_record(value[0]) else value
