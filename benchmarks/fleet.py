"""Units in service, and Shapley effects: `python -m benchmarks.fleet [units] [effects]`.

All data are simulated. `BENCHMARK_SEEDS` lowers the number of seeds. Seconds are one processor's.
"""

import os
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pymc_inverse as pmi
from examples.garonne import distance
from pymc_inverse._compat import make_trace
from pymc_inverse.trace.layout import DIMS, dataset

from .common import print_table, quartiles, run_jobs
from .problems import creep

SEEDS = range(int(os.environ.get("BENCHMARK_SEEDS", 10)))
N_UNITS = 30
SAMPLING = {"chains": 2, "cores": 1, "draws": 1000, "max_draws": 2000, "progressbar": False}
CYCLES = np.linspace(0, 0.12, 25)


class Setting(NamedTuple):
    """Each input is (low, high, true mean, true sd). One with an sd of 0 is shared."""

    simulator: Callable
    inputs: dict
    span: tuple  # of the condition, or of the places on the curve
    noise: float
    n_cases: int
    n_rows: int  # of a calibration's case
    unit_rows: tuple  # of a unit, by turns
    n_runs: int
    options: dict
    missed: Callable = np.zeros_like  # what the simulator lacks


def stage(x, d):
    return x[..., 1] + (d[..., 0] / x[..., 0]) ** 0.6


def crack(x, d):
    rate, power = x[..., :1], x[..., 1:]
    return (1 - 0.9**power * rate * power * CYCLES) ** (-1 / power)


def resonance(x, d):
    """One measurement cannot tell on which side of the peak a unit is."""
    return x[..., 1] / (1 + (x[..., 0] - d[..., 0]) ** 2)


SETTINGS = {
    "river": Setting(
        stage,
        {"conveyance": (250, 900, 520, 40), "bed": (-1, 2, 0.6, 0.15)},
        (1000, 12_000),
        0.03,
        30,
        1,
        (1, 2, 20),
        25,
        {},
    ),
    "cracks": Setting(
        crack,
        {"rate": (1, 5.5, 3.2, 0.5), "power": (0.6, 1.8, 1.2, 0.15)},
        (0.01, 0.12),
        0.01,
        12,
        8,
        (1, 3, 30),
        25,
        {"grid": CYCLES, "noise_sd": pmi.NoisePrior(0.02, 1)},
    ),
    "two branches": Setting(
        resonance,
        {"frequency": (-2, 2, 0.1, 0.5), "gain": (0.8, 1.2, 1, 0.02)},
        (-0.5, 0.5),
        0.01,
        20,
        3,
        (1, 1, 4),
        60,
        {},
    ),
    "shared, discrepancy": Setting(
        creep,
        {"start": (-1, 3, 1, 0.3), "rate": (0.3, 3.7, 2, 0.3), "power": (0.3, 1, 0.6, 0)},
        (0.2, 3),
        0.05,
        15,
        5,
        (1, 3, 15),
        40,
        {"shared": ["power"], "discrepancy": pmi.Discrepancy(0.05, 0.5)},
        lambda place: 0.05 * np.sin(2 * place),
    ),
}


def simulated(setting, counts, rng, first=0):
    """The varying inputs of some cases, and their rows."""
    low, high, mean, sd = np.transpose(list(setting.inputs.values()))
    x = rng.normal(mean, sd, (len(counts), mean.size)).clip(low, high)
    case = np.arange(len(counts)).repeat(counts)
    place = rng.uniform(*setting.span, case.size)
    y = setting.simulator(x[case], place[:, None])
    if "grid" in setting.options:
        y = np.array([np.interp(at, CYCLES, curve) for at, curve in zip(place, y, strict=True)])
    y = rng.normal(y + setting.missed(place), setting.noise)
    return x[:, sd > 0], pd.DataFrame({"y": y, "place": place, "case": first + case})


def row_arguments(setting, rows):
    axis = "along" if "grid" in setting.options else "conditions"
    return {"observed": rows["y"], "groups": rows["case"], axis: rows["place"]}


def problem_of(setting, rows):
    """The expert's means are half an sd off, and the sds a quarter too large."""
    mean, sd = np.transpose([values[2:] for values in setting.inputs.values() if values[3]])
    prior = pmi.NIWPrior.from_expert(mean + sd / 2, 1.25 * sd)
    options = {"noise_sd": setting.noise, "prior": prior} | setting.options
    if "grid" not in options:
        options["condition_bounds"] = {"place": setting.span}
    bounds = {name: values[:2] for name, values in setting.inputs.items()}
    return pmi.InverseProblem(**row_arguments(setting, rows), bounds=bounds, **options)


def fitted(problem, emulator, seed):
    idata = pmi.sample(problem, emulator, random_seed=seed, **SAMPLING)
    return pmi.Result(problem, emulator, idata)


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def units_job(name, seed):
    """The first unit is also refitted, and its number of rows changes with the seed."""
    setting, rng = SETTINGS[name], np.random.default_rng([seed, len(name)])
    rows = simulated(setting, [setting.n_rows] * setting.n_cases, rng)[1]
    counts = np.resize(np.roll(setting.unit_rows, -seed), N_UNITS)
    truth, new = simulated(setting, counts, rng, first=setting.n_cases)
    first = new[new["case"] == setting.n_cases]

    problem, q = problem_of(setting, rows), len(setting.inputs)
    points = pmi.maximin_lhd(problem, setting.n_runs, random_seed=seed)
    emulator = pmi.Kriging.learned().fit(points, setting.simulator(points[:, :q], points[:, q:]))
    result = fitted(problem, emulator, seed)
    fleet, together = timed(result.new_cases, **row_arguments(setting, new), random_seed=seed)
    unit, alone = timed(result.new_cases, **row_arguments(setting, first), random_seed=seed)
    both = pd.concat([rows, first], ignore_index=True)
    refit = fitted(problem_of(setting, both), result.emulator, seed)

    low, high = np.quantile(fleet.draws.X, [0.05, 0.95], axis=0)
    return {
        "distance": distance(unit.draws.X[:, 0], refit.draws.X[:, -1]),
        "coverage": float(((low < truth) & (truth < high)).mean()),
        "flags": fleet.flags.mean().to_dict(),
        "flagged": float(fleet.flags.any(axis=1).mean()),
        "alone": alone,
        "together": together / N_UNITS,
    }


def units():
    rows = []
    for name in SETTINGS:
        jobs = [(name, seed) for seed in SEEDS]
        found = pd.DataFrame([each for _, each in run_jobs("fleet_units", units_job, jobs)])
        distances = quartiles(found["distance"]), f"{found['distance'].max():.2f}"
        shares = (f"{found[column].mean():.1%}" for column in ("coverage", "flagged"))
        seconds = (f"{found[column].median():.2f}" for column in ("alone", "together"))
        rows.append([name, *distances, *shares, *seconds])
    header = ["Problem", "Distance", "Worst", "Coverage", "Flagged", "Seconds alone"]
    print_table([*header, f"A unit, among {N_UNITS}"], rows)


def known_population(C):
    """A result whose every draw is N(0, C), since `propagate` takes SciPy's laws as independent."""
    bounds = dict.fromkeys(("x1", "x2", "x3"), (-20, 20))
    problem = pmi.InverseProblem([0.0, 1.0], noise_sd=1.0, bounds=bounds)
    draws = {"m": np.zeros((2, 100, 3)), "C": np.tile(np.array(C, float), (2, 100, 1, 1))}
    trace = make_trace({"posterior": dataset(problem, draws, DIMS)})
    return pmi.Result(problem, lambda x, d: x[..., 0], trace)


def _sum():
    population = known_population([[1, 0, 0], [0, 1, 1.8], [0, 1.8, 4]])
    return population, lambda x, d: x.sum(), [0.1042, 0.4182, 0.4776]


def _interaction(rho=0.6):
    """x1 + x2 x3, where x1 and x3 are correlated. The effects follow from Shapley's formula."""
    parts = np.array([1 - rho**2 / 3, (3 + rho**2) / 6, (3 + rho**2) / 6])
    population = known_population([[1, 0, rho], [0, 1, 0], [rho, 0, 1]])
    return population, lambda x, d: x[0] + x[1] * x[2], parts / 2


def _ishigami():
    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    both = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    parts = np.array([first + both / 2, second, both / 2])
    inputs = dict.fromkeys(("x1", "x2", "x3"), stats.uniform(-np.pi, 2 * np.pi))

    def ishigami(x, d):
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2

    return inputs, ishigami, parts / parts.sum()


FUNCTIONS = {"sum": _sum, "interaction": _interaction, "Ishigami": _ishigami}


def effects_job(name, seed):
    population, simulator, exact = FUNCTIONS[name]()
    answer = pmi.propagate(population, simulator, budget=50, random_seed=seed, progressbar=False)
    table, seconds = timed(answer.sensitivity)
    return {
        "error": float(np.abs(table["effect"] - exact).max()),
        "coverage": float(((table["low"] <= exact) & (table["high"] >= exact)).mean()),
        "seconds": seconds,
    }


def effects():
    rows = []
    for name in FUNCTIONS:
        jobs = [(name, seed) for seed in SEEDS]
        found = pd.DataFrame([each for _, each in run_jobs("fleet_effects", effects_job, jobs)])
        errors = f"{found['error'].median():.3f}", f"{found['error'].max():.3f}"
        seconds = f"{found['seconds'].median():.1f}"
        rows.append([name, *errors, f"{found['coverage'].mean():.0%}", seconds])
    print_table(["Function", "Largest error, median", "Worst", "Coverage", "Seconds"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("units", "effects"):
        {"units": units, "effects": effects}[part]()
