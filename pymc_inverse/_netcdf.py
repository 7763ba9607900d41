"""Restate what xarray can hold and a netCDF file cannot, such as dates as Python objects."""

import datetime
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def storable(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The same numbers. Labels and attributes with no netCDF type become text."""
    names = _without_slashes(
        n for group in groups.values() for n in (*group.variables, *group.dims)
    )

    def restated(variable: xr.Variable) -> xr.Variable:
        dims = [names[dim] for dim in variable.dims]
        return xr.Variable(dims, _values(variable.to_numpy()), _attributes(variable.attrs))

    return {
        title: xr.Dataset(
            {names[name]: restated(data.variable) for name, data in group.data_vars.items()},
            {names[name]: restated(data.variable) for name, data in group.coords.items()},
            _attributes(group.attrs),
        )
        for title, group in groups.items()
    }


def _without_slashes(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """A distinct name for each. In a file, a slash separates groups."""
    given = list(dict.fromkeys(names))
    new: dict[Hashable, str] = {}
    for name in given:
        text = str(name).replace("/", "_")
        while text != name and (text in given or text in new.values()):
            text += "_"
        new[name] = text
    return new


def _values(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values
    entries = list(values.flat)
    if all(isinstance(entry, Real) for entry in entries):
        numbers = np.array(entries)
        if numbers.dtype != object:  # as for integers beyond 64 bits
            return numbers.reshape(values.shape)
    if all(_is_local_date(entry) for entry in entries):
        with suppress(ValueError):  # beyond the years that pandas can hold
            return pd.DatetimeIndex(entries).as_unit("ns").to_numpy().reshape(values.shape)
    return np.array([str(entry) for entry in entries], dtype=object).reshape(values.shape)


def _is_local_date(entry: Any) -> bool:
    """One with a time zone is kept as text, which keeps the zone."""
    return isinstance(entry, datetime.date) and getattr(entry, "tzinfo", None) is None


def _attributes(attributes: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    def is_storable(value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.ndim <= 1 and value.dtype.kind in "iuf"
        return isinstance(value, str | int | float | np.number) and not isinstance(value, bool)

    return {str(key): v if is_storable(v) else str(v) for key, v in attributes.items()}
