"""Let a compiled model follow an emulator as it is refitted, so that it is compiled only once."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from ..emulator.kriging import Kriging


class Live:
    """`emulators` are copies that know of it. Whatever a graph takes from them is then data."""

    def __init__(self, emulators: Sequence[Kriging]) -> None:
        self.emulators = [copy.copy(one) for one in emulators]
        self.studies: list[Any] = []
        self.arrays: list[tuple[Any, Callable[[], np.ndarray]]] = []
        for one in self.emulators:
            one.live_ = self  # type: ignore[attr-defined]

    def update(self, emulators: Sequence[Kriging]) -> None:
        """In place, since the model may hold an emulator anywhere, even in an Op of its own."""
        for own, new in zip(self.emulators, emulators, strict=True):
            _become(own, new)
        for study in self.studies:
            study.refresh()
        for variable, read in self.arrays:
            variable.set_value(np.ascontiguousarray(read()))


def _become(own: Kriging, new: Kriging) -> None:
    """Take on another's fit, as unpickling would."""
    state: Any = new.__getstate__()
    for stale in vars(own).keys() - state.keys() - {"live_"}:  # such as a cached property
        delattr(own, stale)
    own.__setstate__(state)


def live_of(emulator: Any) -> Live | None:
    return getattr(emulator, "live_", None)


def tensor_of(emulator: Kriging, read: Callable[[], np.ndarray], n_fixed: int = 0) -> Any:
    """An array that comes from the emulator. Its first `n_fixed` axes never change their length."""
    array = read()
    if (live := live_of(emulator)) is None:
        return pt.constant(array, dtype=array.dtype)
    shape = (*array.shape[:n_fixed], *[None] * (array.ndim - n_fixed))
    live.arrays.append((pytensor.shared(np.ascontiguousarray(array), shape=shape), read))
    return live.arrays[-1][0]
