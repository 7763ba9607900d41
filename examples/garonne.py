"""The paper's Garonne comparison, on a simulated river: Q2 and posteriors of four designs.

Run it from the project's root with `python -m examples.garonne`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

import pymc_inverse as pmi

from . import garonne_model as river

# The criterion and the budget. The first design is the yardstick for the others.
DESIGNS = {
    "LHD 500": (None, 500),
    "LHD 20": (None, 20),
    "10 + 10 ECD": ("ecd", 20),
    "10 + 10 WIMSE": ("wimse", 20),
    "10 + 10 expected shift": ("expected_shift", 20),
}


def simulated_problem(n, random_seed):
    levels, discharge = river.simulate(n, random_seed)
    return pmi.InverseProblem(
        levels,
        conditions=discharge,
        condition_bounds={"discharge": river.DISCHARGE_BOUNDS},
        noise_sd=river.NOISE_SD,
        bounds=river.BOUNDS,
        prior=pmi.NIWPrior.from_expert(river.PRIOR_MEAN, river.PRIOR_SD, a=1),
    )


def parameters(idata):
    """Draws of (m, log sd), one row each."""
    m, sd = (idata.posterior[name].to_numpy() for name in ("m", "sd"))
    return np.concatenate([m, np.log(sd)], axis=-1).reshape(-1, 2 * m.shape[-1])


def distance(draws, reference):
    """The mean over m and log sd of the Wasserstein-1 distance, in the reference's sds."""
    pairs = zip(draws.T, reference.T, strict=True)
    return float(np.mean([wasserstein_distance(a, b) / b.std() for a, b in pairs]))


def compare(n, output, designs=DESIGNS):
    problem = simulated_problem(n, random_seed=1)
    results = {
        label: pmi.calibrate(
            problem,
            river.water_levels,
            budget=budget,
            n_initial=10 if criterion else None,
            criterion=criterion,
            random_seed=1,
        )
        for label, (criterion, budget) in designs.items()
    }
    yardstick = parameters(next(iter(results.values())).idata)
    rows = {
        label: {
            "Q2": result.emulator.q2(),
            "distance": distance(parameters(result.idata), yardstick),
            "R-hat": result.convergence.r_hat,
        }
        for label, result in results.items()
    }
    output.mkdir(parents=True, exist_ok=True)
    pmi.plots.posterior(results)[0, 0].figure.savefig(output / f"garonne_{n}.png", dpi=110)
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    for n in (10, 50):
        print(f"{n} simulated floods", compare(n, Path("output")).round(4), sep="\n")
