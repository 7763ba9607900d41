"""A small problem with simulated data, and the parts of models for it."""

import numpy as np
import pymc as pm

import pymc_inverse as pmi

N = 6
OPTIONS = {
    "sample_kwargs": {"max_draws": 10, "tune": 16, "chains": 2, "cores": 1},
    "progressbar": False,
}


def simulator(x, d):
    return x[0] + np.sin(x[1])


def problem_with(**options):
    observed = np.random.default_rng(0).normal(1, 0.15, N)
    options = {"bounds": {"a": (0, 1), "b": (0, 1)}, "noise_sd": 0.1} | options
    return pmi.InverseProblem(observed, **options)


def inputs(**options):
    return pm.Normal("z", pm.Normal("centre", 0.5, 0.1), 0.1, shape=(N, 2), **options)


def measure(X, problem, emulator, name="y", **options):
    options |= {"problem": problem, "emulator": emulator, "emulator_error": "marginal"}
    return pmi.Measurements(name, X, **options)


def plain(problem, emulator):
    with pm.Model() as model:
        measure(inputs(), problem, emulator)
    return model
