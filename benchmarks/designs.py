"""Distance to the true simulator's posterior, by design and runs: `python -m benchmarks.designs`.

The defaults were chosen on the seeds from 100; the seeds here, from 0, were kept for the report.
"""

import sys
import time
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np

import pymc_inverse as pmi
from examples.garonne import distance, parameters
from pymc_inverse.campaign.planning import is_met
from pymc_inverse.campaign.record import rounds_of
from pymc_inverse.emulator.matching import for_problem

from . import problems
from .common import CACHE, print_table, quartiles, run_jobs
from .references import reference

DEFAULT, BATCH = "posterior_imse", "batches of 4"
TOLERANCE = 0.5
# Per problem: its title, the datasets, the headline budget, and the run counts for each design.
STUDIES = {
    "paper_toy": (
        "Toy",
        20,
        10,
        {
            DEFAULT: (10, 13, 21),
            "lhd": (10, 13, 21),
            "ecd": (10,),
            "wimse": (10,),
            "mmse": (10,),
            BATCH: (13,),
        },
    ),
    "garonne": ("Garonne", 10, 20, {DEFAULT: (20, 34), "lhd": (20, 60), BATCH: (34,)}),
    "springs": ("Springs", 10, 25, {DEFAULT: (25, 39), "lhd": (25, 75)}),
}


def assess(problem, runs, exact, seed, error="marginal"):
    """The distance, and the share of the reference that the 90% intervals cover."""
    emulator = for_problem(problem, pmi.Kriging())
    emulator.fit(
        *(runs[list(names)].to_numpy() for names in (problem.point_names, problem.output_names))
    )
    small = len(problem.input_names) < 3
    size = {"draws": 750, "chains": 2} if small else {"draws": 400, "max_draws": 800, "chains": 2}
    if error == "joint":
        size = {"max_draws": 200, "draws": 200, "chains": 2, "tune": 240 if small else 112}
    start = time.process_time()
    idata = pmi.sample(
        problem, emulator, emulator_error=error, random_seed=seed, progressbar=False, **size
    )
    sampled = time.process_time()
    pmi.propose(idata, problem, emulator, random_seed=seed)
    proposed = time.process_time()
    draws = parameters(idata)
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return {
        "distance": distance(draws, exact),
        "coverage": float(((exact > low) & (exact < high)).mean()),
        "bound": pmi.Result(problem, emulator, idata, emulator_error=error).accuracy.bound,
        "ess": pmi.diagnostics.check_convergence(idata).ess_bulk,
        "propose share": (proposed - sampled) / (sampled - start),
    }


def study(name, design, seed):
    problem, simulator = getattr(problems, name)(seed)
    (_, _, headline, designs), q = STUDIES[name], len(problem.input_names)
    exact, found = reference(name, seed), {}
    n_initial = 5 if name == "paper_toy" else min(headline // 2, 11)
    for size in designs[design]:
        if design == "lhd" or not found:
            criterion = {"lhd": None, BATCH: DEFAULT}.get(design, design)
            campaign = pmi.Campaign(
                problem,
                criterion=criterion,
                n_initial=n_initial if criterion else size,
                random_seed=seed,
            )
        while (done := len(campaign.runs)) < size:
            points = campaign.ask(
                size if design == "lhd" else (4 if design == BATCH else 1) if done else n_initial
            )
            campaign.tell(points, simulator(points[:, :q], points[:, q:]))
        found[size] = assess(problem, campaign.runs, exact, seed)
    if design == DEFAULT:
        found["joint"] = assess(problem, campaign.runs[:headline], exact, seed, "joint")
        # The rule is replayed on the rounds that chose these runs.
        rounds = rounds_of(campaign._store.records)
        stop = next(
            (r["runs"] for k, r in enumerate(rounds) if is_met(TOLERANCE, rounds[: k + 1])), None
        )
        if stop is not None:
            found["stop"] = assess(problem, campaign.runs[:stop], exact, seed) | {"runs": stop}
    return found


def main(compute=True):
    results = defaultdict(list)
    for name, (_, n_datasets, _, designs) in STUDIES.items():
        list(run_jobs("reference", _prepare, [(name, seed) for seed in range(n_datasets)], compute))
        jobs = [(name, design, seed) for seed in range(n_datasets) for design in designs]
        for (_, design, _), found in run_jobs("designs", study, jobs, compute):
            for key, values in found.items():
                results[name, design, key].append(values)

    def column(field, *key):
        return np.array([values[field] for values in results[key]])

    rows, checks = [], []
    figure, axes = plt.subplots(1, len(STUDIES), figsize=(11, 3.6), layout="constrained")
    for ax, (name, (title, _, headline, designs)) in zip(axes, STUDIES.items(), strict=True):
        for design, sizes in designs.items():
            distances = [column("distance", name, design, str(size)) for size in sizes]
            for size, values in zip(sizes, distances, strict=True):
                coverage = column("coverage", name, design, str(size)).mean()
                rows.append(
                    [title, design, size, len(values), quartiles(values), f"{coverage:.0%}"]
                )
            low, median, high = np.array([np.quantile(d, [0.25, 0.5, 0.75]) for d in distances]).T
            style = list(STUDIES["paper_toy"][3]).index(design)
            x = np.array(sizes) * (1 + 0.012 * max(style - 1, 0))
            ax.errorbar(
                x,
                median,
                [median - low, high - median],
                fmt=f"C{style}o-",
                ms=4,
                lw=1.2,
                label=design,
            )
        ax.set(title=title, xlabel="simulator runs", yscale="log")
        joint = (name, DEFAULT, "joint")
        rows.append(
            [
                title,
                f"{DEFAULT}, joint error",
                headline,
                len(results[joint]),
                quartiles(column("distance", *joint)),
                f"{column('coverage', *joint).mean():.0%}",
            ]
        )
        stops, keys = (
            (name, DEFAULT, "stop"),
            [(name, DEFAULT, str(size)) for size in designs[DEFAULT]],
        )
        held = np.concatenate([column("distance", *key) <= column("bound", *key) for key in keys])
        checks.append(
            [
                title,
                f"{held.sum()} of {held.size}",
                f"{(column('distance', *stops) <= TOLERANCE).sum()} of {len(results[stops])}",
                f"{np.median(column('runs', *stops)):.0f}" if results[stops] else "",
                f"{column('propose share', *keys[0]).max():.1%}",
                " / ".join(f"{np.median(column('ess', *key)):.0f}" for key in (keys[0], joint)),
            ]
        )
    print_table(["Problem", "Design", "Runs", "Datasets", "Distance", "Coverage"], rows)
    print_table(
        [
            "Problem",
            "Bound held",
            f"Stops within {TOLERANCE}",
            "Runs at the stop",
            "Proposing / sampling",
            "ESS, marginal / joint",
        ],
        checks,
    )
    axes[0].set_ylabel("distance, in posterior sds")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(CACHE / "designs.png", dpi=110)


def _prepare(name, seed):
    return len(reference(name, seed))


if __name__ == "__main__":
    main("--report" not in sys.argv)
