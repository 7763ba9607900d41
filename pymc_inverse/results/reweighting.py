"""Correct an emulator's trace to the true simulator by Pareto-smoothed importance sampling."""

import numpy as np
import xarray as xr
from scipy import linalg

from .._compat import Trace, groups_of, make_trace
from ..diagnostics.weights import UnreliableWeightsError, smoothed_weights
from ..emulator.predictor.moments import covariance
from ..likelihood.sites import Table
from ..likelihood.study import Study
from ..sampling.target import Target
from ..trace.draws import Draws, evenly
from ..trace.layout import JOINT_RANK, THINNED
from ..trace.noise import has_other_observations
from .targets import Targets

MIN_POSSIBLE = 30
# The most entries of one output and experiment, whose covariance is factorised at each draw.
MAX_ENTRIES = 2000


def reweight(draws: Draws, exact: Study, n_draws: int, rng: np.random.Generator) -> Trace:
    problem, idata = draws.problem, draws.idata
    if has_other_observations(idata, problem):
        raise ValueError(
            "idata was sampled for other observations than the problem's; give Result a problem "
            "with the values that the model observed."
        )
    joint = _sampled_joint_error(draws)
    emulated, simulated = (Targets(study, draws, beside_X=True) for study in (draws.study, exact))
    cube, some = emulated.target.population.cube, evenly(len(draws.X), n_draws)
    log_ratio = np.zeros(some.size)
    for at, draw in enumerate(some):
        x, given = cube.to_unit(draws.X[draw]), emulated(draw)
        before = (
            joint_log_likelihood(given, x, len(problem.parts)) if joint else given.log_likelihood(x)
        )
        log_ratio[at] = simulated(draw).log_likelihood(x) - before
    # Draws at which the simulator is not finite have no weight, and no say in the tail's shape.
    possible, weights = np.isfinite(log_ratio), np.zeros(some.size)
    if possible.sum() < min(MIN_POSSIBLE, some.size):
        raise UnreliableWeightsError(
            f"The simulator is not finite at all but "
            f"{possible.sum()} of {some.size} draws. Raise n_draws, or pass the simulator to "
            "pmi.sample."
        )
    weights[possible], k = smoothed_weights(log_ratio[possible])
    picks = np.searchsorted(weights.cumsum(), (np.arange(some.size) + rng.random()) / some.size)
    groups = groups_of(idata)
    source = groups.get(THINNED, groups["posterior"])
    chain, draw = np.divmod(some[picks.clip(max=some.size - 1)][None], source.sizes["draw"])
    posterior = source.drop_vars(["chain", "draw"]).rename_dims(chain="old_chain", draw="old_draw")
    posterior = posterior.isel(
        old_chain=xr.DataArray(chain, dims=("chain", "draw")),
        old_draw=xr.DataArray(draw, dims=("chain", "draw")),
    ).assign_coords(chain=[0], draw=np.arange(some.size))
    posterior = posterior.assign_attrs(pareto_k=k, importance_ess=float(1 / (weights**2).sum()))
    data = {k: group for k, group in groups.items() if k in {"observed_data", "constant_data"}}
    return make_trace({"posterior": posterior, **data})


def joint_log_likelihood(given: Target, x: np.ndarray, n_experiments: int) -> float:
    """With the emulator's error integrated out, for normal noise.

    Entries a and b of one output have the covariance k(site a, site b) root_a · root_b.
    """
    data, points = given.data, given.data.points_at(x)
    gaps = data.by_output(data.observed - given.response.moments(points).mean)
    noise = data.by_output(given.noise.variance)
    value = given.noise.leftover.total()
    for experiment in range(n_experiments):
        source = given.response.source(experiment, data.n_sites)
        own = source.points(points)
        for j, kernel in enumerate(covariance(source.kernels, own, own)):
            gap = gaps[j, source.sites]
            seen = ~np.isnan(gap)
            site, root = np.nonzero(seen)[0], source.root[:, j][seen]
            cov = kernel[site[:, None], site] * (root @ root.T)
            factor = linalg.cholesky(cov + np.diag(noise[j, source.sites][seen]), lower=True)
            white = linalg.solve_triangular(factor, gap[seen], lower=True)
            value -= white @ white / 2 + np.log(np.sqrt(2 * np.pi) * factor.diagonal()).sum()
    return value


def _sampled_joint_error(draws: Draws) -> bool:
    """Whether the trace did. Raises if `joint_log_likelihood` cannot serve it."""
    study, problem = draws.study, draws.problem
    statistics = groups_of(draws.idata).get("sample_stats", xr.Dataset())
    if not study.couples_sites or statistics.attrs.get(JOINT_RANK) == 0:
        return False
    cure = "sample with emulator_error='marginal', or pass the simulator to pmi.sample"
    if problem.noise_law is not None:
        raise ValueError(
            f"reweight cannot combine joint error with {problem.noise_law.options[0]}, under which "
            f"the error cannot be integrated out; {cure}."
        )
    sites = study.sites(Table.of(problem))
    seen = ~np.isnan(sites.observed).reshape(sites.rows.size, sites.n_outputs, -1)
    size = max(seen[source.sites].sum(axis=(0, 2)).max() for source in draws.sources)
    if size > MAX_ENTRIES:
        what = "coefficients of the curves" if study.by_segment else "observations"
        raise ValueError(
            f"reweight takes joint error for up to {MAX_ENTRIES} {what} and there are {size}; "
            f"{cure}."
        )
    return True
