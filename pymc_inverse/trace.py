"""The layout of a trace: its variables, their dimensions, and how to read draws from it."""

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ._compat import Trace, groups_of
from .problem import InverseProblem
from .scales import column_to_natural, natural_summaries

# The group that holds X, with the matching draws of the rest, when X is thinned.
THINNED = "posterior_thinned"

DIMS = {
    "m": ("input",),
    "C": ("input", "input_bis"),
    "sd": ("input",),
    "corr": ("input", "input_bis"),
    "X": ("case", "input"),
    "noise_sd": ("output",),
    "median_natural": ("input",),
    "mean_natural": ("input",),
    "sd_natural": ("input",),
    "X_natural": ("case", "input"),
}


def coords_of(problem: InverseProblem) -> dict[str, list]:
    coords = {
        "input": list(problem.input_names),
        "input_bis": list(problem.input_names),
        "output": list(problem.output_names),
        "observation": problem.observation_labels.tolist(),
        "case": problem.case_labels.tolist(),
    }
    if observed_dims(problem) == ("measurement",):
        coords["measurement"] = [
            f"{problem.output_names[j]}[{problem.observation_labels[i]}]"
            for i, j in np.argwhere(~np.isnan(problem.observed))
        ]
    return coords


def observed_dims(problem: InverseProblem) -> tuple[str, ...]:
    """y is a table if it is complete, and otherwise the list of what was measured."""
    return ("measurement",) if np.isnan(problem.observed).any() else ("observation", "output")


def measured(problem: InverseProblem, table: Any) -> Any:
    """Lay a table (..., n, p) out as y."""
    if not np.isnan(problem.observed).any():
        return table
    rows, columns = np.nonzero(~np.isnan(problem.observed))
    return table[..., rows, columns]


def derived(problem: InverseProblem, m: Any, C: Any, X: Any, xp: ModuleType = np) -> dict[str, Any]:
    """The quantities reported beside m, C and X (which may be None), in NumPy or PyTensor."""
    sd = xp.sqrt(xp.diagonal(C, axis1=-2, axis2=-1))
    values = {"sd": sd, "corr": C / (sd[..., :, None] * sd[..., None, :])}
    if set(problem.input_scales) != {"linear"}:
        values |= natural_summaries(m, sd, problem.input_scales, xp)
        if X is not None:
            columns = [
                column_to_natural(X[..., k], s, xp) for k, s in enumerate(problem.input_scales)
            ]
            values["X_natural"] = xp.stack(columns, axis=-1)
    return values


def dataset(
    problem: InverseProblem, arrays: dict[str, np.ndarray], dims: dict[str, tuple[str, ...]]
) -> xr.Dataset:
    """Label arrays whose axes are those in `dims`, after chain and draw if they have two more."""
    variables = {
        name: (("chain", "draw")[: array.ndim - len(dims[name])] + dims[name], array)
        for name, array in arrays.items()
    }
    data = xr.Dataset(variables, attrs={"inference_library": "pymc_inverse"})
    coords = coords_of(problem)
    return data.assign_coords(
        {
            dim: pd.Index(coords.get(str(dim), range(size))).to_numpy()
            for dim, size in data.sizes.items()
        }
    )


def posterior_of(idata: Trace) -> xr.Dataset:
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError(f"idata has the groups {list(groups)}; pass a trace with a posterior.")
    return groups["posterior"]


def draws_of(
    idata: Trace, problem: InverseProblem, name: str, beside_X: bool = False
) -> np.ndarray:
    """One variable's draws, chains stacked; with `beside_X`, only those at which X was kept."""
    if name == "sd":  # a hand-written model need not report it
        return np.sqrt(np.einsum("skk->sk", draws_of(idata, problem, "C", beside_X)))
    posterior = posterior_of(idata)
    if beside_X or name == "X":
        posterior = groups_of(idata).get(THINNED, posterior)
    if name not in posterior:
        raise ValueError(
            f"idata has no variable {name!r}, only {list(posterior)}; sample again and keep it."
        )
    values = posterior[name].transpose("chain", "draw", ...).to_numpy()
    q, n_cases = len(problem.input_names), len(problem.case_labels)
    shape = {"m": (q,), "C": (q, q), "X": (n_cases, q)}.get(name, values.shape[2:])
    if values.shape[2:] != shape:
        raise ValueError(
            f"idata's {name} has the shape {values.shape[2:]} where the problem needs {shape}; "
            "pass the trace that was sampled for this problem."
        )
    return np.ascontiguousarray(values.reshape(-1, *shape), dtype=float)


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` positions, spread over `size` draws."""
    return np.linspace(0, size - 1, min(size, most)).astype(int)


def has_inputs(idata: Trace) -> bool:
    return "X" in groups_of(idata).get(THINNED, posterior_of(idata))


def log_noise_of(idata: Trace, problem: InverseProblem, beside_X: bool = False) -> np.ndarray:
    """The log of each draw's noise sd over the problem's, (draws, p); 0 if the noise is known."""
    if problem.noise_prior is None:
        return np.zeros((len(draws_of(idata, problem, "m", beside_X)), len(problem.output_names)))
    return np.log(draws_of(idata, problem, "noise_sd", beside_X) / problem.noise_prior.median)


def noise_of(idata: Trace, problem: InverseProblem) -> np.ndarray:
    """The noise sd, (n, p): the stated one, or its posterior median if it was sampled."""
    if "noise_sd" not in posterior_of(idata):
        return problem.noise_sd
    median = np.median(draws_of(idata, problem, "noise_sd"), axis=0)
    return np.broadcast_to(median, problem.observed.shape)
