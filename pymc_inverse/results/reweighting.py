"""Correct an emulator's trace to the true simulator by Pareto-smoothed importance sampling."""

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of, make_trace
from ..diagnostics.weights import smoothed_weights
from ..emulator.study import Study
from ..sampling.likelihood import log_likelihood
from ..sampling.target import Target
from ..trace.draws import draws_of, evenly, log_noise_of
from ..trace.layout import THINNED


def reweight(
    idata: Trace,
    emulated: Study,
    exact: Study,
    n_draws: int,
    rng: np.random.Generator,
) -> Trace:
    problem = exact.problem
    X = draws_of(idata, problem, "X")
    some = evenly(len(X), n_draws)
    log_noise = log_noise_of(idata, problem, beside_X=True)
    old, new = Target(emulated), Target(exact)
    x = (X[some] - old.origin) / old.unit
    log_ratio = np.array(
        [
            log_likelihood(new, *draw) - log_likelihood(old, *draw)
            for draw in zip(x, log_noise[some], strict=True)
        ]
    )
    weights, k = smoothed_weights(log_ratio)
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
    observed = {name: groups[name] for name in ("observed_data",) if name in groups}
    return make_trace({"posterior": posterior, **observed})
