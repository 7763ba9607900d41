"""Argument checks whose errors name the argument, the value and the cure."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from ._tables.cells import as_floats, as_positive
from ._tables.containers import common_index, from_columns, is_labelled
from ._tables.readers import as_outputs, as_rows, as_runs, by_name

__all__ = [
    "Immutable",
    "Seed",
    "as_floats",
    "as_outputs",
    "as_positive",
    "as_rows",
    "as_runs",
    "by_name",
    "choice",
    "common_index",
    "count",
    "fraction",
    "from_columns",
    "frozen",
    "is_labelled",
    "positive_number",
]

Seed: TypeAlias = int | np.random.Generator | None


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name}={value!r} is not valid; pass one finite number greater than 0.")
    return float(value)


def fraction(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name}={value!r} is not valid; pass a number above 0 and at most 1.")
    return float(value)


def count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name}={value!r} is not valid; pass an integer of at least {minimum}.")
    return int(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name}={value!r} is not known; choose one of {listed}.")
    return value


def frozen(array: np.ndarray) -> np.ndarray:
    array.setflags(write=False)
    return array


class Immutable:
    """Attributes are validated once, in `__init__`, and cannot be changed afterwards."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__:
            kind = type(self).__name__
            raise AttributeError(f"{kind}.{name} cannot be changed; create a new {kind}.")
        super().__setattr__(name, frozen(value) if isinstance(value, np.ndarray) else value)

    def __delattr__(self, name: str) -> None:
        kind = type(self).__name__
        raise AttributeError(f"{kind}.{name} cannot be deleted; create a new {kind}.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling and copying make arrays writable again.
        for name, value in state.items():
            setattr(self, name, value)
