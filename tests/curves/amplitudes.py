"""Emulators whose curves have an amplitude, whether or not they need one."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

import pymc_inverse as pmi
from pymc_inverse.emulator.matching import fitted, for_problem


@contextmanager
def always_an_amplitude():
    with (
        patch("pymc_inverse.emulator.fitting.learner.NEEDED_GAIN", np.inf),
        patch("pymc_inverse.emulator.fitting.amplitudes.LEAST_RANGE", 1.0),
    ):
        yield


def emulate_for(problem, simulator, n_runs, seed=0, **options):
    """As a campaign fits it, so that no study has to fit it again."""
    points, q = pmi.maximin_lhd(problem, n_runs, random_seed=seed), len(problem.input_names)
    template = for_problem(problem, pmi.Kriging(**options))
    return fitted(problem, template, points, simulator(points[:, :q], points[:, q:]))
