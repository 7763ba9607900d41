"""Read draws from a trace."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of
from ..emulator.sites import Sites, Source, sources_of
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


def length_draws(
    idata: Trace, problem: InverseProblem, beside_X: bool = False
) -> np.ndarray | None:
    """Of the noise's length: one for each draw, or one in all if it is known; None without one."""
    if problem.noise_length is None:
        return None
    if problem.noise_length_prior is None:
        return np.array([problem.noise_length])
    return draws_of(idata, problem, "noise_length", beside_X)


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
    def noise_sd(self) -> np.ndarray:
        return noise_of(self.idata, self.problem)

    @cached_property
    def noise_length(self) -> float | None:
        lengths = length_draws(self.idata, self.problem)
        return None if lengths is None else float(np.median(lengths))

    @cached_property
    def sites(self) -> Sites:
        """At the posterior median of the noise."""
        return self.study.sites(self.problem.observed, self.noise_sd, self.noise_length)

    @cached_property
    def sources(self) -> list[Source]:
        return sources_of(self.sites.response, self.sites.rows.size)

    def some_inputs(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """From 1 to `size` draws of X: (S, cases, q)."""
        return self.X[rng.choice(len(self.X), np.clip(size, 1, len(self.X)), replace=False)]

    def site_points(self, X: np.ndarray, which: Any = slice(None)) -> np.ndarray:
        """Pair the cases' inputs (..., cases, q) with `which` sites: (..., sites, columns)."""
        sites = self.study.sites
        case = self.problem.case_index[sites.rows[which]]
        return self.study.points(X[..., case, :], sites.conditions[which])

    def natural_points(
        self, size: int, rng: np.random.Generator, part: int | None = None
    ) -> np.ndarray:
        """At most `size` posterior draws of (X_i, d_i), in natural units and in random order.

        They are those of all experiments, or of the one at the position `part`.
        """
        experiment = self.problem.experiment_index[self.study.sites.rows]
        which = np.flatnonzero(experiment >= 0 if part is None else experiment == part)
        points = self.site_points(self.some_inputs(2 * size // which.size, rng), which)
        return self.study.natural(rng.permutation(np.concatenate(points))[:size])
