"""Does each of the sampler's mechanisms pay? `python -m benchmarks.ablation`.

One stays only if it gains 1.5 times somewhere, so each is switched off where it should matter.
"""

from unittest import mock

import numpy as np

import pymc_inverse as pmi
from pymc_inverse.sampling import moves
from pymc_inverse.sampling.joint.reduction import JointError, Reduction
from pymc_inverse.sampling.proposals.frozen import FrozenError

from .common import print_table, run_jobs
from .sampler import figure
from .timed import _emulator, _measured, setting

# Of a fixed length, since a sampler that lacks a mechanism may never converge.
SAMPLING = {"draws": 250, "max_draws": 250, "tune": 496, "cores": 1, "progressbar": False}


def _never_fitted(kind):
    return mock.patch.object(kind, "fit", return_value=None)


def _never_reduced():
    return mock.patch.object(JointError, "reduced", return_value=Reduction({}, np.inf))


SWITCHES = {
    "Transport": lambda: _never_fitted(moves.Transport),
    "Particles": lambda: _never_fitted(moves.Particles),
    "Given spread": lambda: _never_fitted(moves.GivenSpread),
    "Hamiltonian": lambda: _never_fitted(moves.Hamiltonian),
    "Frozen error": lambda: _never_fitted(FrozenError),
    "A basis for joint error": _never_reduced,
}
# The mechanism, the problem, its runs (0 for those of a campaign) and the error.
ROWS = [
    ("Transport", "river", 25, "marginal"),
    ("Particles", "paper_toy", 10, "marginal"),
    ("Given spread", "orange", 0, "marginal"),
    ("Hamiltonian", "four_inputs", 40, "marginal"),
    ("Frozen error", "four_inputs", 40, "marginal"),
    ("A basis for joint error", "river", 25, "joint"),
]


def measure(mechanism, name, n_runs, error):
    """ESS per second, with the mechanism and without."""
    problem, emulator = setting(name, n_runs, 0) if n_runs else _emulator(name)

    def speed():
        options = {"emulator_error": error, "random_seed": 0} | SAMPLING
        found = _measured(lambda: pmi.sample(problem, emulator, **options))
        return found["ess"] / found["seconds"]

    with_it = speed()
    with SWITCHES[mechanism]():
        return with_it, speed()


if __name__ == "__main__":
    rows = [
        [*row, figure(with_it), figure(without), figure(with_it / without)]
        for row, (with_it, without) in run_jobs("ablation", measure, ROWS)
    ]
    print_table(["Mechanism", "Problem", "Runs", "Error", "ESS/s", "Without", "Gain"], rows)
