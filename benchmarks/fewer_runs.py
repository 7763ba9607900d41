"""The runs that we and two rivals need for the same distance: `python -m benchmarks.fewer_runs`.

Name routes (see `ROUTES`) to run only those; `--report` prints only what is measured.
"""

import sys
from functools import partial

import numpy as np
from scipy.stats import gmean

import pymc_inverse as pmi

from .common import CACHE, print_table, run_jobs
from .references import reference
from .rivals import Emukit, gpy_emulator
from .suite import HELD_OUT, PROBLEMS
from .trials import SAMPLING, judged

ROUTES = ("ours", "emukit", "hypercube")
SEEDS = range(5)
# Multiples of a problem's budget.
LADDER = 2 ** np.arange(-1, 4.5, 0.5)
MOST = {"ours": 1, "emukit": 4, "hypercube": 16}
# Below this, Monte Carlo error decides which of two posteriors is nearer.
LEAST_GOAL = 0.1


def measure(route, name, runs, seed):
    """A steered campaign goes on from the rung below, whose runs its directory holds."""
    make, budget = PROBLEMS[name]
    problem, simulator = make(seed)
    options = {"emulator_error": "marginal", "random_seed": seed}
    if route != "ours":
        options |= {"emulator": gpy_emulator(name, simulator), "criterion": None}
    if route == "emukit":
        options["criterion"] = Emukit()
    if route != "hypercube":
        options["directory"] = CACHE / f"fewer_runs_{route}" / f"{name}-{seed}"
        options["n_initial"] = min(2 * len(problem.lower) + 1, budget // 2)
    result = pmi.calibrate(
        problem, simulator, budget=runs, progressbar=False, sample_kwargs=SAMPLING, **options
    )
    return judged(result, reference(name, seed))


def climb(route, name, goal, compute):
    """The median distance at each number of runs, until it is within the goal."""
    found = {}
    for factor in LADDER[MOST[route] >= LADDER]:
        runs = round(factor * PROBLEMS[name][1])
        jobs = [(name, runs, seed) for seed in SEEDS]
        results = list(run_jobs(f"fewer_runs_{route}", partial(measure, route), jobs, compute))
        if len(results) < len(jobs):
            break
        found[runs] = np.median([result["distance"] for _, result in results])
        if found[runs] <= goal:
            break
    return found


def needed(found, goal):
    """The runs at which the distance falls to the goal, and how to print them."""
    runs, distances = np.log(list(found.items())[-2:]).T
    if distances[-1] > np.log(goal):
        return max(found), f"over {max(found)}"
    crossing = np.exp(np.interp(np.log(goal), distances[::-1], runs[::-1]))
    return crossing, f"{crossing:.0f}{' or fewer' * (len(found) == 1)}"


def main(routes):
    rows, ratios = [], []
    for name in (make.__name__ for make in HELD_OUT):
        if not (ours := climb("ours", name, LEAST_GOAL, "ours" in routes)):
            continue
        goal = max(min(ours.values()), LEAST_GOAL)
        ladders = [climb(route, name, goal, route in routes) for route in ROUTES]
        if all(ladders):
            runs, texts = zip(*(needed(found, goal) for found in ladders), strict=True)
            ratios.append(np.array(runs[1:]) / runs[0])
            rows.append([name, f"{goal:.2f}", *texts, *(f"{r:.1f}" for r in ratios[-1])])
    if ratios:
        rows.append(["all", *[""] * 4, *(f"{r:.1f}" for r in gmean(ratios))])
    print_table(["Problem", "Goal", *ROUTES, *(f"{route} over ours" for route in ROUTES[1:])], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or ROUTES)
