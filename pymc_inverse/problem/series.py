"""Read where each row was measured: in which experiment, and where along its curve."""

import warnings
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import as_floats, frozen
from .._tables.clock import Clock, as_times, iso_dates
from .._tables.containers import standard
from .._tables.grid import is_outside, shown_place
from .prior import NoisePrior
from .rows import Rows

# The column that names the experiment in a table of runs.
EXPERIMENT = "experiment"
# What `along` is called if its column has no name.
UNNAMED = "along"


class Along(NamedTuple):
    places: np.ndarray
    name: str
    clock: Clock | None  # if they were given as durations or dates


def read_along(rows: Rows) -> Along:
    table = rows.frame("along")
    if table.shape[1] != 1:
        raise ValueError(
            f"along has {table.shape[1]} columns; pass the one that the simulator's curve runs "
            "along, and the others as conditions."
        )
    name = rows.names("along", "")[0] if rows.has_names("along") else UNNAMED
    if (times := as_times(table)) is None:
        return Along(rows.numbers("along")[:, 0].copy(), name, None)
    if times.hasnans:
        row = rows.labels[times.isna()][0]
        raise ValueError(f"along has no time in row {row}; fill it in, or drop that row.")
    clock = Clock.of(times)
    return Along(clock.numbers(times), name, clock)


def read_places(given: Any, clock: Clock | None, name: str) -> np.ndarray:
    """Places on the curve as numbers. They must be of the kind that `along` was."""
    times = as_times(standard(given, name))
    if clock is None and times is None:
        return as_floats(given, name)
    if times is None and clock is not None and clock.has_dates:
        times = _iso_dates(given, clock)
    if clock is None or times is None or Clock.of(times).kind != clock.kind:
        kind = "plain numbers" if clock is None else clock.kind
        raise ValueError(
            f"{name} does not hold {kind}, as the problem's along= does, so the two cannot be "
            "compared. Give both in one form, as pandas.to_timedelta or pandas.to_datetime do."
        )
    return as_floats(clock.numbers(times), name)


def _iso_dates(given: Any, clock: Clock) -> pd.Index | None:
    """In the clock's time zone, unless they state their own."""
    if (dates := iso_dates(np.ravel(given).tolist())) is None:
        return None
    return dates.tz_localize(clock.zone) if dates.tz is None else dates


def length_as_number(length: Any, clock: Clock | None) -> Any:
    """A `noise_length` in the unit that the places count in."""
    if length is None or clock is None:
        return length
    if isinstance(length, timedelta | np.timedelta64):
        return pd.Timedelta(length) / clock.unit
    number = length.median if isinstance(length, NoisePrior) else length
    warnings.warn(
        f"along holds {clock.kind}, so noise_length={length!r} is taken in "
        f"{'days' if clock.has_dates else 'seconds'}. If {number!r} is in another unit, convert "
        "it; a fixed length may be a pandas.Timedelta.",
        stacklevel=3,
    )
    return length


def read_grids(
    grid: Any, along: Along, rows: pd.Index, experiment: np.ndarray, labels: pd.Index | None
) -> list[np.ndarray]:
    """Each experiment's grid, from one for all or a mapping from their labels."""
    stated = [grid] * (1 if labels is None else len(labels))
    if isinstance(grid, Mapping):
        if labels is None:
            raise ValueError("grid is a mapping, but there are no experiments; pass one array.")
        stated = by_experiment(grid, labels, "grid", complete=False)
    grids = []
    for e, given in enumerate(stated):
        own, name = experiment == e, "grid" if labels is None else f"The grid of {labels[e]!r}"
        if given is None:
            places = np.unique(along.places[own])
        else:
            places = _checked(given, along.clock, name)
        for i in np.flatnonzero(own & is_outside(along.places, places[0], places[-1])):
            start, end, place = (
                shown_place(one, along.clock) for one in (places[0], places[-1], along.places[i])
            )
            raise ValueError(
                f"{name} runs from {start} to {end}, but along has {place} in row {rows[i]}; "
                "extend the grid, or drop that row."
            )
        grids.append(frozen(places))
    return grids


def label_position(labels: pd.Index, label: Any) -> int | None:
    """Where a label is among those that `storable` has left as numbers or turned into text."""
    if isinstance(label, tuple):
        label = tuple(part.item() if isinstance(part, np.generic) else part for part in label)
    known = labels.tolist()
    if np.isscalar(label) and label in known:
        return known.index(label)
    texts = [str(one) for one in known]
    return texts.index(str(label)) if str(label) in texts else None


def shown(labels: pd.Index) -> str:
    return ", ".join(map(repr, labels[:8].tolist())) + ", ..." * (len(labels) > 8)


def experiment_position(labels: pd.Index | None, label: Any, name: str = EXPERIMENT) -> int:
    """0 for a problem without experiments, or with one, if no label is given."""
    if labels is None and label is not None:
        raise ValueError(
            f"{name}={label!r} was given, but the problem has no experiments; drop it."
        )
    if labels is None or (label is None and len(labels) == 1):
        return 0
    if (position := label_position(labels, label)) is None:
        raise ValueError(f"{name}={label!r} is not valid; pass one of {shown(labels)}.")
    return position


def by_experiment(given: Any, labels: pd.Index, name: str, complete: bool = True) -> list[Any]:
    """A mapping's values in the order of `labels`. It may hold experiments with no data too."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{name} is a {type(given).__name__}, but the problem has experiments; pass a dict "
            f"with the keys {shown(labels)}."
        )
    found = {label_position(labels, key): value for key, value in given.items()}
    missing = labels[[e not in found for e in range(len(labels))]]
    if len(missing) and (complete or None in found):
        raise ValueError(
            f"{name} has the keys {shown(pd.Index(list(given)))}; add {shown(missing)}."
        )
    return [found.get(e) for e in range(len(labels))]


def _checked(grid: Any, clock: Clock | None, name: str) -> np.ndarray:
    places = read_places(grid, clock, name).squeeze()
    places = places.reshape(1) if places.ndim == 0 and np.ndim(grid) else places
    if places.ndim != 1 or not places.size:
        raise ValueError(
            f"{name} has the shape {np.shape(grid)}; list the places at which the simulator gives "
            "its curve, as np.linspace does."
        )
    for k in np.flatnonzero(np.diff(places) <= 0):
        before, after = (shown_place(place, clock) for place in places[k : k + 2])
        raise ValueError(
            f"{name} has {after} after {before}; it must rise. For a history that "
            "turns back, such as a cyclic strain, use the step number or the time."
        )
    return places
