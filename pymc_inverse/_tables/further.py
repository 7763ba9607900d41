"""A run's further outputs: those that it labels beside the ones that were asked for.

They are a bonus, so nothing about them can fail a run. What is neither a number nor a curve on the
run's own axis is left out.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .axes import Curves, is_name_of, is_ode_solution, one_curve
from .cells import as_numbers
from .containers import as_table, labels_of, standard
from .curves import read_curve
from .grid import Grid
from .headers import are_default, find
from .placing import Placed, on_grid
from .readers import facing

# By label: a number, or a curve on the grid. None stands for a value that is not finite.
Further: TypeAlias = dict[str, float | list[float | None] | None]

# What pandas calls a column without a header, such as the index that `to_csv` wrote.
NO_HEADER = "Unnamed: "


class Split(NamedTuple):
    wanted: Any  # the result, as the readers of the wanted outputs can take it
    further: Further


class CurveRun(NamedTuple):
    placed: Placed
    further: Further


def split_values(returned: Any, outputs: Sequence[str], taken: Collection[str], name: str) -> Split:
    """Of one run without curves. Labels among `taken` mean something else, and are left out."""
    read = facing(standard(returned, name), outputs, name)
    labels = labels_of(read) or []
    found = find(labels, outputs, name)
    if len(labels) == len(outputs) == 1 and are_default(outputs) and isinstance(read, Mapping):
        # The output was given no name, so the only label cannot be mistaken.
        return Split(dict(zip(outputs, read.values(), strict=True)), {})
    if len(found) < len(outputs) or len(labels) == len(outputs):
        return Split(returned, {})
    entries = [entry for _, entry in read.items()]
    spare = {label: entries[k] for k, label in _spare(labels, outputs, taken).items()}
    return Split({key: entries[k] for key, k in found.items()}, _numbers(spare))


def further_rows(
    table: Any, outputs: Sequence[str], taken: Collection[str], name: str
) -> list[Further]:
    """Those in each row of a table of runs without curves; [] if it has none."""
    read = facing(as_table(table, name), outputs, name)
    read = read.to_frame().T if isinstance(read, pd.Series) else read
    labels = labels_of(read) or []
    if len(find(labels, outputs, name)) < len(outputs):
        return []
    spare = _spare(labels, outputs, taken)
    rows = read.iloc[:, list(spare)].itertuples(index=False, name=None)
    return [_numbers(dict(zip(spare.values(), row, strict=True))) for row in rows]


def read_curve_run(returned: Any, grid: Grid, taken: Collection[str], name: str) -> CurveRun:
    """One run's curves on the grid, with its further numbers and curves."""
    entries = _entries(returned, grid, name)
    labels = list(entries)
    found = find(labels, grid.outputs, name)
    if len(found) < len(grid.outputs):
        return CurveRun(read_curve(returned, grid, name), {})
    size = _size(entries[labels[found[grid.outputs[0]]]])
    spare = {label: entries[label] for label in _spare(labels, grid.outputs, ()).values()}
    # A column of the curve's length may turn out to be its axis.
    columns = {label: entry for label, entry in spare.items() if _size(entry) == size > 1}
    axes = [label for label in spare if is_name_of(label, grid.name)]
    wanted = _without(returned, set(spare) - {*columns, *axes})
    placed = read_curve(wanted, grid, name)
    if not grid.is_good(placed.values):
        return CurveRun(placed, {})

    axis = one_curve(wanted, grid.outputs, grid.name, grid.places, name).axis
    not_outputs = [*taken, *axes, *([] if axis is None else [str(axis.name)])]
    further: Further = {}
    for label in _spare(list(spare), (), not_outputs).values():
        if label in columns:
            further |= _curve(label, columns[label], axis, grid)
        else:
            further |= _numbers({label: spare[label]})
    return CurveRun(placed, further)


def _spare(labels: Sequence[str], outputs: Sequence[str], taken: Collection[str]) -> dict[int, str]:
    """The labels that name a further output, by their position."""
    known = {label.strip().casefold() for label in taken}
    wanted = set(find(labels, outputs, "The result").values())
    return {
        k: label
        for k, label in enumerate(labels)
        if k not in wanted
        and label.strip().casefold() not in known
        and not label.startswith(NO_HEADER)
    }


def _entries(returned: Any, grid: Grid, name: str) -> dict[str, Any]:
    """What a curve's container holds under labels of text."""
    if is_ode_solution(returned):
        return {}
    read = facing(standard(returned, name), grid.outputs, name)
    if not isinstance(read, Mapping | pd.DataFrame):
        return {}
    return {key: entry for key, entry in read.items() if isinstance(key, str)}


def _without(returned: Any, labels: set[str]) -> Any:
    """A frame keeps its columns, since they all have the curve's length."""
    if not labels:
        return returned
    if isinstance(returned, xr.Dataset):
        return returned.drop_vars(labels)
    read = standard(returned, "The result")
    if isinstance(read, Mapping):
        return {key: entry for key, entry in read.items() if key not in labels}
    return returned


def _size(entry: Any) -> int:
    """The length of a column; 1 for a single value, and 0 for anything else."""
    try:
        shape = (len(entry),) if isinstance(entry, dict) else np.squeeze(np.asarray(entry)).shape
    except (TypeError, ValueError):
        return 0
    return int(np.prod(shape)) if len(shape) <= 1 else 0


def _numbers(entries: Mapping[str, Any]) -> Further:
    """The entries that are one number each."""
    numbers: Further = {}
    for label, entry in entries.items():
        if _size(entry) != 1:
            continue
        value = np.asarray(entry).item() if np.asarray(entry).dtype.kind in "fiubO" else None
        if isinstance(value, Real):
            numbers[label] = _finite(float(value))
    return numbers


def _curve(label: str, column: Any, axis: pd.Index | None, grid: Grid) -> Further:
    """A constant column is a number, since that is how a frame has to hold one."""
    own_grid = replace(grid, outputs=(label,), first=grid.first[:1], last=grid.last[:1])
    try:
        values = as_numbers(standard(column, label), label).reshape(-1, 1)
        if np.unique(values).size == 1:
            return {label: _finite(float(values[0, 0]))}
        curve = on_grid(Curves(values, axis), own_grid, label).values
    except (TypeError, ValueError):
        return {}
    return {label: [_finite(value) for value in curve.ravel().tolist()]}


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None
