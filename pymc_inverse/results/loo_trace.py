"""A trace laid out for ArviZ's predictive checks, which pair its groups value by value.

ArviZ weights draw s of a replicate by 1 / exp(its log-likelihood), to remove that value from the
posterior (importance sampling, as in `az.loo`). Here a replicate belongs to a new case, so the
whole case must be removed: each measurement carries its case's log p(y_i | draw s), with X_i
integrated out. The weighted replicates then follow p(y_ij | the other cases).
"""

import warnings

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of, make_trace
from ..problem import InverseProblem
from ..trace.draws import Draws, evenly, has_population, posterior_of
from .pointwise import pointwise_log_likelihood
from .predictive import MAX_REPLICATES, with_replicates

# The most values in a group, 160 MB; beyond that the draws are thinned.
MAX_VALUES = 20_000_000
# How often a new case is drawn while the simulator is not finite for it. If that is so for half
# the population, one case in a billion is left.
MAX_TRIES = 30
DIMS = ("chain", "draw", "measurement")


def loo_trace(draws: Draws, outputs: list[str], rng: np.random.Generator) -> Trace:
    """Of the measured values of these `outputs`, row by row."""
    problem = draws.problem
    rows, columns = np.nonzero(~np.isnan(problem.observed))
    cases = problem.case_index[rows]
    chosen = np.isin(np.array(problem.output_names)[columns], outputs)
    coords = _coordinates(problem, rows[chosen], columns[chosen])

    sizes = posterior_of(draws.idata).sizes
    most_draws = max(MAX_VALUES // (sizes["chain"] * rows.size), 1)
    draws = _at(draws, evenly(sizes["draw"], most_draws))
    posterior = posterior_of(draws.idata)
    draw_coords = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}

    observed = problem.observed[rows, columns][chosen]
    replicates = _finite_replicates(draws, cases, rng)[..., chosen]
    groups = {
        "posterior": posterior,
        "observed_data": xr.Dataset({"y": ("measurement", observed)}, coords),
        "posterior_predictive": xr.Dataset({"y": (DIMS, replicates)}, draw_coords | coords),
    }
    if not has_population(draws.idata, problem):
        warnings.warn(
            "The model has no normal population with the variables m and C, so no case can be "
            "left out and this trace has no log_likelihood. ArviZ's plot_ppc functions work on "
            "it. For its loo functions, name a normal population's mean m and covariance C, or use "
            "pm.compute_log_likelihood and pm.sample_posterior_predictive with your model.",
            stacklevel=3,
        )
        return make_trace(groups)

    by_case = pointwise_log_likelihood(draws, rng).reshape(*replicates.shape[:2], -1)
    group = xr.Dataset({"y": (DIMS, by_case[..., cases[chosen]])}, draw_coords | coords)
    if np.bincount(cases).max() > 1:
        # Summing y would count a case once for each of its values. With a second variable, az.loo
        # asks which one is meant.
        group = group.assign(cases=(("chain", "draw", "case"), by_case))
        group = group.assign_coords(case=problem.case_labels.to_numpy())
    return make_trace(groups | {"log_likelihood": group})


def _coordinates(problem: InverseProblem, rows: np.ndarray, columns: np.ndarray) -> dict:
    """The labels that a released trace gives its measurements when some are missing."""
    labels = [
        f"{problem.output_names[column]}[{row}]"
        for row, column in zip(problem.observation_labels[rows], columns, strict=True)
    ]
    return {"measurement": labels}


def _at(draws: Draws, positions: np.ndarray | slice) -> Draws:
    """At some draws of each chain."""
    posterior = posterior_of(draws.idata).isel(draw=positions)
    return Draws(draws.study, make_trace(groups_of(draws.idata) | {"posterior": posterior}))


def _finite_replicates(draws: Draws, cases: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(chains, draws, measurements). A new case with impossible inputs is drawn again, whole."""
    values = _replicates(draws, rng)
    for _ in range(MAX_TRIES):
        chain, draw, measurement = np.nonzero(~np.isfinite(values))
        if not chain.size:
            break
        impossible = np.zeros((*values.shape[:2], cases.max() + 1), dtype=bool)
        impossible[chain, draw, cases[measurement]] = True
        values = np.where(impossible[..., cases], _replicates(draws, rng), values)
    return values


def _replicates(draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """One for every draw, where `with_replicates` stops at its limit."""
    sizes = posterior_of(draws.idata).sizes
    step = max(MAX_REPLICATES // (sizes["chain"] * draws.problem.observed.size), 1)
    batches = []
    for start in range(0, sizes["draw"], step):
        trace = with_replicates(_at(draws, slice(start, start + step)), rng)
        (values,) = groups_of(trace)["posterior_predictive"].values()
        batches.append(values.to_numpy().reshape(*values.shape[:2], -1))
    return np.concatenate(batches, axis=1)
