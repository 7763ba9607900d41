"""The curves that an emulator is fitted to, where they carry an axis but no problem is at hand."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .axes import (
    Curves,
    as_axis,
    carries_labels,
    counts_from_zero,
    is_name_of,
    is_ode_solution,
    is_text,
    many_curves,
    one_curve,
)
from .clock import Clock
from .containers import is_frame, is_record, labels_of, standard
from .grid import is_outside
from .placing import axis_numbers, interpolated, rising

# Runs with steps of their own are put on all of these, or on this many of them.
MAX_PLACES = 1000


class LabelledCurves(NamedTuple):
    values: np.ndarray  # (runs, places) or (runs, places, outputs)
    axis: pd.Index
    names: tuple[str, ...] | None  # of the last axis


def labelled_curves(y: Any) -> LabelledCurves | None:
    """None unless `y` has an axis of numbers, durations or dates beside that of its runs."""
    if isinstance(y, xr.DataArray) and y.ndim in (2, 3):
        return _from_data_array(y)
    if is_frame(y):
        table = standard(y, "y")
        if (axis := as_axis(table.columns, table.columns.name)) is None:
            return None
        labels = labels_of(table)
        values = many_curves(table, (), None, "y").values
        return LabelledCurves(values, axis, None if labels is None else tuple(labels))
    if type(y) in (list, tuple) and y and all(map(carries_labels, y)):
        return _from_list(y)
    return None


def onto_axis(curves: LabelledCurves, axis: pd.Index) -> np.ndarray:
    """Further runs, at the places of those that were fitted."""
    if curves.axis.equals(axis) or _may_be_row_numbers([curves.axis, axis]):
        return curves.values
    values = curves.values.reshape(*curves.values.shape[:2], -1)
    steps, values = rising(axis_numbers(curves.axis), values, "y")
    if is_outside(axis_numbers(axis), steps[0], steps[-1]).any():
        raise ValueError(
            f"y runs from {curves.axis.min()} to {curves.axis.max()}, and the fitted curves from "
            f"{axis.min()} to {axis.max()}; pass curves that cover those."
        )
    moved = interpolated(values, steps, axis_numbers(axis))
    return moved if curves.values.ndim == 3 else moved[..., 0]


def _from_data_array(y: xr.DataArray) -> LabelledCurves | None:
    texts = [index for index in y.indexes.values() if index.inferred_type == "string"]
    texts = [index for index in texts if index.name != y.dims[0]]
    names = tuple(texts[0]) if texts and y.ndim == 3 else None
    # The first dimension is that of the runs, even if they are known by their dates.
    own = y.drop_vars([key for key, labels in y.coords.items() if labels.dims == y.dims[:1]])
    values, axis = many_curves(own, names or (), None, "y")
    if axis is None and names is not None:
        axis = pd.RangeIndex(values.shape[1])
    return None if axis is None else LabelledCurves(values, axis, names)


def _from_list(runs: Any) -> LabelledCurves | None:
    names = _output_names(runs[0])
    if names is None:
        return None
    each = [one_curve(run, names, None, np.empty(0), f"Run {k} of y") for k, run in enumerate(runs)]
    axes = [curve.axis for curve in each if curve.axis is not None and not is_text(curve.axis)]
    if len(axes) < len(each):
        return None
    if all(axis.equals(axes[0]) for axis in axes):
        values, axis = np.array([curve.values for curve in each]), axes[0]
    elif _may_be_row_numbers(axes):
        warnings.warn(
            "The runs in y are labelled with different whole numbers, which may be row numbers, so "
            "they are read by position. If those are their places, give them as floats.",
            stacklevel=5,
        )
        return None
    else:
        values, axis = _on_common_axis(each, axes)
    values = values.reshape(len(each), len(axis), -1)
    if len(names) == 1:
        return LabelledCurves(values[..., 0], axis, None)
    return LabelledCurves(values, axis, None if is_ode_solution(runs[0]) else names)


def _output_names(run: Any) -> tuple[str, ...] | None:
    """Those of one run's curves; None if it is a row of single values."""
    if is_ode_solution(run):
        return tuple(f"y{k + 1}" for k in range(len(run["y"])))
    read = standard(run, "y")
    if isinstance(read, pd.Series):
        return None if is_record(read) else ("y",)
    if isinstance(read, Mapping):
        is_curve = all(np.ndim(column) == 1 and len(column) > 1 for column in read.values())
    else:
        is_curve = isinstance(read, pd.DataFrame) and len(read) > 1
    if not is_curve:
        return None
    labels = [str(label) for label in read]
    return tuple(label for label in labels if not is_name_of(label, None)) or None


def _may_be_row_numbers(axes: list[pd.Index]) -> bool:
    are_whole = all(axis.dtype.kind in "iu" and not is_name_of(axis.name, None) for axis in axes)
    return len({len(axis) for axis in axes}) == 1 and (are_whole or any(map(_only_counts, axes)))


def _only_counts(axis: pd.Index) -> bool:
    return axis.name is None and counts_from_zero(axis)


def _on_common_axis(each: list[Curves], axes: list[pd.Index]) -> tuple[np.ndarray, pd.Index]:
    """At the steps of all the runs, over the stretch that they all cover."""
    runs = [
        rising(axis_numbers(axis), curve.values.reshape(len(axis), -1), "A run of y")
        for curve, axis in zip(each, axes, strict=True)
    ]
    start, end = max(steps[0] for steps, _ in runs), min(steps[-1] for steps, _ in runs)
    if start >= end:
        raise ValueError("The runs in y cover no stretch in common; give them axes that overlap.")
    places = np.unique(np.concatenate([steps for steps, _ in runs]).clip(start, end))
    if places.size > MAX_PLACES:
        places = places[np.linspace(0, places.size - 1, MAX_PLACES).round().astype(int)]
    values = np.array([interpolated(curve, steps, places) for steps, curve in runs])
    axis = Clock.of(axes[0]).times(places) if axes[0].dtype.kind in "mM" else pd.Index(places)
    return values, axis.rename(axes[0].name)
