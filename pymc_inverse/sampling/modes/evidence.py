"""The mass of the mode that some chains are in, by bridge sampling (Meng and Wong, 1996).

The bridge is over theta: (m, C) and the globals. Each case's inputs are summed out over a pool of
particles, which makes the density an unbiased estimate. At a chain's state, its own inputs are one
of the pool, so that both ends of the bridge lie on one extended space.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from ..._compiled.lanes import LANES
from ..._compiled.stream import new_stream, uniforms
from ..chain import Chain
from ..proposals.level_sets import laplace_mixture
from ..proposals.mixture import Mixture, draw, log_density
from ..proposals.population import Proposal, log_jacobian, pack, unpack
from ..target import Part, State, Target
from ..target.candidates import pick_each, put_first, take
from ..target.population import is_regular, log_mass_within
from ..tuning.window import longest_time

# The draws at each end of the bridge: for each dimension of theta, the least, and the most.
DRAWS_PER_DIMENSION, LEAST_DRAWS, MOST_DRAWS = 20, 200, 1000
# A pool has about a particle for each case, which keeps the estimate's variance in bounds.
LEAST_POOL, MOST_POOL = 2 * LANES, 8 * LANES


class Evidence(NamedTuple):
    log_mass: float  # up to a constant that all of a posterior's modes share
    error: float  # its standard error


class Visit(NamedTuple):
    """A chain's state, with the target, which holds the noise's length."""

    target: Target
    state: State


def evidence_of(chains: Sequence[Chain], mixture: Mixture, effort: float = 1.0) -> Evidence:
    """`mixture` proposes each case's inputs in this mode. The chains are advanced."""
    lead = chains[0]
    dimension = _theta(Visit(lead.target, lead.state)).size
    size = effort * np.clip(DRAWS_PER_DIMENSION * dimension, LEAST_DRAWS, MOST_DRAWS)
    length = int(np.ceil(size / len(chains)))
    # Draws that the normal was fitted to would flatter it, so the bridge gets others.
    fitted_to, visits = _visits(chains, length), _visits(chains, length)
    proposal = Proposal.of(np.array([_theta(visit) for visit in fitted_to]))
    normal = stats.multivariate_normal(
        proposal.centre, stats.Covariance.from_cholesky(proposal.factor)
    )
    density = _Density(lead, mixture, np.mean([visit.state.x for visit in fitted_to], axis=0))

    at_visits = np.array([density.at(visit) - normal.logpdf(_theta(visit)) for visit in visits])
    trials = normal.rvs(len(visits), random_state=lead.rng).reshape(len(visits), -1)
    at_trials = np.array([density.of(theta) for theta in trials]) - normal.logpdf(trials)
    return _bridge(at_visits.reshape(length, len(chains)), at_trials)


def _visits(chains: Sequence[Chain], length: int) -> list[Visit]:
    visits = []
    for _ in range(length):
        for chain in chains:
            chain.advance()
            visits.append(Visit(chain.target, chain.state))
    return visits


def _theta(visit: Visit) -> np.ndarray:
    target, state = visit
    theta = np.append(pack(state.m, state.C, target.population.prior.niw.diagonal), state.values)
    if Part.LENGTH not in target.unknowns.parts:
        return theta
    prior = target.unknowns.rows["noise_length"].prior
    return np.append(theta, prior.to_normal(np.array(target.data.table.noise_length)))


class _Density:
    """The logarithm of the posterior's density of theta, estimated from particles."""

    def __init__(self, chain: Chain, mixture: Mixture, typical_x: np.ndarray) -> None:
        self.target, self.region, self.mixture = chain.target, chain.region, mixture
        self.typical_x, self.stream = typical_x, new_stream(chain.rng)
        self.pool = int(np.clip(self.target.n_cases // LANES * LANES, LEAST_POOL, MOST_POOL))

    def of(self, theta: np.ndarray) -> float:
        """At a trial."""
        target, q = self.target, self.target.q
        if Part.LENGTH in target.unknowns.parts:
            length = target.unknowns.rows["noise_length"].prior.from_normal(theta[-1])
            target = target.with_table(target.data.table._replace(noise_length=float(length)))
            theta = theta[:-1]
        n_packed = theta.size - target.unknowns.size
        state = State(self.typical_x, *unpack(theta[:n_packed], q), theta[n_packed:])
        if not (is_regular(state.C) and (self.region is None or self.region(state))):
            return -np.inf
        try:
            return self.at(Visit(target, state), with_own_inputs=False)
        except np.linalg.LinAlgError:  # so far out that H overflows
            return -np.inf

    def at(self, visit: Visit, with_own_inputs: bool = True) -> float:
        target, state = visit
        given, m, C = target.given(state.values), state.m, state.C
        pool, log_weight = self._particles(given, state, with_own_inputs)
        by_case = special.logsumexp(log_weight, axis=1)
        value = by_case.sum() + given.noise.leftover.total()
        if not value > -np.inf:
            return -np.inf
        if given.error.couples_cases:
            weight = np.exp(log_weight - by_case[:, None])
            picked = take(pool, pick_each(weight, uniforms(self.stream, given.n_cases)))
            value += given.error.coupling(given, state.x if with_own_inputs else picked)
        value += given.population.log_factors(m, C)
        if given.population.truncated:
            value -= given.n_cases * log_mass_within(m, C)
        packed = pack(m, C, given.population.prior.niw.diagonal)
        # Modes may have different numbers of weights, so their prior needs its constant.
        value += (
            log_jacobian(packed, m.size) + stats.norm.logpdf(_theta(visit)[packed.size :]).sum()
        )
        return float(np.nan_to_num(value, nan=-np.inf, neginf=-np.inf))

    def _particles(
        self, given: Target, state: State, with_own_inputs: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pool, and each particle's log-weight."""
        # The mode's mixture follows curved level sets, and Laplace's follows theta.
        mixture = self.mixture.beside(laplace_mixture(given, state.m, state.C, self.typical_x))
        pool = draw(mixture, self.pool, self.stream)
        if with_own_inputs:
            pool = put_first(state.x, pool)
        log_weight = given.case_log_likelihood(pool) - log_density(mixture, pool)
        return pool, log_weight + given.population.log_density(pool, state.m, state.C)


def _bridge(at_visits: np.ndarray, at_trials: np.ndarray) -> Evidence:
    """From the log-ratio of the two densities at the chains' draws (draw, chain), and at as many of
    the normal's. The error is Frühwirth-Schnatter's (2004)."""
    finite = np.append(at_visits, at_trials)
    finite = finite[np.isfinite(finite)]
    if not np.isfinite(at_trials).any():
        return Evidence(float(np.median(finite)), np.inf)

    def shares(log_mass: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(log_mass - at_visits), special.expit(at_trials - log_mass)

    def imbalance(log_mass: float) -> float:
        of_visits, of_trials = shares(log_mass)
        return of_visits.mean() - of_trials.mean()

    log_mass = optimize.brentq(imbalance, finite.min() - 50, finite.max() + 50)
    of_visits, of_trials = shares(log_mass)
    time = longest_time((of_visits - of_visits.mean())[..., None])
    variance = time * of_visits.var() + of_trials.var()
    return Evidence(log_mass, np.sqrt(variance / at_trials.size) / (of_trials.mean() + 1e-300))
