"""Does each of the sampler's mechanisms pay? `python -m benchmarks.ablation [problems]`.

Each that the sampler uses on a problem is switched off in turn. One stays only if it gains 1.5
times somewhere. A single run's ESS is uncertain by about a third.
"""

import sys
from contextlib import nullcontext
from unittest import mock

import numpy as np

import pymc_inverse as pmi
from pymc_inverse.sampling import moves
from pymc_inverse.sampling.joint.reduction import WEIGHTS, JointError, Reduction
from pymc_inverse.sampling.proposals.frozen import FrozenError
from pymc_inverse.sampling.run import Run

from .common import print_table, run_jobs
from .sampler import figure
from .timed import _emulator, _measured, setting

# Of a fixed length, since a sampler that lacks a mechanism may never converge.
USUAL, BRIEF = {"draws": 400, "tune": 496}, {"draws": 80, "tune": 112}
# The problem, its runs (0 for those of a campaign) and the error; then the length.
ROWS = {
    ("river", 25, "marginal"): USUAL,
    ("river", 25, "joint"): USUAL,
    ("paper_toy", 10, "marginal"): USUAL,
    ("paper_toy", 10, "joint"): USUAL,
    ("four_inputs", 40, "marginal"): USUAL,
    ("drug", 0, "auto"): USUAL,
    ("cooling", 0, "auto"): USUAL,
    ("cracks", 0, "auto"): USUAL,
    ("ring_down", 0, "auto"): USUAL,
    ("river_discrepancy", 0, "auto"): USUAL,
    ("orange", 0, "auto"): USUAL,
    ("theoph", 0, "auto"): USUAL,
    ("soybean", 0, "auto"): USUAL,
    ("phenobarb", 0, "auto"): BRIEF,
    ("no_spread", 50, "marginal"): USUAL,
    ("ten_inputs", 200, "marginal"): BRIEF,
}
OPTIONAL = {kind.__name__: kind for kind in (*moves.CARRIERS, moves.Stretch, FrozenError)}
BASIS = "A basis for joint error"


def without(mechanism):
    if mechanism == BASIS:
        return mock.patch.object(JointError, "reduced", return_value=Reduction({}, np.inf))
    return mock.patch.object(OPTIONAL[mechanism], "fit", return_value=None)


def in_use(run):
    own = [*run.chains[0].moves]
    own += [getattr(move, "force", None) for move in own]
    used = [name for name, kind in OPTIONAL.items() if kind in map(type, own)]
    if WEIGHTS in run.target.unknowns.rows and run.joint.can_be_dense:
        used.append(BASIS)
    return used


def measure(name, n_runs, error):
    """ESS per second: with everything, and without each mechanism that was then in use."""
    problem, emulator = setting(name, n_runs, 0) if n_runs else _emulator(name)
    length = ROWS[name, n_runs, error]
    options = {"emulator_error": error, "cores": 1, "random_seed": 0, "progressbar": False}
    pmi.sample(problem, emulator, max_draws=8, tune=16, **options)  # imports, and loads the code

    def speed(mechanism=None):
        with nullcontext() if mechanism is None else without(mechanism):
            found = _measured(
                lambda: pmi.sample(problem, emulator, max_draws=length["draws"], **length | options)
            )
        return found["ess"] / found["seconds"]

    with mock.patch.object(Run, "trace", autospec=True, side_effect=Run.trace) as spy:
        whole = speed()
    (run,) = spy.call_args.args
    return whole, {mechanism: speed(mechanism) for mechanism in in_use(run)}


if __name__ == "__main__":
    jobs = [row for row in ROWS if row[0] in (sys.argv[1:] or row)]
    mechanisms, rows = [*OPTIONAL, BASIS], []
    for row, (whole, each) in run_jobs("ablation", measure, jobs):
        gains = [figure(whole / each[name]) if name in each else "" for name in mechanisms]
        rows.append([*row, figure(whole), *gains])
    print_table(["Problem", "Runs", "Error", "ESS/s", *mechanisms], rows)
