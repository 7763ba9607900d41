"""Distance to the true simulator's posterior, by design: `python -m benchmarks.designs`.

Name parts (see `PARTS`) to run only those. The defaults were chosen on the suite's tuning problems
with the seeds from 100; the seeds here start at 0.
"""

import sys

import numpy as np
from scipy.stats import gmean

import pymc_inverse as pmi
from examples import garonne_model
from examples.garonne import distance, parameters

from .common import print_table, quartiles, run_jobs
from .references import reference, reference_file
from .suite import HELD_OUT, PROBLEMS
from .trials import SAMPLING, trial
from .usual import usual_emulator

HELD = [make.__name__ for make in HELD_OUT]
DATASETS = dict.fromkeys(HELD, 8) | {"borehole": 6, "paper_toy": 40, "garonne": 8}
# The usual route's runs, as multiples of ours, and its datasets.
LADDER, USUAL_DATASETS = (1, 2, 4, 8, 16), 5
TOLERANCE, TOY_DATASETS = 0.5, 20


def _useless(x, d):
    """Smooth, and of the right size, but unrelated to the river."""
    unit = np.append(x / 50, d / 1500)
    return 20 + 2 * np.sin(np.cos(np.arange(15)).reshape(3, 5) @ unit * 2 + np.arange(3))


VARIANTS = {
    "default": {},
    "joint error": {"emulator_error": "joint", "sample_kwargs": {"cores": 1, "max_draws": 400}},
    "12 runs": {"budget": 12},
    "12 runs, uniform flow": {"budget": 12, "low_fidelity": garonne_model.uniform_levels},
    "12 runs, useless": {"budget": 12, "low_fidelity": _useless},
    "ecd": {"criterion": "ecd"},
    "wimse": {"criterion": "wimse"},
    "mmse": {"criterion": "mmse"},
    "maximin LHD": {"criterion": None},
    "tolerance": {"budget": 30, "tolerance": TOLERANCE},
}


def _columns(found):
    found = [result for _, result in found]
    return {key: np.array([result[key] for result in found]) for key in found[0]} if found else None


def _ours(name, variant, compute, size=None):
    def measure(name, variant, seed):
        return trial(name, seed, reference_file(name, seed), VARIANTS[variant])

    jobs = [(name, variant, seed) for seed in range(size or DATASETS[name])]
    return _columns(run_jobs("designs", measure, jobs, compute))


def _honesty(found):
    held = found["distance"] <= found["bound"]
    return [
        f"{found['coverage'].mean():.0%}",
        f"{held.sum()} of {held.size}",
        f"{np.median(found['bound'] / found['distance']):.1f}",
    ]


HONESTY = ["Coverage", "Bound held", "Bound / distance"]


def default(compute):
    rows = [
        [name, found["runs"].max(), quartiles(found["distance"]), *_honesty(found)]
        for name in DATASETS
        if (found := _ours(name, "default", compute))
    ]
    print_table(["Problem", "Runs", "Distance", *HONESTY], rows)


def usual_route(compute):
    def measure(name, runs, seed):
        problem, simulator = PROBLEMS[name][0](seed)
        options = {"emulator_error": "marginal", "random_seed": seed, "progressbar": False}
        emulator = usual_emulator(problem, simulator, runs, seed)
        idata = pmi.sample(problem, emulator, **options, **SAMPLING)
        return {"distance": distance(parameters(idata), reference(name, seed))}

    rows, ratios = [], []
    for name in HELD:
        if not (ours := _ours(name, "default", False, USUAL_DATASETS)):
            continue
        # Below this, Monte Carlo error decides which of two posteriors is nearer.
        goal, runs, theirs = max(np.median(ours["distance"]), 0.1), PROBLEMS[name][1], []
        for factor in LADDER:
            jobs = [(name, factor * runs, seed) for seed in range(USUAL_DATASETS)]
            if found := _columns(run_jobs("usual", measure, jobs, compute)):
                theirs.append(np.median(found["distance"]))
            if not found or theirs[-1] <= goal:
                break
        if theirs:
            last = np.log(LADDER[: len(theirs)][-2:][::-1])
            ratios.append(np.exp(np.interp(np.log(goal), np.log(theirs[-2:][::-1]), last)))
            if theirs[-1] > goal:
                ratios[-1] = np.exp(last[0])
            needed = f"{'over ' * int(theirs[-1] > goal)}{ratios[-1] * runs:.0f}"
            ladder = ", ".join(f"{value:.2f}" for value in theirs)
            rows.append([name, f"{goal:.2f}", runs, ladder, needed, f"{ratios[-1]:.1f}"])
    rows.append(["all", *[""] * 4, f"{gmean(ratios or [np.nan]):.1f}"])
    print_table(
        ["Problem", "Goal", "Our runs", "Theirs at 1, 2, 4… times", "Their runs", "Ratio"], rows
    )


def low_fidelity(compute):
    rows = [
        [
            variant,
            quartiles(found["distance"]),
            f"{gmean(found['distance']):.2f}",
            *_honesty(found),
        ]
        for variant in VARIANTS
        if variant.startswith("12 runs") and (found := _ours("garonne", variant, compute))
    ]
    print_table(["Garonne", "Distance", "Geometric mean", *HONESTY], rows)


def choices(compute):
    rows = [
        [
            variant,
            quartiles(found["runs"]),
            quartiles(found["distance"]),
            *_honesty(found),
            f"{(found['distance'] <= TOLERANCE).sum()}",
        ]
        for variant in VARIANTS
        if not variant.startswith("12 runs")
        and (found := _ours("paper_toy", variant, compute, TOY_DATASETS))
    ]
    print_table(["Toy", "Runs", "Distance", *HONESTY, f"Within {TOLERANCE}"], rows)


def criteria(compute):
    """On three problems whose distance is well above Monte Carlo error."""
    variants = ["default", "ecd", "maximin LHD"]
    rows = [
        [
            name,
            *(quartiles(f["distance"]) if (f := _ours(name, v, compute)) else "" for v in variants),
        ]
        for name in ("paper_toy", "garonne", "yielding")
    ]
    print_table(["Problem", *variants], rows)


PARTS = {part.__name__: part for part in (default, low_fidelity, usual_route, choices, criteria)}

if __name__ == "__main__":
    for name in [name for name in sys.argv[1:] if name != "--report"] or PARTS:
        PARTS[name]("--report" not in sys.argv)
