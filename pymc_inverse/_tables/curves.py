"""A simulator's curves, as arrays with the grid before the outputs."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .axes import Curves, carries_labels, many_curves, one_curve
from .grid import Grid
from .placing import Placed, on_grid


def read_curve(returned: Any, grid: Grid, name: str) -> Placed:
    """One run's result on the grid. A single NaN stands for a whole curve."""
    if _is_missing(returned):
        return Placed(np.full(grid.shape, np.nan))
    return _placed(one_curve(returned, grid.outputs, grid.name, grid.places, name), (), grid, name)


def read_curves(returned: Any, grid: Grid, n_runs: int, name: str) -> np.ndarray:
    """A vectorised simulator's result as (runs, places, outputs).

    It is NaN where a curve does not reach. `Grid.is_good` says whether that matters.
    """
    is_list = type(returned) in (list, tuple) and len(returned) == n_runs
    if is_list and any(map(carries_labels, returned)):
        runs = [read_curve(run, grid, name) for run in returned]
        warn_of_doubts(runs)
        return np.array([run.values for run in runs])
    placed = _placed(many_curves(returned, grid.outputs, grid.name, name), (n_runs,), grid, name)
    warn_of_doubts([placed])
    return placed.values


def warn_of_doubts(runs: Sequence[Placed]) -> None:
    """Of the first only: the runs of one simulator are alike."""
    if doubts := [run.doubt for run in runs if run.doubt]:
        warnings.warn(doubts[0], stacklevel=4)


def brief(values: Any) -> str:
    """A run's flat outputs, for a message."""
    values = np.ravel(values).tolist()
    if len(values) <= 12:
        return str(values)
    return f"[{values[0]}, {values[1]}, ..., {values[-1]}] ({len(values)} values)"


def _is_missing(value: Any) -> bool:
    if isinstance(value, Mapping):
        return bool(value) and all(map(_is_missing, value.values()))
    if isinstance(value, np.ndarray) and value.size == 1:
        return _is_missing(np.ravel(value)[0])
    return value is None or (isinstance(value, float | np.floating) and bool(np.isnan(value)))


def _placed(curves: Curves, runs: tuple[int, ...], grid: Grid, name: str) -> Placed:
    values, axis = curves
    size = grid.places.size if axis is None else len(axis)
    values = _shaped(values, (*runs, size, len(grid.outputs)), name)
    placed = on_grid(Curves(values, axis), grid, name)
    return Placed(_shaped(placed.values, (*runs, *grid.shape), name), placed.doubt)


def _shaped(values: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if values.shape == shape or (*values.shape, 1) == shape:
        return values.reshape(shape)
    wanted = shape if shape[-1] > 1 else shape[:-1]
    found = values.shape[:-1] if values.shape[len(wanted) :] == (1,) else values.shape
    cure = (
        "Return a value for each place of the grid, or the solver's own steps in a table that has "
        "them in a column or an index named as along= is"
    )
    if sorted(values.shape) == sorted(shape):
        cure = "Put the outputs on the last axis, as np.stack(curves, axis=-1) does"
    raise ValueError(f"{name} has the shape {found}, not {wanted}. {cure}.")
