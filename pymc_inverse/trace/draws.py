"""Read draws from a trace."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of
from ..likelihood.response import Source
from ..likelihood.sites import Sites, Table, discrepancy_columns
from ..likelihood.study import Study
from ..problem import InverseProblem
from ..problem.unknowns import unknowns_of
from .layout import MISFIT, OWN_MODEL, THINNED
from .noise import noise_draws

# An entry whose draws span fewer units in their last place than this differs only by rounding.
ROUNDING_UNITS = 16
# The global unknowns that a trace may hold in other forms: see `noise_draws` and `length_draws`.
NOISE_NAMES = ("noise_sd", "noise_length")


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
    q, n_cases = len(problem.varying_names), len(problem.case_labels)
    shapes = {"m": (q,), "C": (q, q), "X": (n_cases, q), "shared": problem.shared.columns.shape}
    if 0 in shapes.get(name, ()):
        return np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], *shapes[name]))
    if name in ("m", "C") and not has_population(idata, problem):
        return _sample_moments(draws_of(idata, problem, "X"), problem)[name]
    if name not in posterior:
        raise ValueError(
            f"idata has no variable {name!r}, only {list(posterior)}; sample again and keep it."
        )
    values = posterior[name].transpose("chain", "draw", ...).to_numpy()
    if name in ("noise_sd", "relative_noise") and values.shape[2:] in ((), (1,)):  # one for all
        values = values.reshape(*values.shape[:2], 1).repeat(len(problem.output_names), axis=2)
    if name in ("shared", "effect") and values.ndim == 2:
        values = values[..., None]
    shape = shapes.get(name, values.shape[2:])
    if values.shape[2:] != shape:
        raise ValueError(
            f"idata's {name} has the shape {values.shape[2:]} where the problem needs {shape}; "
            "pass the trace that was sampled for this problem."
        )
    return np.ascontiguousarray(values.reshape(-1, *shape), dtype=float)


def has_population(idata: Trace, problem: InverseProblem) -> bool:
    """Whether the trace has the m and C of one normal population. If not, X stands in for them."""
    posterior, q = posterior_of(idata), problem.varying.size
    if not q or "X" not in posterior:
        return True
    if not {"m", "C"} <= set(posterior):
        return False
    if OWN_MODEL not in posterior.attrs:
        return True  # a mismatch is then an error
    # The user's model may mean something else by those names, or hold an input constant.
    if posterior["m"].shape[2:] != (q,) or posterior["C"].shape[2:] != (q, q):
        return False
    return _is_covariance(posterior["C"].to_numpy()[0, 0])


def _is_covariance(matrix: np.ndarray) -> bool:
    """Whether it is symmetric and positive definite."""
    variance = np.diag(matrix)
    if not (variance > 0).all():
        return False
    sd = np.sqrt(variance)
    correlation = matrix / np.outer(sd, sd)
    symmetric = np.allclose(correlation, correlation.T, atol=1e-5)
    return bool(symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-12)


def _sample_moments(X: np.ndarray, problem: InverseProblem) -> dict[str, np.ndarray]:
    gaps = X - X.mean(axis=1, keepdims=True)
    # The floor keeps C positive definite with fewer cases than inputs, or with a constant input.
    floor = 1e-6 * X.var(axis=(0, 1)) + (1e-9 * np.ptp(problem.input_box, axis=0)) ** 2
    C = gaps.mT @ gaps / max(X.shape[1] - 1, 1) + np.diag(floor)
    return {"m": X.mean(axis=1), "C": C}


def own_parameters(idata: Trace) -> list[str]:
    """Those of the user's own model, apart from the cases' own; none for any other trace."""
    posterior = posterior_of(idata)
    if OWN_MODEL in posterior.attrs:
        return json.loads(posterior.attrs[OWN_MODEL])
    if "X" not in posterior or "m" in posterior:
        return []
    n_cases = posterior["X"].shape[2]
    return [str(k) for k, v in posterior.items() if v.shape[2:3] != (n_cases,) and v.size]


def own_draws(idata: Trace) -> dict[str, np.ndarray]:
    """Of the `moving_entries` of the `own_parameters`, by which convergence is judged."""
    posterior = posterior_of(idata)
    names = [name for name in own_parameters(idata) if name in posterior]
    return moving_entries(
        {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names}
    )


def moving_entries(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each variable as (chains, draws, entries), without its constant entries.

    Those, such as the diagonal of a correlation matrix, have no R-hat. But if no continuous entry
    has moved, the chains are stuck, and all are kept.
    """
    moving, stuck = {}, True
    for name, values in draws.items():
        entries = values.reshape(*values.shape[:2], -1).astype(float)
        continuous = values.dtype.kind == "f"
        rounding = ROUNDING_UNITS * np.finfo(values.dtype).eps if continuous else 0
        constant = np.ptp(entries, axis=(0, 1)) <= rounding * np.abs(entries).max(axis=(0, 1))
        moving[name] = entries[..., ~constant]
        stuck &= not continuous or constant.all()
    return draws if stuck else moving


def global_names(problem: InverseProblem) -> list[str]:
    """The problem's global unknowns, apart from the `NOISE_NAMES`."""
    return [name for name in unknowns_of(problem) if name not in NOISE_NAMES]


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` positions, spread over `size` draws."""
    return np.linspace(0, size - 1, min(size, most)).astype(int)


def has_inputs(idata: Trace) -> bool:
    """Whether X was kept, or there is none to keep."""
    posterior = groups_of(idata).get(THINNED, posterior_of(idata))
    return "X" in posterior or ("shared" in posterior and "m" not in posterior)


def misfit_of(idata: Trace) -> float | None:
    """The misfit because of which the emulators' error was left out, if it was."""
    stats = groups_of(idata).get("sample_stats")
    return None if stats is None else stats.attrs.get(MISFIT)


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


def with_shared(x: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Append to the inputs (draws, cases, q) those of each draw that are `shared`."""
    return np.concatenate([x, np.broadcast_to(shared[:, None], (*x.shape[:2], shared.shape[1]))], 2)


@dataclass(frozen=True, eq=False)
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

    def globals(self, beside_X: bool = False) -> dict[str, np.ndarray]:
        """The draws of each of the `global_names`."""
        names = global_names(self.problem)
        return {name: draws_of(self.idata, self.problem, name, beside_X) for name in names}

    @cached_property
    def inputs(self) -> np.ndarray:
        """X with the shared inputs after it: (draws, cases, free inputs)."""
        if not self.problem.shared_names:
            return self.X
        return with_shared(self.X, draws_of(self.idata, self.problem, "shared", beside_X=True))

    @cached_property
    def shift(self) -> np.ndarray:
        """Of each case's mean by its covariates, (cases, q), at the posterior mean."""
        if (covariates := self.problem.covariates) is None:
            return np.zeros((len(self.problem.case_labels), self.problem.varying.size))
        return covariates.shift(self.globals()["effect"].mean(axis=0))

    @cached_property
    def discrepancy(self) -> np.ndarray:
        """Its posterior mean at each row, (n, p)."""
        if self.problem.discrepancy is None:
            return np.zeros(self.problem.observed.shape)
        weights = self.globals()["discrepancy_weights"].mean(axis=0)
        return np.vecdot(discrepancy_columns(self.problem), weights)

    @cached_property
    def absolute_noise(self) -> np.ndarray:
        return noise_of(self.idata, self.problem)

    @cached_property
    def relative_noise(self) -> np.ndarray:
        """(p,), at the posterior median."""
        if (law := self.problem.noise_law) is None:
            return np.zeros(len(self.problem.output_names))
        return np.median(self.globals().get("relative_noise", law.relative[None]), axis=0)

    @cached_property
    def noise_sd(self) -> np.ndarray:
        """The typical one of each measurement, (n, p)."""
        if (law := self.problem.noise_law) is None:
            return self.absolute_noise
        law = replace(law, relative=self.relative_noise)
        return self.problem.changed(
            noise_sd=np.array(self.absolute_noise), noise_law=law
        ).typical_noise

    @cached_property
    def noise_length(self) -> float | None:
        lengths = length_draws(self.idata, self.problem)
        return None if lengths is None else float(np.median(lengths))

    @cached_property
    def sites(self) -> Sites:
        """Less the mean discrepancy, and with normal noise of the typical size."""
        observed = self.problem.observed - self.discrepancy
        return self.study.sites(Table(observed, self.noise_sd, self.noise_length))

    @cached_property
    def sources(self) -> list[Source]:
        """The error of each experiment's emulator."""
        response, n_sites = self.sites.response, self.sites.rows.size
        return [response.source(e, n_sites) for e in range(len(self.study.emulators))]

    def some_inputs(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """From 1 to `size` draws of `inputs`."""
        return self.inputs[rng.choice(len(self.X), np.clip(size, 1, len(self.X)), replace=False)]

    def inputs_in(self, part: int) -> np.ndarray:
        """All the draws of `inputs` for the cases of one experiment, (draws × cases, q)."""
        cases = np.unique(self.problem.case_index[self.problem.experiment_index == part])
        return np.concatenate(self.inputs[:, cases])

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
