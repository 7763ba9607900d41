"""The noise under which a trace was sampled, which a hand-written model need not take from the
problem. `Measurements` leaves a note in the trace's constant data that says where to find it.
"""

import re
from enum import IntEnum

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of
from ..problem import InverseProblem
from .layout import THINNED, measured

# Both take the name of the measurements' variable.
NOTE, RECORD = "pmi_{}_noise", "pmi_{}_noise_sd"


class Source(IntEnum):
    """The note's values. Stored traces hold them, so they never change."""

    PROBLEM = 0
    NOISE_SD = 1  # the model's variable of that name
    RECORD = 2


def noise_draws(idata: Trace, problem: InverseProblem, beside_X: bool = False) -> np.ndarray:
    """The noise's sd, as an array of three axes that broadcasts to (draws, n, p).

    Chains are stacked; with `beside_X`, the draws are those at which X was kept.
    """
    groups = groups_of(idata)
    name = _variable(groups, problem)
    if name is None:
        return problem.noise_sd[None]
    sampled = THINNED if beside_X and THINNED in groups else "posterior"
    fixed = [g for g in ("constant_data", "observed_data") if name in groups.get(g, ())]
    if name in groups.get(sampled, ()):
        values = groups[sampled][name].transpose("chain", "draw", ...).to_numpy()
        values = values.reshape(-1, *values.shape[2:])
    elif fixed:
        values = groups[fixed[0]][name].to_numpy()[None]
    else:
        raise ValueError(
            f"idata has no variable {name!r}, which holds the noise that it was sampled with; "
            "sample again and keep it in var_names."
        )
    shape, table = values.shape[1:], problem.observed.shape
    if len(shape) > 2 or any(
        a not in (1, b) for a, b in zip(shape[::-1], table[::-1], strict=False)
    ):
        raise ValueError(
            f"idata's {name} has the shape {shape}, which does not broadcast to the problem's "
            f"observations, {table}; pass the trace that was sampled for this problem."
        )
    return values.reshape(len(values), *(1, 1, *shape)[-2:]).astype(float)


def has_other_observations(idata: Trace, problem: InverseProblem) -> bool:
    """Whether the trace shows that its model observed other values than the problem's."""
    groups = groups_of(idata)
    names = [name for name in _noted(groups) or ["y"] if name in groups.get("observed_data", ())]
    return bool(names) and not any(_observes(groups, name, problem) for name in names)


def _variable(groups: dict[str, xr.Dataset], problem: InverseProblem) -> str | None:
    """The name of the variable that holds the noise; None if the noise is the problem's."""
    names = _noted(groups)
    if not names:
        held = ("posterior", "constant_data", "observed_data")
        present = any("noise_sd" in groups.get(group, ()) for group in held)
        return "noise_sd" if present or problem.noise_prior is not None else None
    own = names if len(names) == 1 else [name for name in names if _observes(groups, name, problem)]
    if len(own) != 1:
        raise ValueError(
            f"idata comes from a model with the measurements {names}, of which {len(own)} observe "
            "this problem's values, so its noise is unknown; pass the problem of exactly one."
        )
    note = groups.get("constant_data", xr.Dataset()).get(NOTE.format(own[0]))
    source = Source.RECORD if note is None else Source(int(note.item()))
    return {Source.NOISE_SD: "noise_sd", Source.RECORD: RECORD.format(own[0])}.get(source)


def _noted(groups: dict[str, xr.Dataset]) -> list[str]:
    """The measurements that left a note or a record."""
    variables = [str(v) for group in ("constant_data", "posterior") for v in groups.get(group, ())]
    patterns = NOTE.format("(.+)"), RECORD.format("(.+)")
    return sorted({m[1] for v in variables for p in patterns if (m := re.fullmatch(p, v))})


def _observes(groups: dict[str, xr.Dataset], name: str, problem: InverseProblem) -> bool:
    if name not in groups.get("observed_data", ()):
        return False
    seen, own = groups["observed_data"][name].to_numpy(), measured(problem, problem.observed)
    # PyMC may have rounded them to float32.
    return seen.shape == own.shape and np.allclose(seen, own, rtol=1e-6, atol=0)
