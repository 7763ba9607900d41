"""Simulated curves of 100 and of 10,000 points: the time a draw, and the memory."""

import resource
from functools import partial

import numpy as np

import pymc_inverse as pmi

from ..common import print_table, run_jobs
from ..sampler import figure
from .measure import calibrated, seconds_of

N_CASES, BUDGET = 30, 30


def setting(size, seed):
    """A damped vibration. The noise is the same for each point, so a longer curve says more."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 4, size)

    def simulator(x, d):
        return x[..., :1] * np.exp(-x[..., 1:2] * grid) * np.cos(x[..., 2:] * grid)

    curves = simulator(rng.normal([1, 0.5, 2], [0.1, 0.06, 0.1], (N_CASES, 3)), None)
    problem = pmi.InverseProblem(
        rng.normal(curves, 0.05).ravel(),
        groups=np.arange(N_CASES).repeat(size),
        along=np.tile(grid, N_CASES),
        noise_sd=0.05,
        bounds={"size": (0.5, 1.5), "damping": (0.2, 0.8), "frequency": (1.4, 2.6)},
        prior=pmi.NIWPrior.from_expert([1, 0.5, 2], [0.1, 0.1, 0.1]),
    )
    return problem, simulator


def _measure(seed):
    found = []
    for size in (100, 100, 10_000):  # the first loads the compiled code
        problem, simulator = setting(size, seed)
        result, own = calibrated(problem, simulator, BUDGET, seed)
        times = []
        for draws in (500, 2500):  # their difference leaves out setting up and tuning
            options = {"draws": draws, "max_draws": draws, "cores": 1, "progressbar": False}
            sample = partial(pmi.sample, problem, result.emulator, random_seed=seed, **options)
            times.append(seconds_of(sample)[1])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        found.append(own | {"draw": (times[1] - times[0]) / 8000, "megabytes": peak})
    return found[1:]


def main(compute):
    rows = [
        [seed, size, r["converged"], *map(figure, (r["seconds"], 1e3 * r["draw"], r["megabytes"]))]
        for (seed,), pair in run_jobs("lengths", _measure, [(1,), (2,)], compute)
        for size, r in zip((100, 10_000), pair, strict=True)
    ]
    print_table(["Seed", "Points", "Converged", "Calibration, s", "ms a draw", "Peak MB"], rows)
