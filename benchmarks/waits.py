"""Where users wait, against the last release or marginal error: `python -m benchmarks.waits`.

Each job times both sides of its ratios, in processor seconds on one core each. Name
parts (see `PARTS`) to run only those. It needs the git history, for the release.
"""

import sys

import numpy as np
from scipy.stats import gmean

from .common import print_table, run_jobs
from .designs import DATASETS as DESIGNS
from .references import reference
from .sampler import ROWS, figure, span
from .studies.measure import distance
from .suite import PROBLEMS
from .timed import apart, beside_release

REAL_STUDIES = ("river_discrepancy", "orange", "theoph", "soybean")
CAMPAIGN_SEEDS = range(2)
# One dataset's ratio can be off by a factor of two, so all but the slowest rows get several.
DATASETS = dict.fromkeys(ROWS, 3) | {
    ("paper_toy", 10, "joint"): 2,
    ("ten_inputs", 200, "marginal"): 1,
}
# Those on which the default leaves out some of the joint error, and not all of it.
AUTO_PROBLEMS = ("paper_toy", "weir", "yielding", "reactor", "river")
# The problem, its runs and its cases.
MANY_ROWS = [
    (name, n_runs, n) for name, n_runs in (("beams", 60), ("four_inputs", 40)) for n in (1500, 5000)
]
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
    def measure(name, n_runs, n):
        calls = [("sample", name, n_runs, error, 0, n) for error in ("marginal", "auto")]
        return [apart("now", call)[0] for call in calls]

    rows = []
    for row, (marginal, joint) in run_jobs("many", measure, MANY_ROWS, compute):
        ratio = figure(joint["seconds"] / marginal["seconds"])
        memory = figure(joint["megabytes"])
        rows.append([*row, outcome(marginal), outcome(joint), ratio, joint["rank"], memory])
    print_table(["Problem", "Runs", "n", "Marginal", "Default", "Ratio", "Rank", "Peak MB"], rows)


def automatic_error(compute):
    """How far the default and marginal error are from exact joint error, on one poor emulator."""

    def measure(name):
        forms = ("joint", 0), ("joint", 1), ("auto", 2), ("marginal", 3)
        return apart("now", *(("sample_campaign", name, error, seed) for error, seed in forms))

    rows = []
    for (name,), (exact, *others) in run_jobs(
        "auto", measure, [(k,) for k in AUTO_PROBLEMS], compute
    ):
        gaps = [distance(np.array(r["draws"]), np.array(exact["draws"])) for r in others]
        ratio = gmean([exact["seconds"], others[0]["seconds"]]) / others[1]["seconds"]
        rows.append(
            [name, *(f"{gap:.2f}" for gap in gaps), exact["rank"], others[1]["rank"], figure(ratio)]
        )
    print_table(
        ["Problem", "Joint again", "Auto", "Marginal", "Rank", "Auto's", "Times faster"], rows
    )


def campaigns(compute):
    """A whole default `calibrate`. Distances are to the true simulator's posterior."""

    def measure(seed):
        sides = beside_release(*(("calibrate", name, seed) for name in names))
        for name, *pair in zip(names, *sides, strict=True):
            for result in pair if name in PROBLEMS else ():
                result["distance"] = distance(np.array(result.pop("draws")), reference(name, seed))
        return sides

    names = [*(name for name in DESIGNS if name != "garonne"), *REAL_STUDIES]
    found = [
        sides
        for _, sides in run_jobs("campaigns", measure, [(s,) for s in CAMPAIGN_SEEDS], compute)
    ]
    if not found:
        return
    seconds, distances = (
        gmean([[[result.get(key, np.nan) for result in side] for side in sides] for sides in found])
        for key in ("seconds", "distance")
    )
    rows = [
        [name, figure(old), figure(new), figure(old / new), *(f"{gap:.2f}" for gap in gaps)]
        for name, (old, new), gaps in zip(names, seconds.T, distances.T, strict=True)
    ]
    means = gmean(distances, axis=1, nan_policy="omit")
    rows.append(
        ["All", "", "", figure(gmean(seconds[0] / seconds[1])), *(f"{v:.3f}" for v in means)]
    )
    print_table(["Problem", "Release, s", "Now", "Times faster", "Release's distance", "Now"], rows)


def compiling(compute):
    def measure(name):
        return [side[0]["compiling"] for side in beside_release(("calibrate", name, 0), cold=True)]

    rows = [
        [name, figure(old), figure(new), figure(new / old)]
        for (name,), (old, new) in run_jobs("compiling", measure, [("river",)], compute)
    ]
    print_table(["Compiling, s", "Release", "Now", "Ratio"], rows)


def in_pymc(compute):
    def measure(*row):
        return apart("now", ("sample", *row, 0), ("sample_in_pymc", *row, 0))

    rows = [
        [*row, figure(speed(own)), figure(speed(pymc)), figure(speed(own) / speed(pymc))]
        for row, (own, pymc) in run_jobs("in_pymc", measure, PYMC_ROWS, compute)
    ]
    print_table(["Problem", "Runs", "Error", "pmi.sample, ESS/s", "pm.sample", "Ratio"], rows)


def against_release(compute):
    def measure(*row):
        return beside_release(*(("sample", *row, seed) for seed in range(DATASETS[row])))

    rows = []
    for row, sides in run_jobs("against_release", measure, list(ROWS), compute):
        old, new = (np.array([speed(result) for result in side]) for side in sides)
        means = [figure(gmean(values)) for values in (old, new, new / old)]
        rows.append([*row, *means, span(new / old)])
    print_table(["Problem", "Runs", "Error", "Release, ESS/s", "Now", "Ratio", "Range"], rows)


PARTS = {
    part.__name__: part
    for part in (compiling, against_release, campaigns, automatic_error, in_pymc, many_cases)
}

if __name__ == "__main__":
    for name in [name for name in sys.argv[1:] if name != "--report"] or PARTS:
        PARTS[name]("--report" not in sys.argv)
