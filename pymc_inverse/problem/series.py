"""Read where each row was measured: in which experiment, and where along its curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_floats, frozen
from .rows import Rows

# The column that names the experiment in a table of runs.
EXPERIMENT = "experiment"
# A row may lie this share of the grid's span beyond it, as rounding leaves it.
SLACK = 1e-9


def read_along(rows: Rows) -> tuple[np.ndarray, str]:
    values = rows.numbers("along")
    if values.shape[1] != 1:
        raise ValueError(
            f"along has {values.shape[1]} columns; pass the one that the simulator's curve runs "
            "along, and the others as conditions."
        )
    return values[:, 0].copy(), rows.names("along", "")[0] if rows.has_names("along") else "along"


def read_grids(
    grid: Any, along: np.ndarray, rows: pd.Index, experiment: np.ndarray, labels: pd.Index | None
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
        places = np.unique(along[own]) if given is None else _checked(given, name)
        slack = SLACK * max(np.ptp(places), np.abs(places).max())
        for i in np.flatnonzero(own & ((along < places[0] - slack) | (along > places[-1] + slack))):
            raise ValueError(
                f"{name} runs from {places[0]:g} to {places[-1]:g}, but along has {along[i]:g} in "
                f"row {rows[i]}; extend the grid, or drop that row."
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


def _checked(grid: Any, name: str) -> np.ndarray:
    places = np.array(as_floats(grid, name)).squeeze()
    places = places.reshape(1) if places.ndim == 0 and np.ndim(grid) else places
    if places.ndim != 1 or not places.size:
        raise ValueError(
            f"{name} has the shape {np.shape(grid)}; list the places at which the simulator gives "
            "its curve, as np.linspace does."
        )
    for k in np.flatnonzero(np.diff(places) <= 0):
        raise ValueError(
            f"{name} has {places[k + 1]:g} after {places[k]:g}; it must rise. For a history that "
            "turns back, such as a cyclic strain, use the step number or the time."
        )
    return places
