"""One campaign against the true simulator's posterior."""

import time

import numpy as np

import pymc_inverse as pmi
from examples.garonne import distance, parameters

from .suite import PROBLEMS

SAMPLING = {"chains": 2, "cores": 1, "draws": 800, "max_draws": 1600}


def judged(result, exact):
    """The distance, the share of the reference that the 90% intervals cover, and the bound."""
    draws = parameters(result.idata)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return {
        "distance": distance(draws, exact),
        "coverage": float(((exact > low) & (exact < high)).mean()),
        "runs": len(result.runs),
        "bound": result.accuracy.bound,
    }


def trial(name, seed, reference, options):
    """`reference` is the path of its draws, and `options` go to `calibrate`."""
    (make, budget), start = PROBLEMS[name], time.process_time()
    defaults = {"budget": budget, "emulator_error": "marginal", "sample_kwargs": SAMPLING}
    result = pmi.calibrate(*make(seed), random_seed=seed, progressbar=False, **defaults | options)
    return judged(result, np.load(reference)) | {"seconds": time.process_time() - start}
