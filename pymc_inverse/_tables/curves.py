"""A simulator's curves, as arrays with the grid before the outputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .cells import as_numbers
from .containers import labels_of, standard
from .readers import as_batch, as_outputs, by_name


def as_result(returned: Any, names: Sequence[str], size: int | None, name: str) -> np.ndarray:
    """One run's result, flat; curves have `size` places. A single NaN stands for a whole curve."""
    if size is None:
        return as_outputs(returned, names, name)
    if _is_missing(returned):
        return np.full(size * len(names), np.nan)
    if len(names) == 1 and isinstance(returned, pd.Series | xr.DataArray):
        returned = returned.to_numpy()  # its labels are places, not names
    return _shaped(as_batch(returned, names, name), (size, len(names)), name).ravel()


def _is_missing(value: Any) -> bool:
    if isinstance(value, Mapping):
        return bool(value) and all(map(_is_missing, value.values()))
    if isinstance(value, np.ndarray) and value.size == 1:
        return _is_missing(np.ravel(value)[0])
    return value is None or (isinstance(value, float | np.floating) and bool(np.isnan(value)))


def brief(values: Any) -> str:
    """A run's flat outputs, for a message."""
    values = np.ravel(values).tolist()
    if len(values) <= 12:
        return str(values)
    return f"[{values[0]}, {values[1]}, ..., {values[-1]}] ({len(values)} values)"


def as_curves(returned: Any, names: Sequence[str], shape: tuple[int, int], name: str) -> np.ndarray:
    """A vectorised simulator's result as (*shape, p), where `shape` is (runs, grid)."""
    if isinstance(returned, Mapping) or hasattr(returned, "_fields"):
        if labels_of(standard(returned, name)):
            returned = np.stack(by_name(returned, names, name), axis=-1)
    elif isinstance(returned, xr.Dataset):
        returned = np.stack(by_name({k: v.values for k, v in returned.items()}, names, name), -1)
    return _shaped(as_numbers(returned, name), (*shape, len(names)), name)


def _shaped(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if values.shape == shape or (*values.shape, 1) == shape:
        return values.reshape(shape)
    wanted = shape if shape[-1] > 1 else shape[:-1]
    cure = "Return a value for each place of the grid, with np.interp if need be"
    if sorted(values.shape) == sorted(shape):
        cure = "Put the outputs on the last axis, as np.stack(curves, axis=-1) does"
    raise ValueError(f"{name} has the shape {values.shape}, not {wanted}. {cure}.")
