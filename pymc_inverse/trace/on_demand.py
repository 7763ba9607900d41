"""An array in a trace that is computed when it is first read, as one in a file is loaded."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing


class _OnDemand(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...]) -> None:
        self.compute, self.shape, self.dtype = compute, shape, np.dtype(float)

    @cached_property
    def values(self) -> np.ndarray:
        return self.compute().reshape(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        return np.array(self.values[key])

    def __deepcopy__(self, memo: dict[int, Any]) -> "_OnDemand":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """As its numbers, so that a pickled trace needs neither the simulator nor this package."""
        return np.array, (self.values,)


def on_demand(compute: Callable[[], np.ndarray], sizes: dict[str, int]) -> xr.Variable:
    """By xarray's protocol for lazy backends, with the wrappers that `open_dataset` adds."""
    lazy: Any = indexing.LazilyIndexedArray(_OnDemand(compute, tuple(sizes.values())))
    return xr.Variable(tuple(sizes), indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy)))
