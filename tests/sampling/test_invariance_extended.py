"""As `test_invariance`, for curves, the weak prior and the other global unknowns.

The data are simulated here, row by row, from the model as the manual states it.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.emulator.error_basis import CurveBasis, ErrorBasis
from pymc_inverse.emulator.segment_sites import CompressedSites
from pymc_inverse.emulator.sites import discrepancy_columns
from pymc_inverse.emulator.study import Study
from pymc_inverse.sampling import chain as chain_module
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.likelihood.exact import log_likelihood
from pymc_inverse.sampling.moves import (
    Effects,
    ErrorWeights,
    GivenSpread,
    Hamiltonian,
    NoiseLength,
    NoiseWalk,
    Particles,
    Shift,
    SingleCases,
    Stretch,
    Transport,
    stretch,
)
from pymc_inverse.sampling.proposals.level_sets import fit_mixture
from pymc_inverse.sampling.proposals.mass import Curvature, Mass
from pymc_inverse.sampling.proposals.population import Proposal, pack
from pymc_inverse.sampling.target import Target
from tests.support import bent, bent_emulator, bent_problem

pytestmark = pytest.mark.any_stack

N_REPLICATES, LIMIT = 600, 4.2


class Experiment:
    def __init__(self, emulated=True, basis=False, **options):
        self.problem = problem = bent_problem(n_cases=4, n_rows=3, **{"noise_sd": 0.2} | options)
        self.study = Study(problem, bent_emulator(problem, 8) if emulated else bent)
        self.rng, self.target = np.random.default_rng(0), Target(self.study)
        if basis:
            own = ErrorBasis.of(self.target.response.fields[0].kernels, self.rng.random((2, 3)))
            self.target = self.target.marginal(CurveBasis({0: own}, {0: self.study.sites.sds[0]}))
        chains = [self.draw() for _ in range(30)]
        self.history, self.target = [chain.state for chain in chains], chains[-1].target

    def population(self):
        problem, rng, q = self.problem, self.rng, self.target.q
        if isinstance(prior := problem.prior, pmi.NIWPrior):
            return [part[0] for part in prior.draw(1, rng)]
        if not prior.correlated:
            return rng.random(q), np.diag((0.25 * rng.standard_t(2, q)) ** 2)
        scale = np.diag(4 * rng.gamma(0.5, 0.25**2, q))
        return rng.random(q), stats.invwishart.rvs(q + 1, scale, random_state=rng)

    def draw(self):
        problem, target, rng = self.problem, self.target, self.rng
        while True:
            m, C = self.population()
            values = (
                rng.standard_normal(target.global_precision.size) / target.global_precision**0.5
            )
            state = target.state_of(rng.multivariate_normal(m, C, 4), m, C, values)
            x = state.x + (target.shift_of(state) if state.effects.size else 0)
            if ((x > 0) & (x < 1)).all():
                break
        state, length, sd = replace(state, x=x), problem.noise_length, problem.noise_sd[:, 0]
        if prior := problem.noise_length_prior:
            length = length * np.exp(prior.log_sd * rng.standard_normal())
        inputs = np.hstack([x, np.tile(stats.norm.cdf(state.shared), (4, 1))])
        points, sd = self.study.row_points(inputs), sd * np.exp(state.log_noise)
        mean, error = self.study.response.moments(points)
        if (law := problem.noise_law) is not None:
            relative = law.relative * np.exp(state.log_relative.sum())
            y = mean + np.sqrt(error + sd[:, None] ** 2 + (relative * mean) ** 2) * rng.standard_t(
                law.df, mean.shape
            )
        else:
            y = (
                self.study.draw_outputs(points, rng)
                if not target.basis
                else self.given_basis(state)
            )
            apart = np.abs(problem.along - problem.along[:, None]) / (length or 1e-9)
            same = problem.case_index == problem.case_index[:, None]
            y += rng.multivariate_normal(0 * sd, same * np.exp(-apart) * np.outer(sd, sd))[:, None]
        y += discrepancy_columns(problem) @ state.weights[0, : target.n_functions]
        target = target.marginal(target.basis)
        target.set_data(y if law is None else y.clip(*law.limits), problem.noise_sd, length)
        return Chain(target, state, rng)

    def given_basis(self, state):
        own, given = self.study.response.components[0], self.target.given(state)
        field = given.response.fields[0]
        own = replace(own, kernels=field.kernels, coefficients=field.coefficients)
        points = given.points_at(state.x)[self.problem.case_index, :-1]
        response = replace(self.study.response, components=(own,))
        return response.draw(np.hstack([points, self.study.conditions[:, -2:]]), False, self.rng)

    def statistics(self, chain):
        target, state = chain.target, chain.state
        gaps, values = target.centred(state) - state.m, target.globals_of(state)
        distance = np.einsum("gk,kh,gh->", gaps, np.linalg.inv(state.C), gaps)
        fit = log_likelihood(target.given(state), state.x, state.log_noise)
        spread = ((state.m - 0.5) ** 2).sum(), values**2 @ target.global_precision
        further = np.log(target.length or 1), values[:2].sum(), np.linalg.slogdet(state.C)[1]
        return [*state.m, *np.log(np.diag(state.C)), *spread, *further, distance, fit]

    def worst_z(self, make_move):
        changes, move = [], make_move(self)
        for _ in range(N_REPLICATES):
            before = self.statistics(chain := self.draw())
            for _ in range(3):
                move(chain)
            changes.append(np.subtract(self.statistics(chain), before))
        assert np.any(changes, axis=1).mean() > 0.3
        return (
            np.max(np.abs(np.mean(changes, 0)) / (np.std(changes, 0) + 1e-300)) * N_REPLICATES**0.5
        )

    @property
    def mixture(self):
        target, q = self.target, self.target.q
        return fit_mixture(
            target, np.full(q, 0.5), 0.06 * np.eye(q), 4 * target.sites.noise, 6, self.rng
        )

    @property
    def proposal(self):
        diagonal = self.target.prior.diagonal
        return Proposal.of(np.array([pack(s.m, s.C, diagonal) for s in self.history]))


def trajectory(e):
    return Hamiltonian(Mass.of(e.target, e.history, 35 * np.eye(e.target.q)), 0.4).step


def given_spread(e):
    move = GivenSpread(None, 0.5)
    move.curvature = Curvature(e.target, e.history)
    return move.step


def stale_scales(weak, C, rng):
    return weak._replace(scale=0.1 * np.eye(len(C)))


def smooth_noise(*arguments):
    return 0.2 + NOISE_LEFT(*arguments) / 10


def halved_effects(self, chain):
    EFFECTS(self, chain)
    chain.state = replace(chain.state, effects=0.5 * chain.state.effects)


NOISE_LEFT, EFFECTS = CompressedSites.noise_left, Effects.step
UNKNOWN = {"noise_sd": pmi.NoisePrior(0.2, 0.5)}
LENGTH = UNKNOWN | {"noise_length": pmi.NoisePrior(0.3, 0.7)}
WEAK, DIAGONAL = {"prior": None}, {"prior": pmi.WeakPrior(correlated=False)}
COVARIATE = {"covariates": {"a": np.repeat([0.0, 1, 2, 4], 3)}}
GLOBALS = {"shared": ["c"], "discrepancy": pmi.Discrepancy(0.2, 1.0)} | COVARIATE
LAW = {"relative_noise": pmi.NoisePrior(0.1), "noise_df": 4, "censored_below": 0.5} | UNKNOWN
HOT = Mass, "draw", lambda self, rng: tuple(1.5 * part for part in DRAW(self, rng))
STALE, DRAW = (chain_module, "with_fresh_scales", stale_scales), Mass.draw
NO_PRIOR = stretch, "log_weak", lambda C, diagonal: 0.0
NO_SHIFT = Target, "less_shift", lambda self, candidates: candidates
CASES = {
    "gibbs-weak": (lambda e: Chain.draw_population, WEAK | COVARIATE, STALE),
    "gibbs-diagonal": (lambda e: Chain.draw_population, DIAGONAL, STALE),
    "site-law": (lambda e: SingleCases(e.mixture, 4).step, GLOBALS | LAW, NO_SHIFT),
    "particle": (lambda e: Particles(e.mixture, e.proposal).step, GLOBALS | DIAGONAL, NO_SHIFT),
    "transport": (lambda e: Transport(e.target, e.history, e.proposal).step, GLOBALS | WEAK, STALE),
    "hamiltonian-curves": (trajectory, GLOBALS | UNKNOWN | {"basis": True}, HOT),
    "hamiltonian-law": (trajectory, GLOBALS | LAW | DIAGONAL, HOT),
    "hamiltonian-simulator": (trajectory, GLOBALS | LENGTH | {"emulated": False}, HOT),
    "shift": (
        lambda e: Shift(Mass.of(e.target, e.history, 35 * np.eye(3))).step,
        {"basis": True},
        ("pymc_inverse.sampling.moves.shift.population_pull", lambda *_: (0, 0 * np.eye(3), 0)),
    ),
    "given_spread": (given_spread, GLOBALS | WEAK, HOT),
    "stretch": (lambda e: Stretch(np.ones(3)).step, WEAK | COVARIATE, NO_PRIOR),
    "stretch-diagonal": (lambda e: Stretch(np.ones(3)).step, DIAGONAL, NO_PRIOR),
    "effects": (lambda e: Effects().step, COVARIATE, (Effects, "step", halved_effects)),
    "weights": (
        lambda e: ErrorWeights().step,
        GLOBALS | {"basis": True},
        (Target, "precision", lambda self, v, n: 1e-3 + 0 * v),
    ),
    "noise-law": (
        lambda e: NoiseWalk().step,
        LAW,
        ("pymc_inverse.sampling.moves.noise.log_likelihood", lambda *_: 0.0),
    ),
    "noise_length": (
        lambda e: NoiseLength().step,
        LENGTH | GLOBALS,
        (CompressedSites, "noise_left", smooth_noise),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_move_preserves_the_joint_law(name):
    move, options, _ = CASES[name]
    assert Experiment(**options).worst_z(move) < LIMIT


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_deliberate_error_is_caught(name, monkeypatch):
    move, options, fault = CASES[name]
    experiment = Experiment(**options)
    monkeypatch.setattr(*fault)
    assert experiment.worst_z(move) > LIMIT
