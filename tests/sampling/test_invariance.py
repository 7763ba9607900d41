"""Each move alone must preserve the joint law of (m, C, X, noise, y), in Geweke's manner.

A replicate starts from an exact draw of that law and applies the move a few times. Replicates are
independent, and the mean change of any statistic must be 0, so a paired z-test is exact. Every
move is also broken on purpose, to show that the test would notice.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.emulator.study import Study
from pymc_inverse.sampling import chain as chain_module
from pymc_inverse.sampling import conjugate
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.likelihood import FrozenError, curvature, log_likelihood
from pymc_inverse.sampling.moves import dense_sweep as coupled
from pymc_inverse.sampling.moves import hamiltonian, noise, particles
from pymc_inverse.sampling.moves import single_cases as sites
from pymc_inverse.sampling.moves.hamiltonian import HamiltonianMove
from pymc_inverse.sampling.moves.particles import ParticleMove, pack
from pymc_inverse.sampling.proposals.level_sets import fit_mixture
from pymc_inverse.sampling.target import State, Target
from tests.support import curved, curved_problem, emulate

pytestmark = pytest.mark.any_stack

N_REPLICATES = 1500
LIMIT = 4.2  # a false alarm in 1 test of 3,000, over a dozen statistics


class Experiment:
    def __init__(self, kind, extra=None, **options):
        # A poor emulator and a population that reaches the faces make every term matter.
        prior = pmi.NIWPrior.from_expert([0.6, 0.4], [0.2, 0.2], a=4)
        options = {"missing": True, "groups": list("abacbd"), "noise_sd": 0.15} | options
        problem = curved_problem(n=6, prior=prior, **options)
        rough = {"kernel": "matern52", "trend": "constant", "length_scale": 0.7}
        emulator = curved if kind == "simulator" else emulate(problem, curved, 6, **rough)
        self.study = Study(problem, emulator, "joint" if kind == "joint" else "marginal")
        self.target = target = Target(self.study)
        self.rng, self.extra, self.missing = (
            np.random.default_rng(0),
            extra,
            np.isnan(target.observed),
        )
        # Proposals are tuned on other draws, so that they do not depend on the state.
        self.history = history = [self.draw() for _ in range(30)]
        variance = 4 * target.noise_variance(np.zeros(2))
        self.mixture = fit_mixture(target, prior.mu, 0.06 * np.eye(2), variance, 6, self.rng)
        self.curvature = [
            np.mean(c, axis=0) for c in zip(*(curvature(target, s) for s in history), strict=True)
        ]
        self.frozen = None if kind == "simulator" else FrozenError(target, history)

    def draw(self):
        target, rng, prior = self.target, self.rng, self.target.prior
        while True:
            C = stats.invwishart.rvs(prior.nu, prior.scale, random_state=rng)
            m = rng.multivariate_normal(prior.mu, C / prior.a)
            x = rng.multivariate_normal(m, C, 200 if target.truncated else target.n_cases)
            x = x[((x > 0) & (x < 1)).all(axis=1)][: target.n_cases]
            if len(x) == target.n_cases and (
                not self.extra or -rng.exponential() < self.extra(m, C)
            ):
                break
        log_sd = 0 if target.noise_log_sd is None else target.noise_log_sd
        state = State(x, m, C, log_sd * rng.standard_normal(2))
        y = self.study.draw_outputs(self.study.row_points(x)[target.rows], rng)
        target.observed = np.where(
            self.missing, np.nan, rng.normal(y, target.noise_variance(state.log_noise) ** 0.5)
        )
        return state

    def statistics(self, state):
        x, m, C = state.x, state.m, state.C
        distance = np.einsum("gk,kh,gh->", x - m, np.linalg.inv(C), x - m)
        fit = log_likelihood(self.target, x, state.log_noise)
        spread = ((x - 0.5) ** 2).sum(), ((m - 0.5) ** 2).sum(), (state.log_noise**2).sum()
        correlation = C[0, 1] / np.sqrt(C[0, 0] * C[1, 1])
        return [*m, *np.log(np.diag(C)), correlation, *x.mean(axis=0), *spread, distance, fit]

    def worst_z(self, make_move):
        changes = []
        for _ in range(N_REPLICATES):
            chain = Chain(self.target, self.draw(), self.rng, self.extra)
            before, move = self.statistics(chain.state), make_move(self, chain)
            for _ in range(3):
                move()
            changes.append(np.subtract(self.statistics(chain.state), before))
        changes = np.array(changes)
        assert (changes != 0).any(axis=1).mean() > 0.3
        return np.max(np.abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-300)) * np.sqrt(
            len(changes)
        )


def gibbs(experiment, chain):
    return lambda: chain.move_population(chain.augmented_prior())


def paper_sites(experiment, chain):
    return chain.move_sites


def mixture_sites(experiment, chain):
    chain.mixture, chain.tries = experiment.mixture, 4
    return chain.move_sites


def compiled_sweeps(experiment, chain):
    chain.mixture, chain.tries = experiment.mixture, 4
    return lambda: chain.move_sites(3)


def particle(experiment, chain):
    history = np.array([pack(state.m, state.C) for state in experiment.history])
    move = ParticleMove(chain.target, experiment.mixture, history)
    return lambda: chain.move_particles(move, chain.augmented_prior())


def trajectory(experiment, chain, frozen=None):
    move = HamiltonianMove(chain.target, *experiment.curvature, 35 * np.eye(2), 0.5, frozen)
    return lambda: chain.move_hamiltonian(move, chain.augmented_prior())


def frozen_trajectory(experiment, chain):
    return trajectory(experiment, chain, experiment.frozen)


def noise_walk(experiment, chain):
    def move():
        chain.state = noise.update_noise(chain.target, chain.state, chain.rng)

    return move


def penalty(m, C):
    return -0.5 * ((m[0] - 0.4) / 0.1) ** 2


UNKNOWN = {"noise_sd": pmi.NoisePrior(0.15, 0.7)}
TRUNCATED, EXTRA = {"truncated": True}, {"extra": penalty}
no_population = lambda x, m, C: np.zeros(x.shape[1:])  # noqa: E731
no_rejections = lambda m, C, n, rng: np.empty((0, 2))  # noqa: E731
no_likelihood = lambda *_: 0.0  # noqa: E731
no_density = lambda mixture, x: 0.0  # noqa: E731


def wrong_count(mu, a, scale, nu, x, stream):
    return DRAW(mu, a, scale, nu + 2, x, stream)


def always_move(log_weight, uniform):
    return np.isfinite(log_weight[:, 1]).astype(int), 0.0


def always_move_jointly(predictor, rows, prior, collapsed, candidates, log_weight, order, uniform):
    return always_move(log_weight, uniform)


def never_collapsed(predictor, rows, prior, collapsed, *rest):
    return SWEEP(predictor, rows, prior, False, *rest)


def unchecked(self, proposal, correction=0.0):
    self.state = proposal
    return True


def too_hot(self, rng):
    return tuple(1.5 * part for part in MOMENTUM(self, rng))


def shrunk(target, x, log_noise):
    return log_likelihood(target, x, log_noise) + 4 * (log_noise**2).sum() / 5


DRAW, SWEEP = conjugate.draw_population, coupled.sweep
MOMENTUM = HamiltonianMove.draw_momentum
CASES = {
    "gibbs": (gibbs, "marginal", {}, (conjugate, "draw_population", wrong_count)),
    "gibbs-truncated": (
        gibbs,
        "marginal",
        TRUNCATED,
        (chain_module, "rejected_draws", no_rejections),
    ),
    "gibbs-extra": (gibbs, "marginal", EXTRA, (Chain, "_accept", unchecked)),
    "paper-marginal": (paper_sites, "marginal", {}, (sites, "_choose_each", always_move)),
    "paper-joint": (paper_sites, "joint", {}, (coupled, "sweep", always_move_jointly)),
    "sites-simulator": (mixture_sites, "simulator", {}, (sites, "population", no_population)),
    "sites-joint": (mixture_sites, "joint", EXTRA, (sites, "population", no_population)),
    "sites-collapsed": (compiled_sweeps, "joint", {}, (coupled, "sweep", never_collapsed)),
    "sites-and-gibbs": (compiled_sweeps, "marginal", {}, (sites, "draw_population", wrong_count)),
    "particles": (
        particle,
        "marginal",
        {},
        (particles, "log_density", no_density),
    ),
    "particles-joint": (
        particle,
        "joint",
        {"noise_sd": 0.05},
        (chain_module, "coupling", no_likelihood),
    ),
    "particles-truncated": (
        particle,
        "simulator",
        TRUNCATED,
        (chain_module, "rejected_draws", no_rejections),
    ),
    "particles-extra": (particle, "marginal", EXTRA, (Chain, "_accept", unchecked)),
    "hamiltonian": (trajectory, "marginal", {}, (HamiltonianMove, "draw_momentum", too_hot)),
    "hamiltonian-joint": (trajectory, "joint", {}, (HamiltonianMove, "draw_momentum", too_hot)),
    "hamiltonian-noise": (
        trajectory,
        "simulator",
        UNKNOWN,
        (HamiltonianMove, "draw_momentum", too_hot),
    ),
    "hamiltonian-frozen": (
        frozen_trajectory,
        "joint",
        {"noise_sd": 0.05},
        (hamiltonian, "_probability", lambda change: float(np.isfinite(change))),
    ),
    "noise": (noise_walk, "joint", UNKNOWN, (noise, "log_likelihood", shrunk)),
}


@pytest.mark.parametrize("name", CASES)
def test_move_preserves_the_joint_law(name):
    move, kind, options, _ = CASES[name]
    assert Experiment(kind, **options).worst_z(move) < LIMIT


@pytest.mark.parametrize("name", CASES)
def test_a_deliberate_error_is_caught(name, monkeypatch):
    move, kind, options, fault = CASES[name]
    experiment = Experiment(kind, **options)
    # A compiled caller would not see the replacement.
    monkeypatch.setattr(sites, "_sweeps", sites._sweeps.py_func)
    monkeypatch.setattr(*fault)
    assert experiment.worst_z(move) > LIMIT


def test_a_state_without_likelihood_raises_instead_of_freezing():
    experiment = Experiment("marginal")
    state = experiment.draw()
    with pytest.raises(FloatingPointError, match="log-likelihood of the chain's state"):
        Chain(experiment.target, replace(state, x=state.x * np.nan), experiment.rng).sweep()
