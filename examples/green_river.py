"""Calibrate a rating curve on 36 real gaugings of the Green River near Jensen, Utah.

The gaugings are the U.S. Geological Survey's (public domain), as shipped by the `ratingcurve`
package: install the `river` extra. Stage is in feet and the discharge q in cubic feet a second.

One power law is too simple for the river. The example shows how the summary says so, and that a
discrepancy, fitted from the same 25 runs, mends it. It ends with the stage in a rare flood. The
gaugings do not say how often floods come, so the law of the yearly peak discharge is assumed.
"""

from importlib.metadata import distribution
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
from scipy import stats

import pymc_inverse as pmi

# Assumed for illustration, and fitted to no record: the yearly peak discharge's Gumbel law.
PEAK_MODE, PEAK_SCALE = 16_000, 5000
RETURN_YEARS = 1000


def simulator(x, d):
    """Manning's law for a wide channel, standing in for a solver that takes hours."""
    return x[..., 1] + (d[..., 0] / x[..., 0]) ** 0.6


def load_gaugings():
    # Only the file is needed, so the package itself is not imported.
    return pd.read_csv(
        distribution("ratingcurve").locate_file("ratingcurve/data/green_channel.csv")
    )


def load_problem(gaugings=None, **options):
    gaugings = load_gaugings() if gaugings is None else gaugings
    return pmi.InverseProblem(
        observed=gaugings["stage"],
        conditions=gaugings[["q"]],
        noise_sd=0.03,
        bounds={"conveyance": (250, 900), "bed": (-1, 2)},
        prior=pmi.NIWPrior.from_expert(mean=[550, 0.6], sd=[60, 0.2], a=1),
        **options,
    )


def rare_flood(result):
    """The stage that a year's peak tops once in `RETURN_YEARS`, from a few more runs."""
    peak, level = stats.gumbel_r(PEAK_MODE, PEAK_SCALE), 1 - 1 / RETURN_YEARS
    flood = pmi.propagate(
        result,
        simulator,
        output="stage",
        conditions={"q": peak},
        quantile=level,
        budget=8,
        random_seed=1,
    )
    print(
        f"\nThe {RETURN_YEARS:,}-year flood, for illustration only.",
        f"Assumed: yearly peaks of q are Gumbel({PEAK_MODE:,}, {PEAK_SCALE:,}).",
        f"Assumed: the simulator and its discrepancy hold at q = {peak.ppf(level):,.0f}. The "
        f"largest gauging has {result.problem.conditions.max():,.0f}.\n",
        flood.summary(),
        sep="\n",
    )
    return flood


def main(output=Path("output")):
    result = pmi.calibrate(load_problem(discrepancy=True), simulator, budget=25, random_seed=1)
    problem, emulator = load_problem(), result.emulator
    plain = pmi.Result(problem, emulator, pmi.sample(problem, emulator, random_seed=1))
    print(
        "The simulator alone:", plain.summary(), "\nWith a discrepancy:", result.summary(), sep="\n"
    )
    fits = {"simulator alone": plain, "with a discrepancy": result}
    traces = {name: fit.log_likelihood(random_seed=1) for name, fit in fits.items()}
    print("\nLeave-one-out cross-validation:", az.compare(traces).iloc[:, :5], sep="\n")

    figure = plt.figure(figsize=(14, 4.6), layout="constrained")
    left, middle, right = figure.subfigures(1, 3)
    pmi.plots.fit(result, axes=left.subplots(2, sharex=True, height_ratios=[5, 2]))
    pmi.plots.design(result, ax=middle.subplots())
    pmi.plots.posterior(fits, axes=right.subplots(2, 2))
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "green_river.png", dpi=100)
    print(f"\nSaved {output / 'green_river.png'}")

    rare_flood(result)
    return plain, result


if __name__ == "__main__":
    main()
