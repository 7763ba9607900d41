"""The Green River: what a discrepancy gains, and what heavy tails do about a wrong gauging."""

import arviz as az
import numpy as np

import pymc_inverse as pmi
from examples import green_river
from pymc_inverse.diagnostics.checks import model

from ..common import print_table, run_jobs
from .measure import calibrated, columns

SEEDS = range(1, 4)
# These gaugings, by their rank in discharge, are each misread in turn.
RANKS = range(2, 36, 4)
MODELS = [(None, False), (4, False), (4, True)]


def _compare(seed):
    results = {
        name: calibrated(
            green_river.load_problem(discrepancy=own), green_river.simulator, 25, seed
        )[0]
        for name, own in (("plain", None), ("discrepancy", True))
    }
    loos = {
        k: az.loo(r.log_likelihood(random_seed=seed), pointwise=True) for k, r in results.items()
    }
    gain = (loos["discrepancy"].elpd_i - loos["plain"].elpd_i).to_numpy()
    return {
        "gain": [gain.sum(), gain.std() * np.sqrt(gain.size)],
        "k": float(loos["discrepancy"].pareto_k.max()),
        "objections": {
            k: [n for n, v in model.verdicts(r).items() if not v.fine] for k, r in results.items()
        },
        "converged": all(result.convergence.converged for result in results.values()),
    }


def _misread(df, discrepancy):
    """The largest shift of an m or sd, in the clean fit's sds, by each misread gauging."""
    gaugings, options = green_river.load_gaugings(), {"noise_df": df, "discrepancy": discrepancy}
    result, _ = calibrated(green_river.load_problem(**options), green_river.simulator, 25, 1)
    clean, shifts = columns(result.idata), []
    for row in np.argsort(gaugings["q"].to_numpy())[RANKS]:
        wrong = gaugings.copy()
        wrong.loc[row, "stage"] += 1
        problem = green_river.load_problem(wrong, **options)
        idata = pmi.sample(problem, result.emulator, cores=1, random_seed=1, progressbar=False)
        gaps = columns(idata).mean(axis=(1, 2)) - clean.mean(axis=(1, 2))
        shifts.append(float(np.abs(gaps / clean.std(axis=(1, 2))).max()))
    return shifts


def main(compute):
    rows = [
        [
            seed,
            r["converged"],
            *r["objections"].values(),
            "{:.1f} ± {:.1f}".format(*r["gain"]),
            f"{r['k']:.2f}",
        ]
        for (seed,), r in run_jobs("river", _compare, [(seed,) for seed in SEEDS], compute)
    ]
    header = [
        "River, seed",
        "Converged",
        "Objections",
        "With a discrepancy",
        "elpd gain",
        "Pareto k",
    ]
    print_table(header, rows)
    rows = [
        [*job, *(f"{shift:.2f}" for shift in shifts)]
        for job, shifts in run_jobs("misread", _misread, MODELS, compute)
    ]
    discharges = np.sort(green_river.load_gaugings()["q"])[RANKS]
    print_table(["noise_df", "Discrepancy", *(f"{q:,.0f}" for q in discharges)], rows)
