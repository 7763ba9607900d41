"""What new cases would give, and what measuring them would show."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of, make_trace
from ..likelihood.noise import draw_tables, noise_of
from ..likelihood.response import Moments
from ..trace.draws import Draws, length_draws, posterior_of
from ..trace.layout import OBSERVED_NAME, dataset, measured, observed_dims
from ..trace.new_cases import new_cases
from ..trace.noise import noise_draws
from .settings import as_working

# The most replicated measurements that a result carries, and the most values in a batch.
MAX_REPLICATES, BATCH = 2_000_000, 200_000


def new_outputs(
    draws: Draws,
    which: np.ndarray,
    size: int,
    settings: np.ndarray,
    design: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """H's moments for `size` new cases from each of the draws `which`, at each setting.

    They come in batches: a slice of `which`, some settings, and two arrays (draws, size, settings,
    p). Settings with other covariates share their random numbers.
    """
    working, seed = as_working(draws.study, settings), rng.integers(2**62)
    keys = np.column_stack([np.zeros(len(design)), np.nan_to_num(design)])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero(group == k) for k in range(group.max() + 1)):
        x = new_cases(draws, which, size, np.random.default_rng(seed), design[rows[0]])
        step = max(BATCH // (size * rows.size), 1)
        for some in (slice(start, start + step) for start in range(0, which.size, step)):
            mean, variance = draws.study.moments_at(np.concatenate(x[some]), working[rows])
            shape = -1, size, *mean.shape[1:]
            yield some, rows, mean.reshape(shape), variance.reshape(shape)


def discrepancy_at(
    draws: Draws, which: np.ndarray, settings: np.ndarray, beside_X: bool = False
) -> np.ndarray:
    """(draws, settings, p), or what broadcasts to that."""
    if (basis := draws.problem.discrepancy) is None:
        return np.zeros((which.size, 1, 1))
    weights = draws.globals(beside_X)["discrepancy_weights"][which]
    return np.einsum("npr,spr->snp", basis.columns(settings[:, :-1]), weights)


def new_measurements(
    draws: Draws,
    settings: np.ndarray,
    design: np.ndarray,
    noise_sd: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Of `size` new cases, (size, settings, p), with this absolute noise and without censoring.

    All settings share their random numbers, so that quantiles are smooth in them.
    """
    problem, which = draws.problem, rng.integers(len(draws.m), size=size)
    family = noise_of(problem, noise_sd**2).family
    standard = family.draw((size, 1, noise_sd.shape[1]), rng)
    y = np.empty((size, *noise_sd.shape))
    for some, rows, mean, variance in new_outputs(draws, which, 1, settings, design, rng):
        noise = noise_of(problem, noise_sd[rows] ** 2, relative=draws.relative_noise)
        y[some, rows] = noise.draw(Moments(mean[:, 0], variance[:, 0]), standard[some])
    return y + discrepancy_at(draws, which, settings)


def predictive_quantiles(
    draws: Draws,
    settings: np.ndarray,
    design: np.ndarray,
    noise_sd: np.ndarray,
    levels: Sequence[float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Of `new_measurements`: (levels, settings, p)."""
    n, seed, found = len(settings), rng.integers(2**62), []
    size = int(np.clip(MAX_REPLICATES // n, 1000, 4000))
    for rows in np.array_split(np.arange(n), -(-n * size // MAX_REPLICATES)):
        given = settings[rows], design[rows], noise_sd[rows]
        y = new_measurements(draws, *given, size, np.random.default_rng(seed))
        quantile: Any = np.quantile if np.isfinite(y).all() else np.nanquantile
        found.append(quantile(y, levels, axis=0))
    return np.concatenate(found, axis=1)


def observed_design(draws: Draws) -> np.ndarray:
    """The covariates of each row's case."""
    problem = draws.problem
    if problem.covariates is None:
        return np.empty((len(problem.observed), 0))
    return problem.covariates.design[problem.case_index]


def with_replicates(draws: Draws, rng: np.random.Generator) -> Trace:
    """The trace with a posterior predictive group: the same measurements, made on new cases.

    Keeping each X_i, as `pm.sample_posterior_predictive` does, would only return the data.
    """
    problem, idata = draws.problem, draws.idata
    n_chains, n_draws = (posterior_of(idata).sizes[dim] for dim in ("chain", "draw"))
    kept = int(np.clip(MAX_REPLICATES // (n_chains * problem.observed.size), 1, n_draws))
    which = (np.arange(n_chains)[:, None] * n_draws + np.arange(kept)).ravel()
    design = None if problem.covariates is None else problem.covariates.design
    points = draws.study.row_points(new_cases(draws, which, len(problem.case_labels), rng, design))
    shape = (which.size, *problem.observed.shape)
    at = Moments(*(v.reshape(shape) for v in draws.study.response.moments(np.concatenate(points))))
    noise_sd, lengths = noise_draws(idata, problem), length_draws(idata, problem)
    noise = noise_of(problem, noise_sd[which % len(noise_sd)] ** 2)
    if (relative := draws.globals().get("relative_noise")) is not None:
        noise = replace(noise, relative=relative[which, None])
    if lengths is not None:
        lengths = lengths[which % lengths.size]
    discrepancy = discrepancy_at(draws, which, problem.settings)
    y = draw_tables(problem, noise, at, discrepancy, lengths, rng)
    group = _predictive_group(draws, measured(problem, y.reshape(n_chains, kept, *shape[1:])))
    return make_trace(groups_of(idata) | {"posterior_predictive": group})


def _predictive_group(draws: Draws, y: np.ndarray) -> xr.Dataset:
    """With the name, dims and coordinates of the observed variable, by which ArviZ pairs them."""
    problem = draws.problem
    name = posterior_of(draws.idata).attrs.get(OBSERVED_NAME)
    if name is None:
        return dataset(problem, {"y": y}, {"y": observed_dims(problem)})
    observed = groups_of(draws.idata)["observed_data"][name]
    replicates = observed.expand_dims(chain=np.arange(y.shape[0]), draw=np.arange(y.shape[1]))
    return replicates.copy(data=y).to_dataset().assign_attrs(inference_library="pymc_inverse")
