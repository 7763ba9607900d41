"""Move (m, C) with the inputs summed out over a pool of particles.

Each case keeps K particles: its current input and K - 1 draws of its proposal. On that extended
space, summing over which particle is the real one leaves Π_i Σ_k w_ik N(x_ik | m, C) with
w = likelihood / proposal, so (m, C) moves without one call to the emulator. A particle is then
chosen for each case. The move is exact for marginal emulator error, and reversible.
"""

from dataclasses import replace

import numpy as np

from ..._compiled import compiled
from ..._compiled.lanes import LANES, load, splat, store, total
from ..._compiled.numerics import cholesky, exp_negative, invert_lower
from ..._compiled.stream import chi_squares, normals, uniforms
from ..conjugate import NIW
from ..proposals.mixture import Mixture, draw, log_density
from ..target import State, Target, put_first, take

PROPOSAL_DF = 8
WALK_SHARE = 0.3


class ParticleMove:
    def __init__(self, target: Target, mixture: Mixture, history: np.ndarray) -> None:
        """`history` holds draws of `pack(m, C)`, to which the proposal of (m, C) is fitted."""
        self.target, self.mixture = target, mixture
        self.centre, self.factor = _fit_proposal(history)
        self.step, self.n_steps = 1.5 / np.sqrt(self.centre.size), max(4 * self.centre.size, 20)
        # Where a move's fixed cost no longer counts, two small pools do more than a large one.
        self.size = (4 if target.n_cases <= 300 else 2) * LANES

    def __call__(self, state: State, prior: NIW, stream: np.ndarray) -> tuple[State, float]:
        """The new state, and the share of independent proposals of (m, C) that were accepted."""
        pool = put_first(state.x, draw(self.mixture, self.size, stream))
        proposal = self.centre, self.factor, self.step, self.n_steps
        x, m, C, jump_rate, self.walk_rate = _move(
            pool, self.log_weight(pool, state), state.m, state.C, prior, *proposal, stream
        )
        return replace(state, x=x, m=m, C=C), jump_rate

    def log_weight(self, pool: np.ndarray, state: State) -> np.ndarray:
        noise = self.target.noise_variance(state.log_noise)
        return self.target.site_log_likelihood(pool, noise) - log_density(self.mixture, pool)

    def adapt(self, gain: float) -> None:
        self.step *= np.exp(gain * (self.walk_rate - 0.3))


def _fit_proposal(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and Cholesky factor of a Student proposal for `pack(m, C)`."""
    size, dim = history.shape
    cov = np.cov(history.T)
    # Short histories overfit the correlations and underestimate the spread.
    shrink = dim / (dim + size)
    cov = (1 - shrink) * cov + np.diag(shrink * np.diag(cov) + 1e-14)
    return history.mean(axis=0), (1.05 + 2 / np.sqrt(size)) * cholesky(cov)


@compiled
def unpack(theta: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray]:
    lower = invert_lower(_root(theta, q))
    return theta[:q].copy(), np.dot(lower, lower.T)


@compiled
def pack(m: np.ndarray, C: np.ndarray) -> np.ndarray:
    """m, then row by row each input's regression on the earlier ones and its log-precision/2."""
    q = m.size
    root = invert_lower(cholesky(C))
    theta, at = np.empty(q + q * (q + 1) // 2), q
    for k in range(q):
        theta[k] = m[k]
        for h in range(k + 1):
            theta[at] = root[k, h] / root[k, k] if h < k else np.log(root[k, k])
            at += 1
    return theta


@compiled
def _root(theta: np.ndarray, q: int) -> np.ndarray:
    root, at = np.zeros((q, q)), q
    for k in range(q):
        root[k, k] = np.exp(theta[at + k])
        for h in range(k):
            root[k, h] = theta[at + h] * root[k, k]
        at += k + 1
    return root


@compiled
def _log_marginal(
    pool: np.ndarray, log_weight: np.ndarray, theta: np.ndarray, prior: NIW, weight: np.ndarray
) -> float:
    """The log-density of theta given the pool; `weight` receives each particle's weight.

    No log-weight may be positive.
    """
    (q, n_cases, size), (mu, a, scale, nu) = pool.shape, prior
    root, shift, value = _root(theta, q), np.zeros(q), 0.0
    for k in range(q):
        # The powers of the prior, of pack's Jacobian and of the population's normaliser.
        value += (nu - q + 2 * (k + 1) + n_cases) * np.log(root[k, k])
        for h in range(k + 1):
            shift[k] += root[k, h] * theta[h]
            for s in range(k + 1):
                spread = scale[h, s] + a * (theta[h] - mu[h]) * (theta[s] - mu[s])
                value -= 0.5 * root[k, h] * spread * root[k, s]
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
    m: np.ndarray,
    C: np.ndarray,
    prior: NIW,
    centre: np.ndarray,
    factor: np.ndarray,
    step: float,
    n_steps: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    (q, n_cases, size), dim = pool.shape, centre.size
    for g in range(n_cases):
        top = -np.inf
        for c in range(size):
            top = log_weight[g, c] if log_weight[g, c] > top else top
        for c in range(size):
            log_weight[g, c] -= top
    theta, chosen = pack(m, C), np.zeros(n_cases, np.int64)
    weight, trial_weight = np.empty((n_cases, size)), np.empty((n_cases, size))
    value = _log_marginal(pool, log_weight, theta, prior, weight)
    if value == -np.inf:  # such states are never entered either, so staying keeps the move exact
        return take(pool, chosen), m, C, 0.0, 0.0
    z, trial_z = np.empty(dim), np.empty(dim)
    for k in range(dim):
        z[k] = theta[k] - centre[k]
        for h in range(k):
            z[k] -= factor[k, h] * z[h]
        z[k] /= factor[k, k]
    normal, chi2 = normals(stream, n_steps * dim), chi_squares(stream, PROPOSAL_DF, n_steps)
    uniform = uniforms(stream, 2 * n_steps + n_cases)
    tried, accepted = np.zeros(2), np.zeros(2)
    for t in range(n_steps):
        # A random choice between the two proposals keeps the whole move reversible.
        walk = int(uniform[2 * t] < WALK_SHARE)
        trial, before, after = centre.copy(), 0.0, 0.0
        for k in range(dim):
            jump = normal[t * dim + k] * (step if walk else np.sqrt(PROPOSAL_DF / chi2[t]))
            trial_z[k] = z[k] + jump if walk else jump
            before += z[k] ** 2
            after += trial_z[k] ** 2
            for h in range(k + 1):
                trial[k] += factor[k, h] * trial_z[h]
        trial_value = _log_marginal(pool, log_weight, trial, prior, trial_weight)
        odds = (PROPOSAL_DF + after) / (PROPOSAL_DF + before)
        correction = 0.0 if walk else 0.5 * (PROPOSAL_DF + dim) * np.log(odds)
        tried[walk] += 1
        if np.log(uniform[2 * t + 1]) < trial_value - value + correction:
            accepted[walk] += 1
            theta, value = trial, trial_value
            z, trial_z, weight, trial_weight = trial_z, z, trial_weight, weight

    for g in range(n_cases):
        left = 0.0
        for c in range(size):
            left += weight[g, c]
        left *= uniform[2 * n_steps + g]
        c = size - 1
        while c > 0 and left >= weight[g, c]:
            left -= weight[g, c]
            c -= 1
        chosen[g] = c
    m, C = unpack(theta, q)
    walk_rate = accepted[1] / tried[1] if tried[1] else 0.3
    return take(pool, chosen), m, C, accepted[0] / max(tried[0], 1.0), walk_rate
