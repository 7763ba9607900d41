"""Correct an emulator's trace to the true simulator by Pareto-smoothed importance sampling."""

import numpy as np
import xarray as xr

from .._compat import Trace, groups_of, make_trace, pareto_smooth
from ..problem import InverseProblem
from ..response import Response
from ..sampling.likelihood import log_likelihood
from ..sampling.target import Target
from ..trace import THINNED, draws_of, evenly, log_noise_of

MAX_PARETO_K = 0.7


class UnreliableWeightsError(RuntimeError):
    """The emulator's posterior is too far from the simulator's for reweighting to be trusted."""


def reweight(
    idata: Trace,
    problem: InverseProblem,
    emulated: Response,
    exact: Response,
    joint: bool,
    n_draws: int,
    rng: np.random.Generator,
) -> Trace:
    X = draws_of(idata, problem, "X")
    some = evenly(len(X), n_draws)
    log_noise = log_noise_of(idata, problem, beside_X=True)
    old, new = Target(problem, emulated, joint), Target(problem, exact, False)
    x = (X[some] - old.origin) / old.unit
    log_ratio = np.array(
        [
            log_likelihood(new, *draw) - log_likelihood(old, *draw)
            for draw in zip(x, log_noise[some], strict=True)
        ]
    )
    # Weights this even have no tail to fit, and need no smoothing.
    even = np.ptp(log_ratio) < 0.5
    log_weights, k = (log_ratio, 0.0) if even else pareto_smooth(log_ratio)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    if not k <= min(MAX_PARETO_K, 1 - 1 / np.log10(some.size)):
        raise UnreliableWeightsError(
            f"The importance weights have a Pareto k-hat of {k:.2f}, so a few draws would decide "
            "the answer. Add runs to the emulator, or pass the simulator to pmi.sample."
        )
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
