"""The labels of an emulator's runs, and whether they are the problem's names."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._checks import as_rows, common_index, is_labelled
from .._tables.containers import as_table, labels_of
from .._tables.headers import find
from .._tables.lazy import collected
from .._tables.training import labelled_curves, onto_axis


class Runs(NamedTuple):
    points: Any  # in forms that scikit-learn takes
    outputs: Any
    names: tuple[str, ...] | None  # of the outputs, if `y` had any
    axis: pd.Index | None  # the places of its curves, if it had any


def for_sklearn(value: Any, name: str) -> Any:
    """A labelled table as a DataFrame, and masked entries as NaN, which scikit-learn refuses."""
    if issparse(value):  # which may be a dict
        return value
    known = is_labelled(value) or isinstance(value, list | np.ma.MaskedArray)
    return as_table(value, name) if known else value


def read_runs(X: Any, y: Any) -> Runs:
    X, y = collected(X=X, y=y).values()
    # Within dicts, rows that are merely numbered afresh are no conflict.
    common_index(X={"X": X}, y={"y": y})
    if (curves := labelled_curves(y)) is not None:
        return Runs(for_sklearn(X, "X"), curves.values, curves.names, curves.axis)
    outputs = for_sklearn(y, "y")
    labels = labels_of(outputs) if isinstance(outputs, pd.DataFrame) else None
    return Runs(for_sklearn(X, "X"), outputs, None if labels is None else tuple(labels), None)


def like_fitted(y: Any, names: Sequence[str] | None, axis: pd.Index | None) -> Any:
    """Further runs' outputs, at the places and in the order of those that were fitted."""
    if isinstance(y, pd.Series) and axis is not None and len(y) == len(axis) > 1:
        y = [y] if y.index.dtype.kind in "fmM" else y  # a single run
    curves = None if axis is None else labelled_curves(y)
    if axis is None or curves is None:
        return in_fitted_order(y, names, "y")
    values = onto_axis(curves, axis)
    if values.ndim == 3 and names is not None:
        if (order := places(curves.names, names)) is None:
            raise ValueError(f"y has the outputs {curves.names}; label them {list(names)}.")
        values = values[..., order]
    return values


def in_fitted_order(value: Any, names: Sequence[str] | None, name: str) -> Any:
    """Further runs' points or outputs, by label if both they and the fitted ones have labels."""
    if not is_labelled(value):
        return value
    return as_table(value, name) if names is None else as_rows(value, list(names), name)


def places(labels: Sequence[str] | None, names: Sequence[str]) -> list[int] | None:
    """Where each of `names` is among an emulator's `labels`; None if they cannot be paired off.

    Names that are not there keep their places, as an emulator may have been fitted under others.
    """
    found = {} if labels is None else find(list(labels), names, "emulator")
    order = [found.get(name, k) for k, name in enumerate(names)]
    kept = order == list(range(len(names)))
    return order if kept or len(found) == len(names) else None
