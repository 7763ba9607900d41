"""Read draws from a trace."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of
from ..emulator.study import Study
from ..problem import InverseProblem
from .layout import THINNED
from .noise import noise_draws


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
    if name == "noise_sd" and values.shape[2:] in ((), (1,)):  # one for all the outputs
        values = values.reshape(*values.shape[:2], 1).repeat(len(problem.output_names), axis=2)
    q, n_cases = len(problem.varying_names), len(problem.case_labels)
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


def noise_of(idata: Trace, problem: InverseProblem) -> np.ndarray:
    """The noise sd, (n, p): the stated one, or its posterior median if it was sampled."""
    return np.broadcast_to(np.median(noise_draws(idata, problem), axis=0), problem.observed.shape)


@dataclass(frozen=True)
class Draws:
    """A trace's draws, chains stacked, and what is derived from them alone."""

    study: Study
    idata: Trace

    @property
    def problem(self) -> InverseProblem:
        return self.study.problem

    @cached_property
    def m(self) -> np.ndarray:
        return draws_of(self.idata, self.problem, "m")

    @cached_property
    def C(self) -> np.ndarray:
        return draws_of(self.idata, self.problem, "C")

    @cached_property
    def X(self) -> np.ndarray:
        return draws_of(self.idata, self.problem, "X")

    @cached_property
    def noise_variance(self) -> np.ndarray:
        """(n, p); infinite where nothing was measured, which then weighs nothing."""
        noise = noise_of(self.idata, self.problem) ** 2
        return np.where(np.isnan(self.problem.observed), np.inf, noise)

    @cached_property
    def output_weight(self) -> np.ndarray:
        """(p,): what makes the outputs' variances comparable, whatever their units."""
        return (1 / self.noise_variance).mean(axis=0)

    def some_inputs(self, n_points: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of X, (S, cases, q), that give about `n_points` points over all the rows."""
        size = min(max(n_points // len(self.problem.observed), 1), len(self.X))
        return self.X[rng.choice(len(self.X), size, replace=False)]

    def natural_points(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """At most `size` posterior draws of (X_i, d_i) in natural units, in random order."""
        points = self.study.row_points(self.some_inputs(2 * size, rng))
        return self.study.space.to_natural(rng.permutation(np.concatenate(points))[:size])
