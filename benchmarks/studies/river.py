"""The Green River: what a discrepancy gains, and what heavy tails do about a wrong gauging."""

import arviz as az
import numpy as np

from examples import green_river
from pymc_inverse.diagnostics.checks import model

from ..common import print_table, run_jobs
from .measure import calibrated, columns

SEEDS = range(1, 4)
# The gaugings at the quartiles of the discharge are each misread in turn.
LEVELS = (0.25, 0.5, 0.75)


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


def _misread(df):
    """The largest shift of an m or sd, in the clean fit's sds, by each misread gauging."""
    gaugings = green_river.load_gaugings()
    order, fits = np.argsort(gaugings["q"].to_numpy()), []
    for level in (None, *LEVELS):
        wrong = gaugings.copy()
        if level is not None:
            wrong.loc[order[int(level * len(order))], "stage"] += 1
        problem = green_river.load_problem(wrong, noise_df=df or None)
        fits.append(columns(calibrated(problem, green_river.simulator, 25, 1)[0].idata))
    clean, *others = fits
    gaps = [
        (fit.mean(axis=(1, 2)) - clean.mean(axis=(1, 2))) / clean.std(axis=(1, 2)) for fit in others
    ]
    return np.abs(gaps).max(axis=1).tolist()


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
        [df or "normal", *(f"{shift:.2f}" for shift in shifts)]
        for (df,), shifts in run_jobs("misread", _misread, [(0,), (4,)], compute)
    ]
    print_table(["noise_df", *(f"A foot off at the {level} quantile" for level in LEVELS)], rows)
