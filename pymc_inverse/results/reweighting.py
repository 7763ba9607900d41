"""Correct an emulator's trace to the true simulator by Pareto-smoothed importance sampling."""

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of, make_trace
from ..diagnostics.weights import UnreliableWeightsError, smoothed_weights
from ..emulator.response import MISS
from ..emulator.study import MAX_DENSE_ROWS, Study
from ..sampling.likelihood.exact import log_likelihood
from ..trace.draws import Draws, evenly
from ..trace.layout import JOINT_RANK, THINNED
from ..trace.noise import has_other_observations
from .targets import Targets

MIN_POSSIBLE = 30


def reweight(draws: Draws, exact: Study, n_draws: int, rng: np.random.Generator) -> Trace:
    problem, idata = draws.problem, draws.idata
    if has_other_observations(idata, problem):
        raise ValueError(
            "idata was sampled for other observations than the problem's; give Result a problem "
            "with the values that the model observed."
        )
    sides = [Targets(study, draws, beside_X=True) for study in (draws.study, exact)]
    old = sides[0].target
    stats = groups_of(idata).get("sample_stats", xr.Dataset())
    if old.joint and not old.dense and stats.attrs.get(JOINT_RANK) != 0:
        raise ValueError(
            "reweight cannot take joint error that was sampled as weights, as with curves or "
            "shared inputs; sample with emulator_error='marginal', or pass the simulator to "
            "pmi.sample."
        )
    if old.dense and len(problem.observed) > MAX_DENSE_ROWS:
        raise ValueError(
            f"reweight takes joint error for up to {MAX_DENSE_ROWS} observations and there are "
            f"{len(problem.observed)}; pass the simulator to pmi.sample instead."
        )
    some = evenly(len(draws.X), n_draws)
    log_ratio = np.zeros(some.size)
    for at, s in enumerate(some):
        x = (draws.X[s] - old.origin) / old.unit
        before, after = (log_likelihood(side(s), x, side.log_noise) for side in sides)
        log_ratio[at] = after - before
    # Draws at which the simulator is not finite have no weight, and no say in the tail's shape.
    possible, weights = log_ratio > -(MISS**2) / 4, np.zeros(some.size)
    if possible.sum() < min(MIN_POSSIBLE, some.size):
        raise UnreliableWeightsError(
            f"The simulator is not finite, or far from the observations, at all but "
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
