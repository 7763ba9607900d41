"""Converged posteriors under the true simulator, cached on disk."""

from itertools import combinations_with_replacement

import numpy as np

import pymc_inverse as pmi
from examples.garonne import parameters
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.moves import Hamiltonian, SingleCases
from pymc_inverse.sampling.run import Run
from pymc_inverse.sampling.settings import Settings
from pymc_inverse.sampling.target import build_target
from pymc_inverse.sampling.tuning.window import Window

from .common import CACHE
from .suite import PROBLEMS, smooth


def reference(name, seed):
    """Draws of (m, log sd) from four converged chains of at least 500 draws."""
    return np.load(reference_file(name, seed))


def reference_file(name, seed):
    path = CACHE / "references" / f"{name}-{seed}.npy"
    if not path.exists():
        problem, simulator = PROBLEMS[name][0](seed)
        exact = Study(problem, smooth(simulator))
        settings = Settings(draws=500 if name == "garonne" else 1000)
        if name == "garonne":
            run = _Guided(Study(problem, _cubics(problem, simulator)), settings, seed)
            run.exact = build_target(exact)
        else:
            run = Run(exact, settings, seed)
        idata, convergence = run.converge()
        assert convergence.converged, convergence
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, parameters(idata))
    return str(path)


class _Force:
    """The slopes of another target's likelihood."""

    relative_work = 1.0

    def __init__(self, target):
        self.target = target

    def __call__(self, given, points):
        return self.target.error.slopes(self.target, points)


class _Guided(Run):
    """Finite differences of a solver cost minutes, so polynomials steer the trajectories. The
    solver itself accepts or rejects every move, which keeps the chain exact."""

    def tune(self):
        super().tune()
        window = Window(self.chains)
        for _ in range(64):
            window.sweep(64)
        for chain in self.chains:
            sites, trajectory = SingleCases.fit(window), Hamiltonian.fit(window)
            trajectory.force = _Force(self.target)
            chain.target, chain.moves, sites.share = self.exact, [sites, trajectory], 0.3
            chain.advance(50)


def _cubics(problem, simulator):
    """For each observation's discharge, a cubic in the inputs fitted around its posterior."""
    q, order = len(problem.input_names), np.argsort(problem.conditions[:, 0])
    points = pmi.maximin_lhd(problem, 40, random_seed=0)
    emulator = pmi.Kriging().fit(points, simulator(points[:, :q], points[:, q:]))
    short = Settings(draws=200, max_draws=200, chains=1, tune=112, sweeps=1)
    idata, _ = Run(Study(problem, emulator), short, 0).converge()
    X = idata.posterior["X"].to_numpy()[0]
    X = np.clip(X + 0.3 * (X - X.mean(axis=0)), *problem.input_box)
    powers = np.array(list(combinations_with_replacement(range(q + 1), 3))).T

    def terms(x):
        u = np.vstack([np.ones(len(x)), (x / problem.prior.mu - 1).T])
        return (u[powers[0]] * u[powers[1]] * u[powers[2]]).T

    fits = [
        np.linalg.lstsq(
            terms(X[:, i]), simulator(X[:, i], np.tile(problem.conditions[i], (200, 1)))
        )[0]
        for i in order
    ]
    discharges, fits = problem.conditions[order, 0], np.array(fits)
    return lambda x, d: (terms(x)[:, None] @ fits[np.searchsorted(discharges[:-1], d[:, 0])])[:, 0]
