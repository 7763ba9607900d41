"""Distance to the true simulator's posterior, by design: `python -m benchmarks.designs`.

Name parts (see `PARTS`) to run only those. The defaults were chosen on the suite's tuning problems
with the seeds from 100; the seeds here start at 0.
"""

import sys

import numpy as np
from scipy.stats import gmean

from examples import garonne_model

from .common import print_table, quartiles, run_jobs
from .references import reference_file
from .suite import HELD_OUT
from .trials import trial

HELD = [make.__name__ for make in HELD_OUT]
DATASETS = dict.fromkeys(HELD, 8) | {"borehole": 6, "paper_toy": 40, "garonne": 8}
DATASETS |= {"yielding": 16, "reactor": 32}
HARD = "paper_toy", "reactor", "yielding", "garonne"
TOLERANCE, TOY_DATASETS = 0.5, 20


def _useless(x, d):
    """Smooth, and of the right size, but unrelated to the river."""
    unit = np.append(x / 50, d / 1500)
    return 20 + 2 * np.sin(np.cos(np.arange(15)).reshape(3, 5) @ unit * 2 + np.arange(3))


VARIANTS = {
    "default": {},
    "auto error": {"emulator_error": "auto"},
    "12 runs": {"budget": 12},
    "12 runs, uniform flow": {"budget": 12, "low_fidelity": garonne_model.uniform_levels},
    "12 runs, useless": {"budget": 12, "low_fidelity": _useless},
    "posterior_imse": {"criterion": "posterior_imse"},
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
        if variant in ("default", "wimse", "mmse", "tolerance")
        and (found := _ours("paper_toy", variant, compute, TOY_DATASETS))
    ]
    print_table(["Toy", "Runs", "Distance", *HONESTY, f"Within {TOLERANCE}"], rows)


def criteria(compute):
    """On the problems whose distance is well above Monte Carlo error."""
    variants, rows = ["default", "posterior_imse", "ecd", "maximin LHD"], []
    for name in HARD:
        found = [_ours(name, variant, compute) for variant in variants]
        if all(found):
            ours, *others = (gmean(each["distance"]) for each in found)
            cells = (f"{value:.2f}" for value in (ours, *others, ours / min(others)))
            rows.append([name, *cells])
    print_table(["Problem, geometric mean", *variants, "Default over the best other"], rows)


def default_error(compute):
    rows = [
        [name, quartiles(found["distance"]), *_honesty(found)]
        for name in HARD
        if (found := _ours(name, "auto error", compute, min(DATASETS[name], 16)))
    ]
    print_table(["Problem", "Distance", *HONESTY], rows)


PARTS = {part.__name__: part for part in (default, default_error, low_fidelity, choices, criteria)}

if __name__ == "__main__":
    for name in [name for name in sys.argv[1:] if name != "--report"] or PARTS:
        PARTS[name]("--report" not in sys.argv)
