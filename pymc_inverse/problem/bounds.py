"""The box, scales and whole-number columns of the inputs and conditions, from what is stated."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._tables.cells import as_floats
from .._tables.containers import labels_of, standard
from .._tables.headers import find
from .scales import Scale, parse_scale, support
from .space import Space

Interval = tuple[float, float]
# How the two ends of an interval may be labelled.
ENDS = (("low", "high"), ("lower", "upper"), ("min", "max"), ("lo", "hi"))


def read_bounds(bounds: Any) -> dict[str, Interval]:
    """Each input's interval, in the order of x."""
    stated = entries_of(bounds, "bounds")
    if not stated:
        raise ValueError(f"bounds={bounds!r} is not valid; pass {{name: (low, high), ...}}.")
    box = {name: _interval(limits, f"bounds[{name!r}]") for name, limits in stated.items()}
    if all(low == high for low, high in box.values()):
        raise ValueError(f"bounds={bounds!r} fixes every input; give one a range, low < high.")
    return box


def read_space(
    inputs: dict[str, Interval],
    conditions: dict[str, np.ndarray],
    condition_bounds: Any,
    scales: Any,
    whole_numbers: Any,
) -> Space:
    """`conditions` holds each one's observed values; the rest is as the user gave it."""
    stated = _subset(condition_bounds, list(conditions), "condition_bounds")
    box = inputs | {k: _condition_interval(k, v, stated.get(k)) for k, v in conditions.items()}
    defaults = dict.fromkeys(inputs, "linear")
    defaults |= {name: _condition_scale(column, box[name]) for name, column in conditions.items()}
    chosen = defaults | _subset(scales, list(box), "scales")
    whole = _whole(whole_numbers, conditions, box)
    lower, upper = np.array(list(box.values())).T.copy()
    return Space(
        lower,
        upper,
        tuple(_scale(name, chosen[name], box[name]) for name in box),
        tuple(k for k, name in enumerate(box) if name in whole),
    )


def entries_of(value: Any, name: str) -> dict[str, Any] | None:
    """A labelled value by its labels, or None. A table's may run across it or down its side."""
    read = standard(value, name)
    if isinstance(read, pd.DataFrame) and (ends := _ends(read.columns)):
        rest = [k for k in range(read.shape[1]) if k not in ends]
        names = (
            read.iloc[:, rest[0]] if read.index.inferred_type != "string" and rest else read.index
        )
        read = pd.DataFrame(read.iloc[:, ends].to_numpy().T, columns=names)
    elif isinstance(read, pd.DataFrame) and labels_of(read) is None:
        read = read.T
    if (labels := labels_of(read)) is None:
        return None
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} is labelled {labels}; use each name once.")
    return {str(key): entry for key, entry in read.items()}


def _ends(labels: Iterable) -> list[int] | None:
    """The positions of the low and the high end, if `labels` name them."""
    for pair in ENDS:
        if len(found := find([str(label) for label in labels], pair, "bounds")) == 2:
            return [found[end] for end in pair]
    return None


def _interval(limits: Any, name: str) -> Interval:
    read = standard(limits, name)
    if labels_of(read) and (ends := _ends(read.keys())):
        values = [value for _, value in read.items()]
        limits = tuple(values[k] for k in ends)
    pair = as_floats(limits, name)
    if pair.shape != (2,) or pair[0] > pair[1]:
        raise ValueError(
            f"{name}={limits!r} is not valid; pass (low, high) with low < high, or equal to fix it."
        )
    return pair[0], pair[1]


def _subset(given: Any, names: Sequence[str], name: str) -> dict[str, Any]:
    stated = {} if given is None else entries_of(given, name)
    if stated is None or len(found := find(list(stated), names, name)) < len(stated):
        raise ValueError(
            f"{name}={given!r} is not valid; pass a dict with keys among {tuple(names)}."
        )
    values = list(stated.values())
    return {key: values[place] for key, place in found.items()}


def _condition_interval(name: str, column: np.ndarray, stated: Any) -> Interval:
    low, high = column.min(), column.max()
    if stated is None:
        return low, high
    label = f"condition_bounds[{name!r}]"
    least, most = _interval(stated, label)
    if low < least or high > most:
        raise ValueError(
            f"{label}={stated!r} leaves out observed conditions; widen it to cover ({low}, {high})."
        )
    return least, most


def _condition_scale(column: np.ndarray, box: Interval) -> str:
    """Responses usually bend most where such a condition is low, and most observations are."""
    low, high = box
    if low <= 0 or np.ptp(column) < 9 * column.min():
        return "linear"
    # Take the scale on which the median lies nearer the middle.
    position = np.median(column)
    linear, log = (position - low) / (high - low), np.log(position / low) / np.log(high / low)
    return "log" if abs(log - 0.5) < abs(linear - 0.5) - 0.1 else "linear"


def _scale(name: str, stated: Any, interval: Interval) -> Scale:
    scale, (low, high) = parse_scale(stated, f"scales[{name!r}]"), interval
    least, most = support(scale)
    if low <= least or high >= most:
        raise ValueError(
            f"bounds[{name!r}]=({low}, {high}) does not suit the scale {scale!r}; keep the "
            f"bounds strictly between {least} and {most}."
        )
    return scale


def _whole(given: Any, conditions: dict[str, np.ndarray], box: dict[str, Interval]) -> set[str]:
    if given is None:
        return {k for k, v in conditions.items() if not (np.append(v, box[k]) % 1).any()}
    listed = [given] if isinstance(given, str) else given
    if isinstance(listed, Mapping) or not isinstance(listed, Iterable):
        listed = [None]
    labels = [str(label) for label in listed]
    if len(found := find(labels, list(conditions), "whole_numbers")) < len(labels):
        raise ValueError(
            f"whole_numbers={given!r} is not valid; list conditions among {list(conditions)}, or "
            "pass [] for none. An input cannot be one, as its population is normal."
        )
    for name in found:
        for value in conditions[name][conditions[name] % 1 != 0]:
            raise ValueError(
                f"whole_numbers lists {name!r}, which has the value {value} in conditions; round "
                "the column, or leave it out of whole_numbers."
            )
    return set(found)
