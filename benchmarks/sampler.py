"""Effective draws per processor second, against the peers: `python -m benchmarks.sampler`.

Name problems to run only their rows. Every sampler gets one core. Ours runs with its defaults.
Each peer runs for a fixed time. NUTS runs one chain, which flatters it, since a single chain
cannot show the modes that it missed.
"""

import sys
from functools import cache

import numpy as np

from pymc_inverse._compat import bulk_ess
from pymc_inverse.sampling.stopping import MAX_RHAT, MIN_ESS

from .common import print_table, run_jobs
from .timed import apart, sample, setting

# The problem, its runs (0 for the true simulator) and the error; then NUTS's tuning draws, its
# seconds, and the target ratio.
ROWS = {
    ("paper_toy", 10, "marginal"): (200, 20, 100),
    ("paper_toy", 30, "marginal"): (200, 20, 100),
    ("paper_toy", 0, "marginal"): (200, 15, 100),
    ("paper_toy", 10, "joint"): (100, 30, 20),
    ("paper_toy", 30, "joint"): (100, 30, 20),
    ("river", 25, "marginal"): (400, 10, 10),
    ("river", 25, "joint"): (400, 15, 10),
    ("four_inputs", 40, "marginal"): (200, 15, 10),
    ("four_inputs", 40, "joint"): (200, 30, 10),
    ("ten_inputs", 200, "marginal"): (100, 300, 3),
}
N_DATASETS, N_SLOW_DATASETS = 5, 1  # the latter for ten inputs
MIN_DRAWS = 20
PAPER_SECONDS = {"marginal": 6, "joint": 15}


@cache
def compiled_peers(name, n_runs, error):
    from .peers import Peers

    return Peers(*setting(name, n_runs, 0), error == "joint")


def measure_nuts(name, n_runs, error, seed):
    from .peers import data_of

    peers, data = compiled_peers(name, n_runs, error), data_of(*setting(name, n_runs, seed))
    tune, seconds, _ = ROWS[name, n_runs, error]
    return {
        "compile": peers.compile_seconds,
        "pymc": outcome(*peers.pymc(data, tune, seconds, seed)),
        "nutpie": outcome(*peers.nutpie(data, tune, seconds, seed)),
    }


def outcome(draws, tuning, sampling):
    return {"draws": len(draws), "ess": least_ess(draws), "tuning": tuning, "sampling": sampling}


def least_ess(draws):
    """Of an array (draw, quantity) or (draw, chain, quantity)."""
    if len(draws) < MIN_DRAWS:
        return 0.0
    return min(bulk_ess(np.atleast_2d(column)) for column in draws.T)


def measure_paper(name, n_runs, error, seed):
    """Under the last release, which ran its sweeps as one compiled loop, and so is the faster."""
    # Four chains that never meet still score an ESS near 5, so a slow row needs a long run.
    seconds = max(PAPER_SECONDS[error], ROWS[name, n_runs, error][1] / 5)
    (found,) = apart("release", ("sample_as_paper", name, n_runs, error, seed, seconds))
    return {
        "ess": found["ess"],
        "tuning": found["seconds"] / 10,
        "sampling": 0.9 * found["seconds"],
    }


def rate(peer):
    """ESS per second with tuning, had the peer gone on at its pace to an ESS of at least 400."""
    ess = max(peer["ess"], MIN_ESS)
    return peer["ess"] and ess / (peer["tuning"] + peer["sampling"] * ess / peer["ess"])


def table_row(row, compute):
    name, n_runs, error = row
    size = N_SLOW_DATASETS if name == "ten_inputs" else N_DATASETS
    jobs = [(*row, seed) for seed in range(size)]
    nuts = dict(run_jobs("nuts", measure_nuts, jobs, compute))
    paper = dict(run_jobs("paper", measure_paper, jobs, compute))
    found = [
        result | nuts[job] | {"paper": paper[job]}
        for job, result in run_jobs("sampler", sample, jobs, compute)
        if job in nuts and job in paper
    ]
    if not found:
        return []
    own = np.array([r["ess"] / r["seconds"] for r in found])
    peers = np.array([[rate(r[peer]) for r in found] for peer in ("paper", "pymc", "nutpie")])
    ratios = own / peers.max(axis=0)
    with np.errstate(divide="ignore"):
        over_nuts = own / peers[1:].max(axis=0)
    return [
        f"{name}, {f'{n_runs} runs, {error}' if n_runs else 'true simulator'}",
        f"{sum(r['r_hat'] < MAX_RHAT and r['ess'] >= MIN_ESS for r in found)} of {len(found)}",
        *(figure(np.median(v)) for v in ([r["seconds"] for r in found], own, *peers, over_nuts)),
        f"{figure(np.median(ratios))} ({span(ratios)})",
        ROWS[row][2],
        figure(np.median([r["compile"] for r in found])),
    ]


def figure(value):
    return f"{float(f'{value:.2g}'):,g}"


def span(values):
    return f"{figure(values.min())}–{figure(values.max())}"


def main(compute=True, names=()):
    header = ["Problem", "Converged", "Seconds", "Ours", "Paper", "PyMC NUTS", "nutpie"]
    header += ["Over NUTS", "Over the best peer", "Target", "NUTS compile, s"]
    print_table(
        header, filter(None, [table_row(row, compute) for row in ROWS if row[0] in (names or row)])
    )


if __name__ == "__main__":
    main("--report" not in sys.argv, set(sys.argv[1:]) - {"--report"})
