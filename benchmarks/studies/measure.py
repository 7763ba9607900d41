"""What the studies measure."""

import time

import numpy as np
from scipy.stats import wasserstein_distance

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess

# Those that a trace has, of which the positive ones are compared on a log scale.
NAMES = ("m", "sd", "shared", "effect")


def columns(idata, names=NAMES):
    """(quantity, chain, draw)."""
    posterior = idata.posterior
    arrays = [posterior[name].to_numpy() for name in names if name in posterior]
    return np.concatenate([a.reshape(*a.shape[:2], -1) for a in arrays], axis=-1).transpose(2, 0, 1)


def parameters(idata):
    """Draws of m, log sd, and any shared inputs and effects: (draws, quantities)."""
    parts = [columns(idata, [name]) for name in NAMES if name in idata.posterior]
    parts[1] = np.log(parts[1])
    return np.concatenate(parts).reshape(sum(map(len, parts)), -1).T


def distance(draws, reference):
    pairs = zip(draws.T, reference.T, strict=True)
    return float(np.mean([wasserstein_distance(a, b) / b.std() for a, b in pairs]))


def least_ess(idata):
    return min(map(bulk_ess, columns(idata)))


def seconds_of(call):
    """Its result, and the processor time that it took."""
    start = time.process_time()
    return call(), time.process_time() - start


def calibrated(problem, simulator, budget, seed):
    options = {"random_seed": seed, "progressbar": False, "sample_kwargs": {"cores": 1}}
    result, seconds = seconds_of(
        lambda: pmi.calibrate(problem, simulator, budget=budget, **options)
    )
    found = {"converged": result.convergence.converged, "estimate": result.accuracy.distance}
    return result, found | {"seconds": seconds}
