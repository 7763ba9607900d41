"""Values, rows and results in the order of the problem's names."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .cells import as_floats, as_numbers, blank_rows
from .containers import (
    as_table,
    common_index,
    is_frame,
    is_labelled,
    is_record,
    labels_of,
    standard,
)
from .headers import are_default, find, header_hint
from .lazy import collected


def by_name(value: Any, names: Sequence[str], name: str) -> Any:
    """Order labelled values, or a table's columns, as `names`; leave other values in order."""
    read = facing(standard(_gathered(value, names), name), names, name)
    labels = labels_of(read)
    if labels is None:
        return read
    order = order_of(labels, names, name, labels_only(value, names))
    if isinstance(read, pd.DataFrame):
        return read.iloc[:, order]
    entries = [entry for _, entry in read.items()]
    return [entries[k] for k in order]


def order_of(labels: Sequence[str], names: Sequence[str], name: str, strict: bool) -> list[int]:
    """The position among `labels` of each of `names`.

    Unless `strict`, labels that have nothing to do with the names are taken in their order.
    """
    found = find(labels, names, name)
    if len(found) == len(names) == len(labels):
        return [found[key] for key in names]
    if not found and _in_order(labels, names, name, strict):
        return list(range(len(labels)))
    raise ValueError(f"{name} is labelled {list(labels)}; label it with exactly {list(names)}.")


def as_outputs(returned: Any, names: Sequence[str], name: str) -> np.ndarray:
    """One run's result as a (p,) array. It may hold NaN, as masked entries become, or infinity."""
    ordered = by_name(returned, names, name)
    if isinstance(ordered, list):
        ordered = [np.squeeze(as_numbers(standard(entry, name), name)) for entry in ordered]
    values = as_numbers(ordered, name)
    if values.size != len(names) or values.squeeze().ndim > 1:
        raise ValueError(f"{name} has the shape {values.shape}, not ({len(names)},).")
    return values.ravel()


def as_batch(returned: Any, names: Sequence[str], name: str) -> np.ndarray:
    """A vectorised simulator's result, with the outputs on the last axis if they are labelled."""
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return np.array(returned, dtype=float, order="C")
    table = _columns(returned, names, name, strict=isinstance(returned, Mapping))
    return as_numbers(table, name)


def as_rows(value: Any, names: Sequence[str], name: str, *, allow_nan: bool = False) -> np.ndarray:
    """A table with the columns `names`, found by label if it has any and else by position.

    A labelled table's wholly empty rows are skipped, unless NaN is allowed and so has a meaning.
    To read points together with their outputs, use `as_runs`.
    """
    if value is None:
        return np.empty((0, len(names)))
    if isinstance(value, list) and 0 < sum(map(is_record, value)) < len(value):
        rows = [np.full(len(names), np.nan) if row is None else row for row in value]
        return np.vstack([as_rows(row, names, name, allow_nan=allow_nan) for row in rows])
    table = _columns(value, names, name, labels_only(value, names), skip_empty=not allow_nan)
    return _shaped(as_floats(table, name, allow_nan=allow_nan), names, name)


def as_runs(
    points: Any, outputs: Any, point_names: Sequence[str], output_names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Points and their outputs, from two tables or from `points` alone if `outputs` is None.

    A row that is empty in both is skipped. One with a point and no outputs stays, with NaN.
    """
    rows, values, _ = kept_runs(points, outputs, point_names, output_names)
    return rows, values


def kept_runs(
    points: Any, outputs: Any, point_names: Sequence[str], output_names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`as_runs`, and a mask of the rows that it kept."""
    if outputs is None and not is_labelled(points):
        raise ValueError("outputs is None; pass them, or one table with named columns.")
    points, outputs = collected(points=points, outputs=outputs).values()
    told = points if outputs is None else outputs
    table = _columns(points, point_names, "points", labels_only(points, point_names), output_names)
    if isinstance(told, list):
        values = as_rows(told, output_names, "outputs", allow_nan=True)
    else:
        strict = outputs is None or labels_only(told, output_names)
        read = _columns(told, output_names, "outputs", strict, point_names)
        values = _shaped(as_floats(read, "outputs", allow_nan=True), output_names, "outputs")
    rows = _shaped(as_numbers(table, "points"), point_names, "points")
    if len(rows) != len(values):
        raise ValueError(
            f"points has {len(rows)} rows and outputs has {len(values)}; pass a row of outputs "
            "for each point."
        )
    if len(rows) > 1:
        common_index(points=points, outputs=told)
    kept = ~(np.isnan(rows).all(axis=1) & np.isnan(values).all(axis=1))
    index = table.index if isinstance(table, pd.DataFrame) and len(table) == len(rows) else None
    labelled = pd.DataFrame(rows, index, list(point_names))
    return as_floats(labelled[kept], "points"), values[kept], kept


def _columns(
    value: Any,
    names: Sequence[str],
    name: str,
    strict: bool,
    others: Sequence[str] = (),
    skip_empty: bool = False,
) -> Any:
    """The columns `names` of a table that may have more, some of them called `others`."""
    if isinstance(value, xr.Dataset):
        coordinates = [str(key) for key in value.coords]
        wanted = [coordinates[k] for k in find(coordinates, names, name).values()]
        value = {key: value[key] for key in (*value.data_vars, *wanted)}
    table = facing(as_table(_gathered(value, names), name), names, name)
    if isinstance(table, pd.Series) and labels_of(table):
        # Either one row, or the one column with labels on its rows.
        if len(find(_unique(table.index), names, name)) == len(names):
            table = table.to_frame().T
        elif len(names) > 1:
            table, strict = table.to_frame().T, False
    if not isinstance(table, pd.DataFrame):
        return table
    if table.empty:
        return np.empty((0, len(names)))
    if (labels := labels_of(table)) is None:
        return table
    if skip_empty:
        table = table[~blank_rows(table)]
    found = find(labels, [*names, *others], name)
    if not (missing := [key for key in names if key not in found]):
        return table.iloc[:, [found[key] for key in names]]
    if not found and _in_order(labels, names, name, strict):
        return table
    raise ValueError(f"{name} has the columns {labels}; add {missing}.{header_hint(labels)}")


def _shaped(array: np.ndarray, names: Sequence[str], name: str) -> np.ndarray:
    if array.size == 0:
        return np.empty((0, len(names)))
    if array.ndim < 2 and (len(names) == 1 or array.size == len(names)):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise ValueError(
            f"{name} has shape {array.shape}; pass rows with the columns {list(names)}."
        )
    return array


def _gathered(value: Any, names: Sequence[str]) -> Any:
    """A list of Series or DataArrays that bear `names`, as a dict."""
    if type(value) not in (list, tuple) or len(value) != len(names):
        return value
    own = [getattr(entry, "name", None) for entry in value]
    labels = [label for label in own if isinstance(label, str)]
    if len(set(labels)) == len(names) and len(find(labels, names, "The list")) == len(names):
        return dict(zip(labels, value, strict=True))
    return value


def facing(table: Any, names: Sequence[str], name: str) -> Any:
    """Transpose a table that has `names` down its side."""
    if not isinstance(table, pd.DataFrame) or table.index.inferred_type != "string":
        return table
    if find(_unique(table.columns), names, name):
        return table
    return table.T if find(_unique(table.index), names, name) else table


def _unique(index: pd.Index) -> list[str]:
    return [str(label) for label in index.unique()]


def labels_only(value: Any, names: Sequence[str]) -> bool:
    """Whether labels are all that `value` has; a named tuple or an array has an order too."""
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return True
    return is_frame(value) and not are_default(names)


def _in_order(labels: Sequence[str], names: Sequence[str], name: str, strict: bool) -> bool:
    """Whether values with none of `names` among their labels may be taken as they come."""
    if strict or len(labels) != len(names):
        return False
    numbers = pd.to_numeric(pd.Series(labels), errors="coerce").notna().all()
    if len(names) > 1 and not numbers and not are_default(names):
        warnings.warn(
            f"{name} is labelled {list(labels)}, which has none of the names {list(names)}, and is "
            "taken to be in that order. Use those names, or pass a plain array.",
            stacklevel=2,
        )
    return True
