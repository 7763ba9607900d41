"""Move (m, C) with the inputs summed out over a pool of particles.

Each case keeps K particles: its current input and K - 1 draws of its proposal. On that extended
space, summing over which particle is the real one leaves Π_i Σ_k w_ik N(x_ik | m, C) with
w = likelihood / proposal, so (m, C) moves without one call to the emulator. A particle is then
chosen for each case. The move is reversible, so one more accept-reject step covers dense error.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import LANES, load, splat, store, total
from ..._compiled.numerics import exp_negative
from ..._compiled.stream import uniforms
from ..candidates import pick_each, put_first, take
from ..chain import Chain, Move
from ..conjugate import NIW
from ..costs import costs_of
from ..cube_mass import MAX_INPUTS, cube_mass
from ..likelihood.exact import coupling
from ..proposals.mixture import Mixture, draw, log_density
from ..proposals.population import Proposal, log_prior, next_trial, pack, root_of, unpack
from ..target import Target
from ..tuning.window import Window

# Under dense error, the acceptance below which the move is given up.
LEAST_ACCEPTANCE = 0.03
# The steps of (m, C): their cost per particle, their share of the pool's, and their most.
STEP_COST, STEP_SHARE, MAX_STEPS = 0.0007, 0.3, 150


class Particles(Move):
    name = "particle"

    def __init__(self, mixture: Mixture, proposal: Proposal) -> None:
        self.mixture, self.proposal, dim = mixture, proposal, proposal.centre.size
        self.walk, self.n_steps = 1.5 / np.sqrt(dim), max(4 * dim, 20)
        # Where a move's fixed cost no longer counts, two small pools do more than a large one.
        self.size = (4 if len(mixture.height) <= 300 else 2) * LANES

    @classmethod
    def suits(cls, window: Window) -> bool:
        """Trajectories lengthen with the cases, but particles do not slow if the mixture fits."""
        target = window.target
        many = target.n_cases > 100 and target.q <= 6 and not target.dense
        return window.simple and (window.small or (many and window.site_rate > 0.2))

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target = window.target
        if not target.q or (target.n_cases > 300 and not cls.suits(window)):
            return None
        if target.dense and window.rate(cls.name, 1.0) < LEAST_ACCEPTANCE:
            return None
        move = cls(window.mixture(fine=True), window.proposal)
        # A costly pool deserves more steps.
        costs = costs_of(target)
        ratio = len(target.observed) * costs.value / target.n_cases / (costs.density + STEP_COST)
        move.n_steps = int(np.clip(STEP_SHARE * ratio, move.n_steps, max(MAX_STEPS, move.n_steps)))
        if not target.dense and window.extra is None and target.weak is None:
            move.case_time = 0.0  # choosing a particle is already an update of each case
        return move

    def step(self, chain: Chain) -> float:
        """Returns the share of independent proposals of (m, C) that were accepted."""
        state, stream = chain.state, chain.stream
        target = chain.target.given(state)
        pool = put_first(state.x, draw(self.mixture, self.size, stream))
        log_weight = target.site_log_likelihood(pool, target.noise_variance(state.log_noise))
        log_weight -= log_density(self.mixture, pool)
        log_weight -= np.fmax.reduce(log_weight, axis=1)[:, None]
        # Completing a truncated population would pin (m, C) to its rejected draws.
        cut = target.truncated and target.q <= MAX_INPUTS
        setting = chain.prior(complete=not cut), cut, self.proposal, self.walk, self.n_steps, stream
        theta, weight, rate, self.walk_rate = _move(
            target.less_shift(pool),
            log_weight,
            pack(state.m, state.C, target.prior.diagonal),
            *setting,
        )
        if rate < 0:  # such states are never entered either, so staying keeps the move exact
            return 0.0
        x = take(pool, pick_each(weight, uniforms(stream, target.n_cases)))
        m, C = unpack(theta, target.q)
        proposal = replace(state, x=x, m=m, C=C)
        correction = coupling(target, proposal) - coupling(target, state) if target.dense else 0.0
        return rate * chain.accept(proposal, correction)

    def adapt(self, gain: float) -> None:
        self.walk *= np.exp(gain * (self.walk_rate - 0.3))

    def cost(self, target: Target) -> float:
        costs, n = costs_of(target), len(target.observed)
        weighing = costs.drawing + self.mixture.height.shape[1] * costs.density
        weighing += self.n_steps * (costs.density + STEP_COST)
        each = target.n_cases * weighing + n * costs.value
        return 40 + self.size * each + 2 * n * (costs.value + costs.dense)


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
    walk: float,
    n_steps: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The last theta, its weights, and the acceptances of jumps (-1 if stuck) and of walks."""
    weight, trial_weight = np.empty(log_weight.shape), np.empty(log_weight.shape)
    value = _log_marginal(pool, log_weight, theta, prior, cut, weight)
    if value == -np.inf:
        return theta, weight, -1.0, 0.0
    walks = walked = jumped = 0
    for _ in range(n_steps):
        trial, needed, is_walk = next_trial(proposal, walk, theta, stream)
        trial_value = _log_marginal(pool, log_weight, trial, prior, cut, trial_weight)
        walks += is_walk
        if needed < trial_value - value:
            walked, jumped = walked + is_walk, jumped + (not is_walk)
            theta, value, weight, trial_weight = trial, trial_value, trial_weight, weight
    return theta, weight, jumped / (n_steps - walks + 1e-9), walked / walks if walks else 0.3
