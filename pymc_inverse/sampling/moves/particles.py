"""Move (m, C) with the inputs summed out over a pool of particles.

Each case keeps K particles: its current input and K - 1 draws of its proposal. On that extended
space, summing over which particle is the real one leaves Π_i Σ_k w_ik N(x_ik | m, C) with
w = likelihood / proposal, so (m, C) moves without one call to the emulator. A particle is then
chosen for each case. The move is reversible, so one more accept-reject step covers dense error.
"""

from typing import Self

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import LANES, load, splat, store, total
from ..._compiled.numerics import exp_negative
from ..._compiled.stream import uniforms
from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..proposals.mixture import Mixture, draw, log_density
from ..proposals.population import Proposal, log_prior, next_trial, pack, root_of, unpack
from ..target import Part, State
from ..target.candidates import as_candidates, pick_each, put_first, take
from ..target.conjugate import NIW
from ..tuning.window import FEW_CASES, Window
from .base import Carrier
from .cube_mass import MAX_INPUTS, cube_mass

# Under dense error, the acceptance below which the move is given up.
LEAST_ACCEPTANCE = 0.03
# With many cases it serves only if their mixtures are accepted this often, and up to these inputs.
GOOD_MIXTURE, MOST_INPUTS = 0.2, 6
# Beyond these cases a step's fixed work no longer counts, and small pools do more than large.
MANY_CASES, LARGE_POOL, SMALL_POOL = 300, 4 * LANES, 2 * LANES
# The steps of (m, C): their work per particle, their share of the pool's, their least and most.
STEP_WORK, STEP_SHARE, LEAST_STEPS, MAX_STEPS = 0.0007, 0.3, 20, 150


class Particles(Carrier):
    name, parts = "particle", Part.INPUTS | Part.POPULATION

    def __init__(self, mixture: Mixture, proposal: Proposal) -> None:
        self.mixture, self.proposal = mixture, proposal
        self.n_steps = max(4 * proposal.centre.size, LEAST_STEPS)
        self.size = LARGE_POOL if len(mixture.height) <= MANY_CASES else SMALL_POOL

    @classmethod
    def promising(cls, window: Window) -> bool:
        """Trajectories lengthen with the cases, but particles do not slow if the mixture fits."""
        target = window.target
        many = target.n_cases > FEW_CASES and not target.error.couples_cases
        return window.simple and (window.small or (many and window.case_rate > GOOD_MIXTURE))

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target, population, costs = window.target, window.target.population, window.costs
        if not 0 < target.q <= MOST_INPUTS:
            return None
        if target.n_cases > MANY_CASES and not cls.promising(window):
            return None
        if target.error.couples_cases and window.rate(cls.name, 1.0) < LEAST_ACCEPTANCE:
            return None
        move = cls(window.mixture(fine=True), window.proposal)
        # A costly pool deserves more steps.
        deserved = STEP_SHARE * costs.value / (costs.density + STEP_WORK * target.n_cases)
        move.n_steps = max(int(min(deserved, MAX_STEPS)), move.n_steps)
        if not (target.error.couples_cases or population.extra or population.prior.reaches_zero):
            move.case_time = 0.0  # never rejected, it is already an update of each case
        return move

    def step(self, chain: Chain) -> float:
        """Returns the share of independent proposals of (m, C) that were accepted."""
        state, given, population = chain.state, chain.given, chain.given.population
        pool = put_first(state.x, draw(self.mixture, self.size, chain.stream))
        log_weight = given.case_log_likelihood(pool) - log_density(self.mixture, pool)
        log_weight -= log_weight.max(axis=1, keepdims=True)
        # Completing a truncated population would pin (m, C) to its rejected draws.
        by_quadrature = population.truncated and given.q <= MAX_INPUTS
        prior = population.prior.conjugate(state.C, chain.rng) if by_quadrature else chain.prior()
        theta, weight, rate = _move(
            pool - as_candidates(population.shift) if population.design.size else pool,
            log_weight,
            pack(state.m, state.C, prior.diagonal),
            prior,
            by_quadrature,
            self.proposal,
            self.n_steps,
            chain.stream,
        )
        if rate < 0:  # such states are never entered either, so staying keeps the move exact
            return 0.0
        x = take(pool, pick_each(weight, uniforms(chain.stream, given.n_cases)))
        correction = given.error.coupling(given, x) - given.error.coupling(given, state.x)
        return rate * chain.accept(State(x, *unpack(theta, given.q), state.values), correction)

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        stepping = self.n_steps * (costs.density + STEP_WORK * chain.target.n_cases)
        each = costs.drawing + self.mixture.n_pieces * costs.density + costs.value + stepping
        return Cost(2 * NUMPY + self.size * each + 2 * (costs.value + costs.dense))


@internal
def _log_marginal(
    pool: np.ndarray,
    log_weight: np.ndarray,
    theta: np.ndarray,
    prior: NIW,
    cut: bool,
    weight: np.ndarray,
) -> float:
    """The log-density of theta given the pool; `weight` receives each particle's weight.

    No log-weight may be positive. `cut` truncates the population to the box.
    """
    q, n_cases, size = pool.shape
    root, shift = root_of(theta, q), np.zeros(q)
    value = log_prior(theta, root, prior, n_cases)
    if cut:
        inside = cube_mass(theta[:q], root)
        if not inside > 1e-200:
            return -np.inf
        value -= n_cases * np.log(inside)
    for k in range(q):
        for h in range(k + 1):
            shift[k] += root[k, h] * theta[h]
    for g in range(n_cases):
        for at in range(0, size, LANES):
            squared = splat(0.0)
            for k in range(q):
                z = splat(shift[k])
                for h in range(k + 1):
                    z -= root[k, h] * load(pool, (h, g, at))
                squared += z * z
            store(weight, (g, at), load(log_weight, (g, at)) - 0.5 * squared)
    product = 1.0
    for g in range(n_cases):
        mass = splat(0.0)
        for at in range(0, size, LANES):
            each = exp_negative(load(weight, (g, at)))
            store(weight, (g, at), each)
            mass += each
        case_mass = total(mass)
        if case_mass < 1e-200:  # theta is so far from the particles that their weights underflow
            return -np.inf
        product *= case_mass
        if not 1e-100 < product < 1e100:
            value, product = value + np.log(product), 1.0
    return value + np.log(product)


@compiled
def _move(
    pool: np.ndarray,
    log_weight: np.ndarray,
    theta: np.ndarray,
    prior: NIW,
    cut: bool,
    proposal: Proposal,
    n_steps: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The last theta, its weights, and the acceptance of independent proposals; -1 if stuck."""
    weight, trial_weight = np.empty(log_weight.shape), np.empty(log_weight.shape)
    value = _log_marginal(pool, log_weight, theta, prior, cut, weight)
    if not value > -np.inf:
        return theta, weight, -1.0
    jumps = jumped = 0
    for _ in range(n_steps):
        trial, needed, is_walk = next_trial(proposal, theta, stream)
        trial_value = _log_marginal(pool, log_weight, trial, prior, cut, trial_weight)
        jumps += not is_walk
        if needed < trial_value - value:
            jumped += not is_walk
            theta, value = trial, trial_value
            weight, trial_weight = trial_weight, weight
    return theta, weight, jumped / (jumps + 1e-9)
