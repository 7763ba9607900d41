"""Calibrate channel and floodplain roughness through EPA SWMM, on simulated floods.

Install the `swmm` extra, and run `python -m examples.swmm.calibrate` from the project's root.
Interrupt it and run it again: it resumes.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_inverse as pmi

from .model import BOUNDS, INFLOW_BOUNDS, STATIONS, make_simulator

TRUE_MEAN, TRUE_SD = np.array([0.031, 0.09]), np.array([0.0025, 0.01])
NOISE_SD = 0.02  # m


def simulated_problem(simulator, n_floods):
    rng = np.random.default_rng(1)
    roughness = rng.normal(TRUE_MEAN, TRUE_SD, (n_floods, 2))
    inflow = pd.DataFrame({"inflow": rng.uniform(*INFLOW_BOUNDS, n_floods)})
    depths = np.array(list(map(simulator, roughness, inflow.to_numpy())))
    return pmi.InverseProblem(
        pd.DataFrame(rng.normal(depths, NOISE_SD), columns=list(STATIONS)),
        conditions=inflow,
        noise_sd=NOISE_SD,
        bounds=BOUNDS,
        prior=pmi.NIWPrior.from_expert(mean=[0.033, 0.1], sd=[0.003, 0.012]),
    )


def main(output=Path("output/swmm"), n_floods=25, budget=30):
    simulator = make_simulator(output / "solver")
    problem = simulated_problem(simulator, n_floods)
    # Threads are enough, since each run is a process of its own.
    with ThreadPoolExecutor(2) as executor:
        result = pmi.calibrate(
            problem,
            simulator,
            budget=budget,
            executor=executor,
            directory=output / "campaign",
            random_seed=1,
        )
    print(result.summary())
    print(f"\nThe floods were simulated with m = {TRUE_MEAN} and sd = {TRUE_SD}.")
    return result


if __name__ == "__main__":
    main()
