"""Effective draws per processor second, against LANL's impala: `python -m benchmarks.impala`.

Both get the true simulator, vectorised, the known noise, the box and one core. impala's `calibHier`
runs one chain without tempering, of which the first fifth is burn-in; one chain flatters it, as it
cannot show what it missed. `--seeds N` sets the number of seeds.

The inverse Wishart prior of C is the same. impala's prior of m is a normal that does not depend on
C and is cut to the box, so it is given the mean and covariance that ours has marginally.
"""

import argparse
import io
import time
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
from impala import superCal

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess

from .common import print_table, run_jobs
from .sampler import figure, outcome, rate, span
from .timed import setting

# The problem, and impala's iterations.
ROWS = {"paper_toy": 20_000, "river": 20_000}
N_SEEDS, BURN_IN = 3, 0.2


class Vectorised(superCal.AbstractModel):
    """Runs all cases in one call; impala's own `ModelF` would run every case at every row."""

    stochastic, s2, nd, constants = False, "fix", 0, None

    def __init__(self, problem, simulator):
        self.problem, self.simulator = problem, simulator

    def eval(self, parmat, pool=None, nugget=False):
        x = np.column_stack([parmat[name] for name in self.problem.input_names])
        return self.simulator(x, self.problem.conditions)[None]


def impala_draws(problem, simulator, n_iterations, seed):
    """Draws of m and sd, (draw, 2 q), for a problem with one output and one row a case."""
    prior, (low, high), n = problem.prior, problem.input_box, len(problem.observed)
    setup = superCal.CalibSetup(dict(zip(problem.input_names, np.c_[low, high], strict=True)))
    setup.addVecExperiments(
        problem.observed[:, 0],
        Vectorised(problem, simulator),
        sd_est=problem.noise_sd[:, 0],
        s2_df=np.ones(n),
        s2_ind=np.arange(n),
        theta_ind=np.arange(n),
    )
    setup.setTemperatureLadder(np.ones(1))
    setup.setMCMC(n_iterations)
    # impala works in the unit cube.
    width = high - low
    scale = prior.scale / np.outer(width, width)
    spread = scale / (prior.a * (prior.nu - width.size - 1))
    setup.setHierPriors((prior.mu - low) / width, spread, prior.nu, scale)
    np.random.seed(seed)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        chain = superCal.calibHier(setup)
    sd = np.sqrt(np.einsum("skk->sk", chain.Sigma0[:, 0]))
    return np.hstack([low + width * chain.theta0[:, 0], width * sd])


def measure_impala(name, seed):
    problem, simulator = setting(name, 0, seed)
    start = time.process_time()
    draws = impala_draws(problem, simulator, ROWS[name], seed)
    used, kept = time.process_time() - start, draws[int(BURN_IN * len(draws)) :]
    return outcome(kept, BURN_IN * used, (1 - BURN_IN) * used) | {"mean": kept.mean(0).tolist()}


def measure_ours(name, seed):
    problem, simulator = setting(name, 0, seed)
    pmi.sample(problem, simulator, max_draws=8, random_seed=seed, progressbar=False)  # to compile
    start = time.process_time()
    posterior = pmi.sample(
        problem, simulator, cores=1, random_seed=seed, progressbar=False
    ).posterior
    used = time.process_time() - start
    draws = np.concatenate([posterior[key].to_numpy() for key in ("m", "sd")], axis=-1)
    return {
        "seconds": used,
        "ess": min(bulk_ess(column) for column in np.moveaxis(draws, -1, 0)),
        "mean": draws.mean(axis=(0, 1)).tolist(),
        "sd": draws.std(axis=(0, 1)).tolist(),
    }


def table_row(name, n_seeds, compute):
    jobs = [(name, seed) for seed in range(n_seeds)]
    peer = dict(run_jobs("impala", measure_impala, jobs, compute))
    own = dict(run_jobs("beside_impala", measure_ours, jobs, compute))
    pairs = [(own[job], peer[job]) for job in jobs if job in own and job in peer]
    if not pairs:
        return []
    ours, theirs = np.array([[a["ess"] / a["seconds"], rate(b)] for a, b in pairs]).T
    gaps = [np.abs(np.subtract(a["mean"], b["mean"]) / a["sd"]).max() for a, b in pairs]
    ratios = ours / theirs
    return [
        name,
        len(pairs),
        *(figure(np.median(v)) for v in (ours, theirs, [b["ess"] for _, b in pairs])),
        f"{figure(np.median(ratios))} ({span(ratios)})",
        figure(np.median(gaps)),
    ]


def main(seeds=N_SEEDS, report=False):
    header = ["Problem", "Seeds", "Ours", "impala", "impala's ESS", "Ratio"]
    header += ["Largest gap in a mean, posterior sds"]
    print_table(header, filter(None, [table_row(name, seeds, not report) for name in ROWS]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=N_SEEDS)
    parser.add_argument("--report", action="store_true", help="print only what is already measured")
    main(**vars(parser.parse_args()))
