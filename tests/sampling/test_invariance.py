"""Each move alone must preserve the joint law of (m, C, X, noise, weights, y), in Geweke's manner.

A replicate starts from an exact draw of that law and applies the move a few times. Replicates are
independent, and the mean change of any statistic must be 0, so a paired z-test is exact. Every
move is also broken on purpose, to show that the test would notice.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.emulator.error_basis import ErrorBasis
from pymc_inverse.emulator.study import Study
from pymc_inverse.sampling import chain as chain_module
from pymc_inverse.sampling import conjugate
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.likelihood.exact import log_likelihood
from pymc_inverse.sampling.likelihood.frozen import FrozenError
from pymc_inverse.sampling.moves import (
    CARRIERS,
    CONDITIONAL,
    dense_sweep,
    hamiltonian,
    noise,
    paper,
    particles,
    single_cases,
    transport,
)
from pymc_inverse.sampling.moves.error_weights import ErrorWeights
from pymc_inverse.sampling.proposals.level_sets import fit_mixture
from pymc_inverse.sampling.proposals.mass import Mass
from pymc_inverse.sampling.proposals.population import Proposal, pack
from pymc_inverse.sampling.target import State, Target
from tests.sampling import test_invariance_extended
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
        target = Target(self.study)
        if kind == "basis":
            pivots = np.random.default_rng(1).random((3, 3))
            target = target.marginal(ErrorBasis.of(target.predictor, pivots))
        self.target = target
        self.rng, self.extra, self.missing = (
            np.random.default_rng(0),
            extra,
            np.isnan(target.observed),
        )
        # Proposals are tuned on other draws, so that they do not depend on the state.
        self.history = history = [self.draw() for _ in range(30)]
        variance = 4 * target.noise_variance(np.zeros(2))
        self.mixture = fit_mixture(target, prior.mu, 0.06 * np.eye(2), variance, 6, self.rng)
        self.proposal = Proposal.of(
            np.array([pack(state.m, state.C, target.prior.diagonal) for state in history])
        )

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
        weights = rng.standard_normal((2, target.rank))
        state = State(x, m, C, log_sd * rng.standard_normal(2), weights)
        if target.rank:
            mean, variance = target.given(state).response.moments(target.points_at(x))
            y = rng.normal(mean, variance**0.5)
        else:
            y = self.study.draw_outputs(self.study.row_points(x)[target.rows], rng)
        target.observed = np.where(
            self.missing, np.nan, rng.normal(y, target.noise_variance(state.log_noise) ** 0.5)
        )
        return state

    def statistics(self, state):
        x, m, C = state.x, state.m, state.C
        distance = np.einsum("gk,kh,gh->", x - m, np.linalg.inv(C), x - m)
        fit = log_likelihood(self.target.given(state), x, state.log_noise)
        spread = ((x - 0.5) ** 2).sum(), ((m - 0.5) ** 2).sum(), (state.log_noise**2).sum()
        spread += ((state.weights**2).sum(),)
        correlation = C[0, 1] / np.sqrt(C[0, 0] * C[1, 1])
        return [*m, *np.log(np.diag(C)), correlation, *x.mean(axis=0), *spread, distance, fit]

    def worst_z(self, make_move):
        changes, move = [], make_move(self)
        for _ in range(N_REPLICATES):
            chain = Chain(self.target, self.draw(), self.rng, extra=self.extra)
            before = self.statistics(chain.state)
            for _ in range(3):
                move(chain)
            changes.append(np.subtract(self.statistics(chain.state), before))
        changes = np.array(changes)
        assert (changes != 0).any(axis=1).mean() > 0.3
        return np.max(np.abs(changes.mean(axis=0)) / (changes.std(axis=0) + 1e-300)) * np.sqrt(
            len(changes)
        )


def gibbs(experiment):
    return Chain.draw_population


def paper_sites(experiment):
    return paper.PaperStep().step


def paper_sweeps(experiment):
    return lambda chain: paper.PaperStep().repeat(chain, 3)


def sites(experiment):
    return single_cases.SingleCases(experiment.mixture, 4).step


def collapsed_sites(experiment):
    return single_cases.SingleCases(experiment.mixture, 4, collapses=True).step


def particle(experiment):
    return particles.Particles(experiment.mixture, experiment.proposal).step


def carried(experiment):
    # The data change with every replicate, so this linearisation is a poor one.
    return transport.Transport(experiment.target, experiment.history, experiment.proposal).step


def trajectory(experiment, force=None):
    mass = Mass.of(experiment.target, experiment.history, 35 * np.eye(2))
    return hamiltonian.Hamiltonian(mass, 0.5, force).step


def frozen_trajectory(experiment):
    return trajectory(experiment, FrozenError(experiment.target, experiment.history))


def noise_walk(experiment):
    return noise.NoiseWalk().step


def weights(experiment):
    return ErrorWeights().step


def penalty(m, C):
    return -0.5 * ((m[0] - 0.4) / 0.1) ** 2


UNKNOWN = {"noise_sd": pmi.NoisePrior(0.15, 0.7)}
TRUNCATED, EXTRA = {"truncated": True}, {"extra": penalty}
no_population = lambda self, x, m, C: np.zeros(x.shape[1:])  # noqa: E731
no_rejections = lambda m, C, n, rng: np.empty((0, 2))  # noqa: E731
no_likelihood = lambda *_: 0.0  # noqa: E731
no_density = lambda mixture, x: 0.0  # noqa: E731


def wrong_count(mu, a, scale, nu, *rest):
    return DRAW(mu, a, scale, nu + 2, *rest)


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


def cold_globals(self, rng):
    momentum, spin, velocity = MOMENTUM(self, rng)
    return momentum, 0.3 * spin, velocity


def unlinearised(*arguments):
    pools, log_weight, *rest = PROPOSE(*arguments)
    return pools, 0 * log_weight, *rest


def too_precise(self, variance, log_noise):
    return 4 * PRECISION(self, variance, log_noise)


def shrunk(target, x, log_noise):
    return log_likelihood(target, x, log_noise) + 4 * (log_noise**2).sum() / 5


DRAW, SWEEP, PROPOSE = conjugate.draw_population, dense_sweep.sweep, transport._propose
MOMENTUM, PRECISION = Mass.draw, Target.precision
PRECISE = {"noise_sd": 0.05}
UNCHECKED, TOO_HOT = (Chain, "accept", unchecked), (Mass, "draw", too_hot)
UNTRUNCATED = chain_module, "rejected_draws", no_rejections
MOVE = particles._move
UNCUT = particles, "_move", lambda *given: MOVE(*given[:4], False, *given[5:])
UNLINEARISED = transport, "_propose", unlinearised
NO_POPULATION, NO_DENSITY = (
    (Target, "population", no_population),
    (particles, "log_density", no_density),
)
ALWAYS = hamiltonian, "probability", lambda change: float(np.isfinite(change))
CASES = {
    "gibbs": (gibbs, "marginal", {}, (conjugate, "draw_population", wrong_count)),
    "gibbs-truncated": (gibbs, "marginal", TRUNCATED, UNTRUNCATED),
    "gibbs-extra": (gibbs, "marginal", EXTRA, UNCHECKED),
    "paper-marginal": (paper_sites, "marginal", {}, (paper, "choose_each", always_move)),
    "paper-joint": (paper_sites, "joint", {}, (dense_sweep, "sweep", always_move_jointly)),
    "paper-and-gibbs": (paper_sweeps, "marginal", {}, (paper, "draw_population", wrong_count)),
    "site-simulator": (sites, "simulator", {}, NO_POPULATION),
    "site-joint": (sites, "joint", EXTRA, NO_POPULATION),
    "site-basis": (sites, "basis", {}, NO_POPULATION),
    "site-collapsed": (collapsed_sites, "joint", {}, (dense_sweep, "sweep", never_collapsed)),
    "particle": (particle, "marginal", {}, NO_DENSITY),
    "particle-joint": (particle, "joint", PRECISE, (particles, "coupling", no_likelihood)),
    "particle-basis": (particle, "basis", {}, NO_DENSITY),
    "particle-truncated": (particle, "simulator", TRUNCATED, UNCUT),
    "particle-extra": (particle, "marginal", EXTRA, UNCHECKED),
    "transport": (carried, "marginal", {}, UNLINEARISED),
    "transport-basis": (carried, "basis", TRUNCATED, UNLINEARISED),
    "transport-extra": (carried, "simulator", EXTRA, UNCHECKED),
    "hamiltonian": (trajectory, "marginal", {}, TOO_HOT),
    "hamiltonian-joint": (trajectory, "joint", {}, TOO_HOT),
    "hamiltonian-noise": (trajectory, "simulator", UNKNOWN, TOO_HOT),
    "hamiltonian-basis": (trajectory, "basis", UNKNOWN, (Mass, "draw", cold_globals)),
    "hamiltonian-frozen": (frozen_trajectory, "joint", PRECISE, ALWAYS),
    "hamiltonian-frozen-basis": (frozen_trajectory, "basis", PRECISE, ALWAYS),
    "noise": (noise_walk, "joint", UNKNOWN, (noise, "log_likelihood", shrunk)),
    "weights": (weights, "basis", UNKNOWN, (Target, "precision", too_precise)),
}


def test_every_move_has_a_case():
    names = {name.split("-")[0] for name in (*CASES, *test_invariance_extended.CASES)}
    assert {move.name for move in CONDITIONAL + CARRIERS} <= names


@pytest.mark.parametrize("name", CASES)
def test_move_preserves_the_joint_law(name):
    move, kind, options, _ = CASES[name]
    assert Experiment(kind, **options).worst_z(move) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_deliberate_error_is_caught(name, monkeypatch):
    move, kind, options, fault = CASES[name]
    experiment = Experiment(kind, **options)
    # A compiled caller would not see the replacement.
    monkeypatch.setattr(paper, "_sweeps", paper._sweeps.py_func)
    monkeypatch.setattr(*fault)
    assert experiment.worst_z(move) > LIMIT


def test_a_state_without_likelihood_raises_instead_of_freezing():
    experiment = Experiment("marginal")
    state = experiment.draw()
    with pytest.raises(FloatingPointError, match="log-likelihood of the chain's state"):
        sites(experiment)(
            Chain(experiment.target, replace(state, x=state.x * np.nan), experiment.rng)
        )
