"""Where users wait, against release 0.1.0 or our own marginal error: `python -m benchmarks.waits`.

Each job times both sides of its ratios, in processor seconds on one core each. Name
parts (see `PARTS`) to run only those. It needs the git history, for the release.
"""

import sys

import numpy as np
from scipy.stats import gmean

from .common import print_table, run_jobs
from .sampler import ROWS, figure, span
from .timed import apart, beside_release

WARM = ("warm_up",)
# One dataset's ratio can be off by a factor of two, so all but the slowest rows get several.
DATASETS = dict.fromkeys(ROWS, 8) | {
    ("paper_toy", 10, "joint"): 3,
    ("ten_inputs", 200, "marginal"): 2,
}
# Ten inputs take minutes to converge, so that row has a fixed length.
SHORT = {"draws": 150, "max_draws": 150}
PYMC_ROWS = [
    ("river", 25, "marginal"),
    ("river", 25, "joint"),
    ("paper_toy", 10, "marginal"),
    ("paper_toy", 30, "joint"),
    ("four_inputs", 40, "marginal"),
]


def speed(result):
    return result["ess"] / result["seconds"]


def outcome(result):
    return f"{figure(result['seconds'])} s, R-hat {result['r_hat']:.3f}, ESS {result['ess']:.0f}"


def many_cases(compute):
    def measure(n):
        calls = [("sample", "four_inputs", 40, error, 0, n) for error in ("marginal", "joint")]
        return apart("now", WARM, *calls)[1:]

    rows = [
        [
            n,
            outcome(marginal),
            outcome(joint),
            figure(joint["seconds"] / marginal["seconds"]),
            joint["rank"],
            figure(joint["megabytes"]),
        ]
        for (n,), (marginal, joint) in run_jobs("many", measure, [(300,), (500,), (5000,)], compute)
    ]
    print_table(["n", "Marginal", "Joint", "Ratio", "Rank", "Peak MB"], rows)


def theophylline(compute):
    def measure(seed):
        call = "calibrate", "theophylline", 50, seed
        return [side[1] for side in beside_release(WARM, call)]

    rows = [
        [seed, outcome(old), outcome(new), figure(old["seconds"] / new["seconds"])]
        for (seed,), (old, new) in run_jobs("theophylline", measure, [(0,)], compute)
    ]
    print_table(["Theoph, seed", "Release", "Now", "Times faster"], rows)


def compiling(compute):
    def measure(name, budget):
        call = "calibrate", name, budget, 0, {"max_draws": 8}
        pairs = beside_release(call, call, cold=True)
        return [first["seconds"] - second["seconds"] for first, second in pairs]

    jobs = [("river", 25)]
    rows = [
        [name, figure(old), figure(new), figure(new / old)]
        for (name, _), (old, new) in run_jobs("compiling", measure, jobs, compute)
    ]
    print_table(["Compiling, s", "Release", "Now", "Ratio"], rows)


def in_pymc(compute):
    def measure(*row):
        return apart("now", WARM, ("sample", *row, 0), ("sample_in_pymc", *row, 0))[1:]

    rows = [
        [*row, figure(speed(own)), figure(speed(pymc)), figure(speed(own) / speed(pymc))]
        for row, (own, pymc) in run_jobs("in_pymc", measure, PYMC_ROWS, compute)
    ]
    print_table(["Problem", "Runs", "Error", "pmi.sample, ESS/s", "pm.sample", "Ratio"], rows)


def against_release(compute):
    def measure(*row):
        options = SHORT if row[0] == "ten_inputs" else None
        calls = [("sample", *row, seed, None, options) for seed in range(DATASETS[row])]
        return [side[1:] for side in beside_release(WARM, *calls)]

    rows = []
    for row, sides in run_jobs("against_release", measure, list(ROWS), compute):
        old, new = (np.array([speed(result) for result in side]) for side in sides)
        means = [figure(gmean(values)) for values in (old, new, new / old)]
        rows.append([*row, *means, span(new / old)])
    print_table(["Problem", "Runs", "Error", "Release, ESS/s", "Now", "Ratio", "Range"], rows)


PARTS = {
    part.__name__: part for part in (compiling, against_release, in_pymc, theophylline, many_cases)
}

if __name__ == "__main__":
    for name in [name for name in sys.argv[1:] if name != "--report"] or PARTS:
        PARTS[name]("--report" not in sys.argv)
