"""Checks of what a `CommandSimulator` is given."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import as_outputs, is_labelled

StrPath = str | os.PathLike[str]


def name_values(argument: str, values: ArrayLike, names: tuple[str, ...]) -> dict[str, float]:
    if np.ma.is_masked(values) or _bears(values, names):
        values = as_outputs(values, names, argument)
    array = np.atleast_1d(np.asarray(values, dtype=float))
    if array.shape != (len(names),):
        raise ValueError(
            f"{argument} has shape {array.shape}, but one run takes shape {(len(names),)}: "
            f"a value for each of {list(names)}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{argument}={array.tolist()} must be finite.")
    return dict(zip(names, array.tolist(), strict=True))


def _bears(values: Any, names: tuple[str, ...]) -> bool:
    """Whether `values` has labels to be read by. A Series with unrelated ones has its order."""
    if isinstance(values, pd.Series):
        return not set(names).isdisjoint(map(str, values.index))
    return is_labelled(values)


def as_tuple(argument: str, items: Any) -> tuple[Any, ...]:
    if isinstance(items, str | bytes | os.PathLike) or not isinstance(items, Iterable):
        raise TypeError(f"{argument}={items!r} must be a list. For one item, write [{items!r}].")
    if isinstance(items, set | frozenset):
        raise TypeError(f"{argument}={items!r} is a set, which has no order. Use a list.")
    return tuple(items)


def check_names(inputs: tuple[str, ...], conditions: tuple[str, ...]) -> tuple[str, ...]:
    if not inputs:
        raise ValueError("inputs is empty. List the names of the simulator's unobserved inputs.")
    names = inputs + conditions
    for argument, group in (("inputs", inputs), ("conditions", conditions)):
        for name in group:
            if not isinstance(name, str) or not name.strip() or set(name) & set("{}\r\n"):
                raise ValueError(
                    f"{argument} has {name!r}, which cannot be written in a placeholder. "
                    "Use a non-empty string without braces or line breaks."
                )
            if names.count(name) > 1:
                raise ValueError(
                    f"{argument} has {name!r}, which is used twice. "
                    "Give each input and condition its own name."
                )
    return names


def check_command(command: Sequence[StrPath]) -> list[str]:
    if isinstance(command, str):
        raise TypeError(
            f"command={command!r} is one string, but no shell is there to split it. "
            f"Pass a list, such as {command.split()}."
        )
    items = as_tuple("command", command)
    if not items:
        raise ValueError("command is empty. List the program, then its arguments.")
    for i, item in enumerate(items):
        if not isinstance(item, str | os.PathLike):
            raise TypeError(f"command[{i}]={item!r} is not a string or a path. Write '{item}'.")
    return [os.fspath(item) for item in items]


def check_timeout(timeout: float | None) -> float | None:
    if timeout is None:
        return None
    if not isinstance(timeout, numbers.Real) or not 0 < float(timeout) < math.inf:
        raise ValueError(
            f"timeout={timeout!r} must be a positive number of seconds, or None for no limit."
        )
    return float(timeout)


def check_env(env: Mapping[str, str] | None) -> dict[str, str]:
    checked = {}
    for name, value in dict(env or {}).items():
        if not isinstance(value, str | os.PathLike):
            raise TypeError(f"env[{name!r}]={value!r} is not a string. Write '{value}'.")
        checked[name] = os.fspath(value)
    return checked
