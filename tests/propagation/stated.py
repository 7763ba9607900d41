"""Results whose posterior is written down, so that answers have closed forms and need no chains."""

import numpy as np
import xarray as xr

import pymc_inverse as pmi
from pymc_inverse._compat import make_trace
from pymc_inverse.trace.layout import DIMS

N_DRAWS, N_CASES = 400, 12


def stated_result(problem, emulator, **draws):
    variables = {
        name: (("chain", "draw", *DIMS[name]), values.reshape(2, -1, *values.shape[1:]))
        for name, values in draws.items()
    }
    return pmi.Result(problem, emulator, make_trace({"posterior": xr.Dataset(variables)}))


def population(q, spread=0.1, seed=0):
    """Draws of m, C and X about a normal with unit variances and correlations of a half."""
    rng = np.random.default_rng(seed)
    m = rng.normal(0, spread, (N_DRAWS, q))
    C = np.exp(rng.normal(0, spread, (N_DRAWS, 1, 1))) * (np.eye(q) + 1) / 2
    X = rng.normal(0, 0.7, (N_CASES, q)) + rng.normal(0, 0.1, (N_DRAWS, N_CASES, q))
    return {"m": m, "C": C, "X": X}


def problem_with(q, width=50, **options):
    bounds = {f"x{k}": (-width, width) for k in range(q)}
    return pmi.InverseProblem(np.linspace(-1, 1, N_CASES), noise_sd=0.1, bounds=bounds, **options)


def total(x, d):
    return x.sum(axis=-1) + d.sum(axis=-1)


def moments_of_total(draws):
    """The mean and the sd of the inputs' sum, in each population."""
    return draws["m"].sum(axis=1), np.sqrt(draws["C"].sum(axis=(1, 2)))
