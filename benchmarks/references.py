"""Converged posteriors under the true simulator, cached on disk."""

import numpy as np

import pymc_inverse as pmi
from pymc_inverse.response import response_of, row_points
from pymc_inverse.sampling.driver import Run, Settings
from pymc_inverse.sampling.likelihood import FrozenError
from pymc_inverse.sampling.target import Target

from . import problems
from .common import CACHE

MIN_ESS = 1000


def reference(name, seed):
    """Draws of (m, log sd), from four chains with R-hat < 1.01 and a bulk ESS of 1,000 or more."""
    path = CACHE / "references" / f"{name}-{seed}.npy"
    if not path.exists():
        problem, simulator = getattr(problems, name)(seed)
        sample = _guided if name == "garonne" else _plain
        for draws in (750, 1500, 3000, 6000):
            idata = sample(problem, simulator, draws, [seed, draws])
            if pmi.diagnostics.check_convergence(idata).ess_bulk >= MIN_ESS:
                break
        assert pmi.diagnostics.check_convergence(idata).converged
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, problems.parameters(idata))
    return np.load(path)


def _plain(problem, simulator, draws, seed):
    rng = np.random.default_rng(seed)
    return pmi.sample(problem, simulator, draws=draws, random_seed=rng, progressbar=False)


def _guided(problem, simulator, draws, seed):
    """Finite differences of a slow solver cost minutes, so a dense local emulator steers the
    trajectories. The solver itself accepts or rejects each one, which keeps the chain exact."""
    rng, q = np.random.default_rng(seed), len(problem.input_names)
    points = pmi.maximin_lhd(problem, 60, random_seed=rng)
    short = Settings(draws=100, max_draws=100, chains=1, tune=112, sweeps=1)
    for size in (60, 130):
        emulator = pmi.Kriging("matern52", "constant", n_starts=1)
        emulator.fit(points, simulator(points[:, :q], points[:, q:]))
        idata, _ = Run(problem, response_of(problem, emulator), False, short, rng).converge()
        near = row_points(problem, idata.posterior["X"].to_numpy()[0]).reshape(-1, q + 1)
        points = np.vstack([points[:60], rng.permutation(near)[:size]])
    emulator.fit(points, simulator(points[:, :q], points[:, q:]))
    guide, exact = response_of(problem, emulator), Target(problem, response_of(problem, simulator), False)

    class Guided(Run):
        def _tuned_chain(self, index):
            chain = super()._tuned_chain(index)
            move = chain.hamiltonian
            move.frozen = FrozenError(self.target, [chain.state])
            chain.target = move.target = exact
            chain.particles, chain.site_share, chain.tries, chain.sweeps = None, 0.1, 3, 3
            chain.advance(100)
            return chain

    return Guided(problem, guide, False, Settings(draws=draws, tune=240), rng).converge()[0]
