"""The labels of an emulator's runs, and whether they are the problem's names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from .._checks import as_rows, common_index, is_labelled
from .._tables.containers import as_table, labels_of
from .._tables.headers import find


def for_sklearn(value: Any, name: str) -> Any:
    """A labelled table as a DataFrame, and masked entries as NaN, which scikit-learn refuses."""
    if issparse(value):  # which may be a dict
        return value
    known = is_labelled(value) or isinstance(value, list | np.ma.MaskedArray)
    return as_table(value, name) if known else value


def read_runs(X: Any, y: Any) -> tuple[Any, Any, tuple[str, ...] | None]:
    """The runs for scikit-learn, and the outputs' labels if `y` has them on its columns."""
    # Within dicts, rows that are merely numbered afresh are no conflict.
    common_index(X={"X": X}, y={"y": y})
    outputs = for_sklearn(y, "y")
    labels = labels_of(outputs) if isinstance(outputs, pd.DataFrame) else None
    return for_sklearn(X, "X"), outputs, None if labels is None else tuple(labels)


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
