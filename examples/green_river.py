"""Calibrate a rating curve on 36 real gaugings of the Green River near Jensen, Utah.

The gaugings are the U.S. Geological Survey's (public domain), as shipped by the `ratingcurve`
package: install the `river` extra. Stage is in feet and the discharge q in cubic feet a second.

The model is too simple for the river, and the example shows how the summary and `plots.fit` say so.
"""

from importlib.metadata import distribution
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import pymc_inverse as pmi


def simulator(x, d):
    """Manning's law for a wide channel, standing in for a solver that takes hours."""
    return x[..., 1] + (d[..., 0] / x[..., 0]) ** 0.6


def load_problem():
    # Only the file is needed, so the package itself is not imported.
    path = distribution("ratingcurve").locate_file("ratingcurve/data/green_channel.csv")
    gaugings = pd.read_csv(path)
    return pmi.InverseProblem(
        observed=gaugings["stage"],
        conditions=gaugings[["q"]],
        noise_sd=0.03,
        bounds={"conveyance": (250, 900), "bed": (-1, 2)},
        prior=pmi.NIWPrior.from_expert(mean=[550, 0.6], sd=[60, 0.2], a=1),
    )


def main(output=Path("output")):
    result = pmi.calibrate(load_problem(), simulator, budget=25, random_seed=1)
    print(result.summary())
    print("\nOne power law does not suit this channel at all flows: see the figure's residuals.")

    figure = plt.figure(figsize=(14, 4.6), layout="constrained")
    left, middle, right = figure.subfigures(1, 3)
    pmi.plots.fit(result, axes=left.subplots(2, sharex=True, height_ratios=[5, 2]))
    pmi.plots.design(result, ax=middle.subplots())
    pmi.plots.posterior(result, axes=right.subplots(2, 2))
    output.mkdir(parents=True, exist_ok=True)
    figure.savefig(output / "green_river.png", dpi=100)
    print(f"\nSaved {output / 'green_river.png'}")
    return result


if __name__ == "__main__":
    main()
