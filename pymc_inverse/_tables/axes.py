"""Find the axis that a simulator's curves carry: an index, a coordinate or a column of times."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .cells import as_numbers
from .clock import as_times, iso_dates
from .containers import as_table, labels_of, standard
from .headers import find
from .readers import as_batch, by_name, facing

# What solvers and people call a time. Any of these stands for any other.
TIME_WORDS = re.compile(
    r"t|times?|timestamp|date(?:time)?s?|elapsed|(?:second|minute|hour|day|week|month|year)s?"
)
# A unit after a header, as in "Time (s)", "depth [m]" or "time/h".
UNIT = re.compile(r"\s*(?:\(.*\)|\[.*\]|/\s*\w+|_(?:ms|s|sec|min|h|hr|d))$")
# Text that starts as a number does, such as "0,5", "2 h" or "01/02/2024".
LIKE_A_PLACE = re.compile(r"\s*[-+−]?\d")


class Curves(NamedTuple):
    """Values, with the places before the outputs, and the labels of those places if any.

    The labels of a single run may be text, which was meant as places but cannot be read.
    """

    values: np.ndarray
    axis: pd.Index | None


def is_name_of(label: Any, along: str | None) -> bool:
    """Whether a header means the same as the name of `along`, which is a time if it has none."""
    if not isinstance(label, str):
        return False
    own, other = _bare(label), _bare(along or "time")
    both_times = TIME_WORDS.fullmatch(own) and TIME_WORDS.fullmatch(other)
    return own in (other, "along") or bool(both_times)


def as_axis(labels: Any, name: Any = None) -> pd.Index | None:
    """Labels as numbers, durations or dates; None if they are text, or just count from 0."""
    if labels is None or isinstance(labels, pd.MultiIndex):
        return None
    if (times := as_times(labels)) is not None:
        return times.rename(name)
    index = labels if isinstance(labels, pd.Index) else pd.Index(np.asarray(labels))
    if index.dtype.kind not in "fiu":
        try:  # a file's header is text
            index = pd.to_numeric(index.astype(object))
        except (TypeError, ValueError):
            return None
    if index.dtype.kind not in "fiu" or (name is None and counts_from_zero(index)):
        return None
    return index.rename(name)


def is_text(axis: pd.Index) -> bool:
    return axis.dtype.kind not in "fiumM"


def counts_from_zero(axis: pd.Index) -> bool:
    return axis.dtype.kind in "iu" and axis.equals(pd.RangeIndex(len(axis)))


def one_curve(
    returned: Any, outputs: Sequence[str], along: str | None, places: np.ndarray, name: str
) -> Curves:
    """One run's curves. `places` are the grid's, by which a column may be known as the axis."""
    if is_ode_solution(returned):
        return _from_ode_solution(returned, outputs, name)
    if isinstance(returned, xr.DataArray | xr.Dataset):
        returned = _along_first(returned, along)
    if isinstance(returned, dict) and returned and all(isinstance(k, Real) for k in returned):
        returned = pd.Series(returned)
    read = standard(returned, name)
    if isinstance(read, pd.Series) and len(outputs) == 1:
        return Curves(as_numbers(read.to_numpy(), name), _index_axis(read.index, along))
    if isinstance(read, pd.Series) and labels_of(read):  # a row of a table of runs
        read = read.to_dict()
    if not isinstance(read, Mapping | pd.DataFrame):
        axis = _common_axis(returned, along) if isinstance(returned, list | tuple) else None
        return Curves(as_batch(returned, outputs, name), axis)

    table = facing(as_table(read, name), outputs, name)
    column = _axis_column(table, outputs, along, places, name)
    if column is None:
        axis = _index_axis(table.index, along)
    else:
        axis = _axis_or_text(table.iloc[:, column], str(table.columns[column]), along)
        table = table.iloc[:, np.arange(table.shape[1]) != column]
    # A dict has nothing but its keys to go by, while a frame's columns have an order.
    values = as_batch(
        dict(table.items()) if isinstance(returned, Mapping) else table, outputs, name
    )
    return Curves(values, axis)


def many_curves(returned: Any, outputs: Sequence[str], along: str | None, name: str) -> Curves:
    """The curves of several runs, (runs, places) or (runs, places, outputs), on one axis."""
    if isinstance(returned, xr.Dataset):
        coordinates = [key for key in returned.data_vars if _is_axis_key(key, outputs, along)]
        returned = dict(returned.set_coords(coordinates).data_vars)
    if isinstance(returned, xr.DataArray):
        return _from_data_array(returned, outputs, along, name)
    read = returned if isinstance(returned, list) else standard(returned, name)
    if isinstance(read, Mapping):
        return _from_mapping(read, outputs, along, name)
    if not isinstance(read, pd.DataFrame):
        return Curves(as_numbers(read, name), None)
    columns = [k for k, label in enumerate(read.columns) if is_name_of(label, along)]
    if columns:
        read = read.set_index(read.columns[columns[0]])
    if is_name_of(read.index.name, along):  # a column for each run
        read = read.T
    return Curves(as_numbers(read, name), as_axis(read.columns, read.columns.name))


def carries_labels(run: Any) -> bool:
    """Whether an entry of a list of runs may have an axis of its own."""
    if isinstance(run, np.ndarray):
        return run.dtype.names is not None
    return not (run is None or type(run) in (list, tuple) or np.isscalar(run))


def is_ode_solution(value: Any) -> bool:
    """Whether it is what `scipy.integrate.solve_ivp` returns."""
    return isinstance(value, Mapping) and {"t", "y", "success"} <= set(value)


def _bare(label: str) -> str:
    return UNIT.sub("", label.replace("\ufeff", "").strip().casefold())


def _is_axis_key(key: Any, outputs: Sequence[str], along: str | None) -> bool:
    return is_name_of(key, along) and not find([str(key)], outputs, "The curve")


def _from_ode_solution(solution: Any, outputs: Sequence[str], name: str) -> Curves:
    states = as_numbers(solution["y"], name)
    if len(states) != len(outputs):
        raise ValueError(
            f"{name} has {len(states)} states for the outputs {list(outputs)}; return those that "
            f"were measured, as in {{'along': solution.t, {outputs[0]!r}: solution.y[0]}}."
        )
    return Curves(states.T, pd.Index(solution["t"], dtype=float, name="along"))


def _axis_dim(array: xr.DataArray | xr.Dataset, along: str | None) -> tuple[Any, Any] | None:
    """The coordinate that bears the name of `along`, and its dimension."""
    keys = [key for key, own in array.coords.items() if own.ndim == 1 and is_name_of(key, along)]
    keys.sort(key=lambda key: key != along)
    return (keys[0], array[keys[0]].dims[0]) if keys else None


def _along_first(array: Any, along: str | None) -> Any:
    """With the places as the index of the first dimension."""
    if (found := _axis_dim(array, along)) is None:
        return array
    key, dim = found
    array = array if key == dim else array.swap_dims({dim: key})
    return array.transpose(key, ...)


def _index_axis(index: pd.Index, along: str | None) -> pd.Index | None:
    if isinstance(index, pd.MultiIndex):
        levels = [level for level in index.names if is_name_of(level, along)]
        if not levels:
            return None
        index = index.get_level_values(levels[0])
    return _axis_or_text(index, index.name, along)


def _axis_or_text(labels: pd.Series | pd.Index, name: Any, along: str | None) -> pd.Index | None:
    """`as_axis`, but text that stands for places is kept, so that it is not dropped in silence."""
    if (axis := as_axis(labels, name)) is not None or labels.dtype.kind in "iub":
        return axis
    texts = [str(label) for label in labels]
    if (dates := iso_dates(texts)) is not None:
        return dates.rename(name)
    are_places = is_name_of(name, along) or all(map(LIKE_A_PLACE.match, texts))
    return pd.Index(texts, dtype=object, name=name) if texts and are_places else None


def _common_axis(columns: Sequence[Any], along: str | None) -> pd.Index | None:
    """That of a list with a Series for each output. `as_batch` refuses indexes that differ."""
    if not columns or not isinstance(columns[0], pd.Series | xr.DataArray):
        return None
    first = standard(columns[0], "The curve")
    is_column = isinstance(first, pd.Series) and isinstance(first.name, str)
    return _index_axis(first.index, along) if is_column else None


def _axis_column(
    table: pd.DataFrame, outputs: Sequence[str], along: str | None, places: np.ndarray, name: str
) -> int | None:
    labels = labels_of(table) or []
    taken = set(find(labels, outputs, name).values())
    spare = [k for k in range(len(labels)) if k not in taken]
    if len(labels) <= len(outputs):
        return None
    named = [k for k in spare if is_name_of(labels[k], along)]
    if len(table) > 1:  # one value for the whole run, such as the time that it took, is no axis
        named = [k for k in named if table.iloc[:, k].astype(str).nunique() > 1]
    exact = [k for k in named if along and _bare(labels[k]) == _bare(along)]
    if exact:
        return exact[0]
    if table.index.name is not None and is_name_of(table.index.name, along):
        return None
    if named:
        return named[0]
    # Under another name, only the grid's own steps betray it.
    for k in spare if len(table) == places.size > 2 else ():
        column = table.iloc[:, k]
        if column.dtype.kind == "f" and np.allclose(np.diff(column), np.diff(places), 1e-3, 0):
            return k
    return None


def _from_data_array(
    array: xr.DataArray, outputs: Sequence[str], along: str | None, name: str
) -> Curves:
    if array.ndim < 2:
        return Curves(as_numbers(array.to_numpy(), name), None)
    labelled = [dim for dim, index in array.indexes.items() if index.inferred_type == "string"]
    named = [dim for dim in labelled if find(list(array.indexes[dim]), outputs, name)]
    if array.ndim == 3 and named:
        labels = list(array.indexes[named[0]])
        order = by_name(dict(zip(labels, range(len(labels)), strict=True)), outputs, name)
        array = array.isel({named[0]: order}).transpose(..., named[0])
    key, dim = _axis_dim(array, along) or (array.dims[1], array.dims[1])
    others = [other for other in array.dims if other != dim]
    array = array.transpose(others[0], dim, *others[1:])
    axis = None
    if key in array.coords:
        axis = as_axis(array.indexes.get(key, array[key].to_numpy()), key)
    return Curves(as_numbers(array.to_numpy(), name), axis)


def _from_mapping(given: Mapping, outputs: Sequence[str], along: str | None, name: str) -> Curves:
    keys = [key for key in given if _is_axis_key(key, outputs, along)]
    rest = {key: value for key, value in given.items() if key not in keys}
    each = [many_curves(value, (), along, name) for value in by_name(rest, outputs, name)]
    axes = [curves.axis for curves in each if curves.axis is not None]
    if keys:
        labels = standard(given[keys[0]], name)
        if np.ndim(labels) == 2 and (np.asarray(labels) == np.asarray(labels)[0]).all():
            labels = np.asarray(labels)[0]
        if np.ndim(labels) != 1:
            raise ValueError(
                f"{name} has a {keys[0]!r} of the shape {np.shape(labels)}; give all runs one "
                "axis, or pass a list with a table for each run."
            )
        axes = [axis for axis in [as_axis(labels, keys[0])] if axis is not None]
    if not all(axis.equals(axes[0]) for axis in axes):
        raise ValueError(f"{name} has outputs on different axes; put them on one.")
    return Curves(np.stack([curves.values for curves in each], axis=-1), axes[0] if axes else None)
