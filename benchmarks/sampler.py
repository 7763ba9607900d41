"""Effective draws per processor second, against the peers: `python -m benchmarks.sampler`.

Every sampler gets one core. Ours runs with its defaults; each peer runs one chain for a fixed
time, which flatters it, since a single chain cannot show the modes that it missed.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess
from pymc_inverse.response import for_problem, response_of
from pymc_inverse.sampling.driver import Run, Settings

from . import problems
from .common import print_table, run_jobs

# The problem, its runs (0 for the true simulator), the error, the seconds per NUTS, the target.
ROWS = [
    ("paper_toy", 10, "marginal", 6, 100),
    ("paper_toy", 30, "marginal", 6, 100),
    ("paper_toy", 0, "marginal", 6, 100),
    ("river", 25, "marginal", 6, 10),
    ("river", 25, "joint", 8, 10),
    ("four_inputs", 40, "marginal", 10, 10),
    ("four_inputs", 40, "joint", 20, 10),
    ("paper_toy", 30, "joint", 8, 20),
    ("paper_toy", 10, "joint", 8, 20),
    ("ten_inputs", 200, "marginal", 15, 3),
]
N_DATASETS = 5
MIN_DRAWS = 20


def setting(name, n_runs, seed, **options):
    problem, simulator = getattr(problems, name)(seed, **options)
    if not n_runs:
        return problem, simulator
    points, q = pmi.maximin_lhd(problem, n_runs, random_seed=seed), len(problem.input_names)
    outputs = simulator(points[:, :q], points[:, q:])
    return problem, for_problem(problem, pmi.Kriging()).fit(points, outputs)


@cache
def compiled(name, n_runs, error):
    """The peers, compiled, after our own moves have been compiled or loaded from the cache."""
    from .peers import Peers

    problem, emulator = setting(name, n_runs, 0)
    pmi.sample(
        problem, emulator, emulator_error=error, max_draws=8, chains=1, tune=20, progressbar=False
    )
    return Peers(problem, emulator, error == "joint")


def least_ess(draws):
    return min(bulk_ess(column[None]) for column in draws.T) if len(draws) >= MIN_DRAWS else 0.0


def paper(problem, emulator, error, seconds, seed):
    """In our compiled loop, 25 sweeps to a draw, with the first tenth as burn-in."""
    run = Run(
        problem,
        response_of(problem, emulator),
        error == "joint",
        Settings(chains=1, tune=0, proposal="paper"),
        seed,
    )
    chain, draws, start = run._tuned_chain(0), [], time.process_time()
    while time.process_time() - start < seconds:
        chain.advance(25)
        draws.append([*chain.state.m, *np.diag(chain.state.C) ** 0.5])
    return len(draws), np.array(draws[len(draws) // 10 :]), time.process_time() - start


def measure(name, n_runs, error, seconds, seed):
    from .peers import data_of

    peers, (problem, emulator) = compiled(name, n_runs, error), setting(name, n_runs, seed)
    start = time.process_time()
    idata = pmi.sample(problem, emulator, emulator_error=error, random_seed=seed, progressbar=False)
    used, convergence = time.process_time() - start, pmi.diagnostics.check_convergence(idata)
    found = {
        "seconds": used,
        "r_hat": convergence.r_hat,
        "ess": convergence.ess_bulk,
        "ours": convergence.ess_bulk / used,
        "compile": peers.compile_seconds,
    }
    data = data_of(problem, emulator)
    for peer, (iterations, draws, used) in {
        "paper": paper(problem, emulator, error, 5, seed),
        "pymc": peers.pymc(data, seconds, seed),
        "nutpie": peers.nutpie(data, seconds, seed),
    }.items():
        found[peer] = least_ess(draws) / used
        found[f"{peer} iterations"], found[f"{peer} seconds"] = iterations, used
    return found


def scale(n, error):
    """Runs in a process of its own, so that the peak memory is this job's."""
    problem, emulator = setting("four_inputs", 40, 0, n=n)
    run = Run(
        problem, response_of(problem, emulator), error == "joint", Settings(chains=1, tune=112), 0
    )
    run.chains.append(run._tuned_chain(0))
    start = time.process_time()
    run._extend(60, lambda: None)
    per_draw = (time.process_time() - start) / 60
    return {
        "seconds": per_draw,
        "ess": pmi.diagnostics.check_convergence(run.trace()).ess_bulk,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def scale_apart(n, error):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        return executor.submit(scale, n, error).result()


def main(compute=True):
    rows = []
    for name, n_runs, error, seconds, target in ROWS:
        jobs = [(name, n_runs, error, seconds, seed) for seed in range(N_DATASETS)]
        found = [result for _, result in run_jobs("sampler", measure, jobs, compute)]
        if not found:
            continue
        # A nutpie run that is still tuning is credited with a perfect draw per two iterations.
        for r in found:
            r["bound"] = r["nutpie"] == 0
            r["nutpie"] = r["nutpie"] or r["nutpie iterations"] / 2 / r["nutpie seconds"]
        ratios = [r["ours"] / max(r["paper"], r["pymc"], r["nutpie"]) for r in found]
        median = {key: np.median([r[key] for r in found]) for key in found[0]}
        rows.append(
            [
                f"{name}, {f'{n_runs} runs, {error}' if n_runs else 'true simulator'}",
                f"{sum(r['r_hat'] < 1.01 and r['ess'] >= 400 for r in found)} of {len(found)}",
                *(f"{median[key]:.3g}" for key in ("seconds", "ours", "paper")),
                f"{median['pymc']:.3g}" if median["pymc"] else "tuning",
                f"{'≤ ' * bool(median['bound'])}{median['nutpie']:.3g}",
                f"{np.median(ratios):.3g} ({min(ratios):.3g}–{max(ratios):.3g})",
                target,
                f"{median['compile']:.0f}",
            ]
        )
    header = [
        "Problem",
        "Converged",
        "Seconds",
        "Ours",
        "Paper",
        "PyMC NUTS",
        "nutpie",
        "Ratio",
        "Target",
        "NUTS compile, s",
    ]
    print_table(header, rows)
    jobs = [(1000, "marginal"), (10_000, "marginal"), (300, "joint")]
    print_table(
        ["n", "Error", "Seconds a draw", "ESS of 60 draws", "Peak MB"],
        [
            [*job, *(f"{v:.3g}" for v in r.values())]
            for job, r in run_jobs("scale", scale_apart, jobs, compute)
        ],
    )


if __name__ == "__main__":
    main("--report" not in sys.argv)
