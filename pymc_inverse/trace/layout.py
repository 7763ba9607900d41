"""The layout of a trace: its variables and their dimensions."""

from collections.abc import Callable, Container, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..problem import InverseProblem
from ..problem.scales import column_to_natural, natural_summaries
from ..problem.unknowns import KINDS

# The group that holds X, with the matching draws of the rest, when X is thinned.
THINNED = "posterior_thinned"
# Attributes of `sample_stats`, if joint error was reduced.
JOINT_RANK, JOINT_LEFT_OUT = "joint_rank", "joint_left_out"
# The mean square of the gaps in their sds, if it had the emulators' error left out altogether.
MISFIT = "means_only_misfit"
# Attributes of the posterior, if a campaign sampled the user's own model: its parameters, and the
# name of its `Measurements`.
OWN_MODEL, OBSERVED_NAME = "own_model", "observed_name"

DIMS = {
    "m": ("input",),
    "C": ("input", "input_bis"),
    "sd": ("input",),
    "corr": ("input", "input_bis"),
    "X": ("case", "input"),
    "shared_natural": ("shared_input",),
    "median_natural": ("input",),
    "mean_natural": ("input",),
    "sd_natural": ("input",),
    "X_natural": ("case", "input"),
    **{name: kind.dims for name, kind in KINDS.items()},
}


def coords_of(problem: InverseProblem, dims: Container[Any] | None = None) -> dict[str, list]:
    """The labels along each dimension, or along those of `dims`."""
    labels: dict[str, Callable[[], Iterable]] = {
        "input": lambda: problem.varying_names,
        "input_bis": lambda: problem.varying_names,
        "output": lambda: problem.output_names,
        "observation": problem.observation_labels.tolist,
        "case": problem.case_labels.tolist,
    }
    if problem.shared_names:
        labels["shared_input"] = lambda: problem.shared_names
    if (covariates := problem.covariates) is not None:
        labels["covariate"] = lambda: covariates.labels
    if (discrepancy := problem.discrepancy) is not None:
        labels["function"] = lambda: range(discrepancy.size)
    if observed_dims(problem) == ("measurement",):
        labels["measurement"] = lambda: (
            f"{problem.output_names[j]}[{problem.observation_labels[i]}]"
            for i, j in np.argwhere(~np.isnan(problem.observed))
        )
    return {dim: list(make()) for dim, make in labels.items() if dims is None or dim in dims}


def observed_dims(problem: InverseProblem) -> tuple[str, ...]:
    """y is a table if it is complete, and otherwise the list of what was measured."""
    return ("measurement",) if np.isnan(problem.observed).any() else ("observation", "output")


def measured(problem: InverseProblem, table: Any) -> Any:
    """Lay a table (..., n, p) out as y."""
    if not np.isnan(problem.observed).any():
        return table
    rows, columns = np.nonzero(~np.isnan(problem.observed))
    return table[..., rows, columns]


def derived(
    problem: InverseProblem, given: Mapping[str, Any], xp: ModuleType = np
) -> dict[str, Any]:
    """What is reported beside the `given` m, C, X and shared inputs, in NumPy or PyTensor."""
    values, shared = {}, tuple(problem.scales[k] for k in problem.shared.columns)
    if problem.varying.size:
        sd = xp.sqrt(xp.diagonal(given["C"], axis1=-2, axis2=-1))
        values = {"sd": sd, "corr": given["C"] / (sd[..., :, None] * sd[..., None, :])}
    if set(problem.varying_scales) - {"linear"}:
        values |= natural_summaries(given["m"], sd, problem.varying_scales, xp)
    for name, scales in (("X", problem.varying_scales), ("shared", shared)):
        if name in given and set(scales) - {"linear"}:
            columns = [column_to_natural(given[name][..., k], s, xp) for k, s in enumerate(scales)]
            values[f"{name}_natural"] = xp.stack(columns, axis=-1)
    return values


def dataset(
    problem: InverseProblem, arrays: dict[str, np.ndarray], dims: dict[str, tuple[str, ...]]
) -> xr.Dataset:
    """Label arrays whose axes are those in `dims`, after chain and draw if they have two more."""
    variables = {
        name: (("chain", "draw")[: array.ndim - len(dims[name])] + dims[name], array)
        for name, array in arrays.items()
        if array.size  # without varying inputs there is no m, C or X
    }
    data = xr.Dataset(variables, attrs={"inference_library": "pymc_inverse"})
    coords = coords_of(problem, data.sizes)
    return data.assign_coords(
        {
            dim: pd.Index(coords.get(str(dim), range(size))).to_numpy()
            for dim, size in data.sizes.items()
        }
    )
