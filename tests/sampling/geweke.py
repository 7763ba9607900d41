"""Geweke's (2004) test of a move: it must preserve the joint law of the unknowns and the data.

A replicate starts from an exact draw of that law and applies the move a few times. Replicates are
independent, and the mean change of any statistic must be 0, so a paired z-test is exact.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.likelihood.error_basis import ErrorBasis
from pymc_inverse.likelihood.noise import CompressedNoise
from pymc_inverse.likelihood.study import Study
from pymc_inverse.model.density import Parameters
from pymc_inverse.model.forward import draw_measurements
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.joint.reduction import WEIGHTS, dense, with_weights
from pymc_inverse.sampling.proposals.level_sets import fit_mixture
from pymc_inverse.sampling.proposals.population import Proposal, pack
from pymc_inverse.sampling.target import State, build_target
from pymc_inverse.sampling.target.unknowns import Block
from tests.support import bent, bent_emulator, bent_problem, curved, curved_problem, emulate


def on_rows(form="marginal", extra=None, **options):
    """A poor emulator and a population that reaches the faces make every term matter."""
    prior = pmi.NIWPrior.from_expert([0.6, 0.4], [0.2, 0.2], a=4)
    options = {"missing": True, "groups": list("abacbd"), "noise_sd": 0.15} | options
    problem = curved_problem(n=6, prior=prior, **options)
    rough = {"kernel": "matern52", "trend": "constant", "length_scale": 0.7}
    H = curved if form == "simulator" else emulate(problem, curved, 6, **rough)
    return Experiment(problem, H, form, 1500, extra)


def on_curves(form="marginal", **options):
    problem = bent_problem(n_cases=4, n_rows=3, **{"noise_sd": 0.2} | options)
    return Experiment(
        problem, bent if form == "simulator" else bent_emulator(problem, 8), form, 600
    )


class Experiment:
    """The bounds are the unit cube. `form` is "simulator", "marginal", "basis" or "dense"."""

    def __init__(self, problem, H, form, n_replicates, extra=None):
        self.problem, self.n_replicates, self.rng = problem, n_replicates, np.random.default_rng(0)
        self.study = Study(problem, H, "joint" if form == "dense" else "marginal")
        target = build_target(self.study)
        target = replace(target, population=replace(target.population, extra=extra))
        if form == "basis":
            source = target.response.source(0, target.data.n_sites)
            basis = ErrorBasis.of(source.kernels, np.random.default_rng(1).random((3, 3)))
            target = with_weights(target, {0: Block(basis, source.root.shape[-1])})
        self.target = dense(target) if form == "dense" else target
        # Moves are tuned on other draws, so that they do not depend on the state.
        chains = [self.draw() for _ in range(30)]
        self.history, self.tuned_on = [chain.state for chain in chains], chains[-1].target

    @property
    def mixture(self):
        given, q = self.tuned_on.given(np.zeros(self.target.unknowns.size)), self.target.q
        vague = replace(given, noise=given.noise.scaled(np.full(given.data.n_outputs, 2.0)))
        return fit_mixture(vague, np.full(q, 0.5), 0.06 * np.eye(q), 6, self.rng)

    @property
    def proposal(self):
        diagonal = self.target.population.prior.niw.diagonal
        return Proposal.of(np.array([pack(state.m, state.C, diagonal) for state in self.history]))

    def worst_z(self, make_move, enough=np.inf):
        """It stops early at a z that is `enough`."""
        changes, move, worst = [], make_move(self), 0.0
        while len(changes) < self.n_replicates and not worst > enough:
            for chain in (self.draw() for _ in range(100)):
                before = statistics(chain)
                for _ in range(3):
                    move(chain)
                changes.append(statistics(chain) - before)
            z = np.mean(changes, axis=0) / (np.std(changes, axis=0) + 1e-300) * len(changes) ** 0.5
            worst = np.abs(z).max()
        assert np.any(changes, axis=1).mean() > 0.3
        return worst

    def draw(self):
        """A chain at a draw of the prior, whose data come from that draw."""
        state = self._state()
        measured = self._entries if WEIGHTS in self.target.unknowns.rows else self._rows
        return Chain(measured(state), state, self.rng)

    def _population(self):
        prior, rng, q = self.problem.prior, self.rng, self.target.q
        if isinstance(prior, pmi.NIWPrior):
            C = stats.invwishart.rvs(prior.nu, prior.scale, random_state=rng)
            return rng.multivariate_normal(prior.mu, C / prior.a), C
        if not prior.correlated:
            return rng.random(q), np.diag((0.25 * rng.standard_t(2, q)) ** 2)
        scale = np.diag(4 * rng.gamma(0.5, 0.25**2, q))
        return rng.random(q), stats.invwishart.rvs(q + 1, scale, random_state=rng)

    def _state(self):
        target, rng, population = self.target, self.rng, self.target.population
        while True:
            (m, C), values = self._population(), rng.standard_normal(target.unknowns.size)
            x = rng.multivariate_normal(m, C, 200 if population.truncated else target.n_cases)
            if population.design.size:
                x += self.problem.covariates.shift(target.reported(values)["effect"])
            x = x[((x > 0) & (x < 1)).all(axis=1)][: target.n_cases]
            allowed = not population.extra or -rng.exponential() < population.extra(m, C)
            if len(x) == target.n_cases and allowed:
                return State(x, m, C, values)

    def _rows(self, state):
        problem, table = self.problem, self.target.data.table
        further = self.target.reported(state.values) | {"errors": np.empty(0)}
        if prior := problem.noise_length_prior:
            length = prior.median * np.exp(prior.log_sd * self.rng.standard_normal())
            table, further["noise_length"] = table._replace(noise_length=length), [length]
        seen = ~np.isnan(problem.observed)
        noise_sd = np.broadcast_to(further.get("noise_sd", problem.noise_sd), seen.shape)[seen]
        y = draw_measurements(self.study, Parameters(state.x, noise_sd, further), self.rng)
        return self.target.with_table(table._replace(observed=y))

    def _entries(self, state):
        """A basis is the sampler's own device, so its data are drawn as the sampler holds them."""
        target, given = self.target, self.target.given(state.values)
        at = given.response.moments(given.data.points_at(state.x))
        entries = given.noise.draw(at, self.rng.standard_normal(at.mean.shape))
        entries += target.data.observed - given.data.observed  # the discrepancy, and the gaps
        noise = target.noise
        if isinstance(noise, CompressedNoise):
            squares = given.noise.variance[0, 0] * 2 * self.rng.gamma(noise.rest.counts / 2)
            noise = replace(noise, rest=noise.rest._replace(squares=squares))
        return replace(target, data=replace(target.data, observed=entries), noise=noise)


def statistics(chain):
    x, m, C, values = vars(chain.state).values()
    gaps = x - chain.given.population.shift - m
    distance = np.einsum("gk,kh,gh->", gaps, np.linalg.inv(C), gaps)
    spreads = ((x - 0.5) ** 2).sum(), ((m - 0.5) ** 2).sum(), values @ values, distance
    of_C = *np.log(np.diag(C)), C[0, 1] / np.sqrt(C[0, 0] * C[1, 1]), np.linalg.slogdet(C)[1]
    of_globals = values[:2].sum(), np.log(chain.target.data.table.noise_length or 1)
    return np.hstack([m, x.mean(axis=0), spreads, of_C, of_globals, chain.given.log_likelihood(x)])
