"""The groups `log_prior` and `log_likelihood`, which `az.psense` and `az.loo` read.

The likelihood is each case's log p(y_i | m, C, globals), with X_i integrated out. Given X_i, it
would hold nothing of m and C: scaling it would say that the data do not inform them, and leaving a
case out by reweighting would fail. The integral can cost more than the sampling did, so it is made
when it is first read.
"""

import numpy as np
import pandas as pd
import xarray as xr

from .._compat import ON_DEMAND, TRACES_HOLD_DENSITIES, Trace, groups_of, make_trace
from ..trace.draws import Draws, own_parameters, posterior_of
from ..trace.layout import dataset
from ..trace.log_prior import log_prior
from ..trace.on_demand import on_demand
from .pointwise import pointwise_log_likelihood

# Draws times cases. Beyond this, saving a trace, which reads every group, would take minutes.
MOST_ON_DEMAND = 1_000_000


def with_densities(draws: Draws) -> Trace:
    """The trace with both groups. That of the user's own model, whose priors differ, gets none."""
    idata, problem = draws.idata, draws.problem
    if not TRACES_HOLD_DENSITIES or own_parameters(idata):
        return idata
    sizes = {dim: posterior_of(idata).sizes[dim] for dim in ("chain", "draw")}
    terms = {
        name: term.reshape(*sizes.values()) for name, term in log_prior(idata, problem).items()
    }
    groups = {"log_prior": dataset(problem, terms, dict.fromkeys(terms, ()))}
    if len(draws.m) * len(problem.case_labels) <= MOST_ON_DEMAND:
        groups["log_likelihood"] = _log_likelihood(draws, sizes)
    return make_trace(groups_of(idata) | groups)


def _log_likelihood(draws: Draws, sizes: dict[str, int]) -> xr.Dataset:
    labels = pd.Index(draws.problem.case_labels.tolist()).to_numpy()
    values = on_demand(
        lambda: pointwise_log_likelihood(draws, np.random.default_rng(0)),
        sizes | {"case": labels.size},
    )
    coords = {dim: np.arange(size) for dim, size in sizes.items()} | {"case": labels}
    return xr.Dataset({"y": values}, coords, {ON_DEMAND: 1})
