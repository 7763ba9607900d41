"""Every difference between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import arviz as az
import xarray as xr

ARVIZ_1 = int(az.__version__.split(".")[0]) >= 1

# `arviz.InferenceData` with ArviZ 0.x and `xarray.DataTree` with ArviZ 1.x.
Trace: TypeAlias = Any


def make_trace(groups: Mapping[str, xr.Dataset]) -> Trace:
    return xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)


def groups_of(trace: Trace) -> dict[str, xr.Dataset]:
    if isinstance(trace, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in trace.children.items()}
    if not hasattr(trace, "groups") or not hasattr(trace, "posterior"):
        raise TypeError(
            f"idata is a {type(trace).__name__}; pass the trace returned by pm.sample or "
            "pmi.sample, or result.idata."
        )
    return {name: trace[name] for name in trace.groups()}


def write_trace(trace: Trace, path: Path) -> None:
    xr.DataTree.from_dict(groups_of(trace)).to_netcdf(path, engine="h5netcdf")


def read_trace(path: Path) -> Trace:
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return make_trace(groups_of(tree.load()))
