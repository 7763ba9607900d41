"""Move (m, C) with the inputs summed out over a pool of particles.

Each case keeps K particles: its current input and K - 1 draws of its proposal. On that extended
space, summing over which particle is the real one leaves Π_i Σ_k w_ik N(x_ik | m, C) with
w = likelihood / proposal, so (m, C) moves without one call to the emulator. A particle is then
chosen for each case. The move is exact for marginal emulator error, and reversible.
"""

from dataclasses import replace

import numpy as np

from .._numerics import cholesky, compiled, exp_negative, invert_lower
from .conjugate import NIW
from .mixture import Mixture
from .target import State, Target, add_population, as_candidates

N_PARTICLES = 64
N_REFRESHED = 21  # per move; 3 moves renew the pool
N_STEPS = 20
PROPOSAL_DF = 8.0


class ParticleMove:
    def __init__(self, target: Target, mixture: Mixture, history: np.ndarray) -> None:
        """`history` holds draws of `pack(m, C)`, to which the proposal of (m, C) is fitted."""
        self.target, self.mixture = target, mixture
        self.centre, self.factor = _fit_proposal(history)
        self.step = 1.5 / np.sqrt(self.centre.size)
        self.pool = np.empty((target.q, target.n_cases, N_PARTICLES))
        self.log_weight = np.empty(self.pool.shape[1:])
        self._x = self._noise = np.empty(0)
        self._slot = 1

    def __call__(self, state: State, prior: NIW, rng: np.random.Generator) -> tuple[State, float]:
        """The new state, and the share of independent proposals of (m, C) that were accepted."""
        self._refresh(state, rng)
        dim = self.centre.size
        self._x, self._chosen, m, C, jumps, self.walk_rate = _move(
            self.pool,
            self.log_weight,
            pack(state.m, state.C),
            *prior,
            self.centre,
            self.factor,
            self.step,
            rng.standard_normal((N_STEPS, dim)),
            rng.chisquare(PROPOSAL_DF, N_STEPS),
            rng.random(2 * N_STEPS + self.target.n_cases),
        )
        return replace(state, x=self._x, m=m, C=C), jumps

    def undo(self) -> None:
        """Restore the pool after the chain has rejected the last move."""
        _swap(self.pool, self.log_weight, self._chosen)
        self._x = np.empty(0)

    def adapt(self, gain: float) -> None:
        self.step *= np.exp(gain * (self.walk_rate - 0.3))

    def _refresh(self, state: State, rng: np.random.Generator) -> None:
        noise = self.target.noise_variance(state.log_noise)
        if noise is self._noise:
            slots = slice(self._slot, self._slot + N_REFRESHED)
            self._slot = 1 if slots.stop == N_PARTICLES else slots.stop
        else:
            slots, self._x, self._noise = slice(1, N_PARTICLES), np.empty(0), noise
        self._store(slots, self.mixture.draw(slots.stop - slots.start, rng))
        # Particle 0 is the current input, which another move may have changed.
        if state.x is not self._x:
            self._store(slice(0, 1), as_candidates(state.x))

    def _store(self, slots: slice, x: np.ndarray) -> None:
        self.pool[:, :, slots] = x
        likelihood = self.target.site_log_likelihood(x, self._noise)
        self.log_weight[:, slots] = likelihood - self.mixture.log_density(x)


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
def log_marginal(
    pool: np.ndarray,
    log_weight: np.ndarray,
    ceiling: np.ndarray,
    theta: np.ndarray,
    mu: np.ndarray,
    a: float,
    scale: np.ndarray,
    nu: float,
    weight: np.ndarray,
) -> float:
    """The log-density of theta given the pool; `weight` receives each particle's weight.

    `ceiling` holds each case's largest log-weight.
    """
    q, n_cases, size = pool.shape
    root, value = _root(theta, q), 0.0
    for k in range(q):
        # The powers of the prior, of pack's Jacobian and of the population's normaliser.
        value += (nu - q + 2 * (k + 1) + n_cases) * np.log(root[k, k])
        for h in range(k + 1):
            for s in range(k + 1):
                spread = scale[h, s] + a * (theta[h] - mu[h]) * (theta[s] - mu[s])
                value -= 0.5 * root[k, h] * spread * root[k, s]
    add_population(pool, theta[:q], root, log_weight, weight)
    for g in range(n_cases):
        row, top, total = weight[g], ceiling[g], 0.0
        for c in range(size):
            row[c] = exp_negative(row[c] - top)
            total += row[c]
        if total < 1e-280:  # theta is so far from the particles that their weights underflow
            return -np.inf
        value += top + np.log(total)
    return value


@compiled
def _move(
    pool: np.ndarray,
    log_weight: np.ndarray,
    theta: np.ndarray,
    mu: np.ndarray,
    a: float,
    scale: np.ndarray,
    nu: float,
    centre: np.ndarray,
    factor: np.ndarray,
    step: float,
    normal: np.ndarray,
    chi2: np.ndarray,
    uniform: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float, float]:
    q, n_cases, size = pool.shape
    (n_steps, dim), chosen = normal.shape, np.zeros(n_cases, np.int64)
    weight, trial_weight = np.empty((n_cases, size)), np.empty((n_cases, size))
    ceiling = np.array([log_weight[g].max() for g in range(n_cases)])
    value = log_marginal(pool, log_weight, ceiling, theta, mu, a, scale, nu, weight)
    if value == -np.inf:  # such states are never entered either, so staying keeps the move exact
        m, C = unpack(theta, q)
        return _swap(pool, log_weight, chosen), chosen, m, C, 0.0, 0.0
    z, trial_z = np.empty(dim), np.empty(dim)
    for k in range(dim):
        z[k] = theta[k] - centre[k]
        for h in range(k):
            z[k] -= factor[k, h] * z[h]
        z[k] /= factor[k, k]
    tried, accepted = np.zeros(2), np.zeros(2)
    for t in range(n_steps):
        # A random choice between the two proposals keeps the whole move reversible.
        walk = int(uniform[2 * t] < 0.35)
        trial, before, after = centre.copy(), PROPOSAL_DF, PROPOSAL_DF
        for k in range(dim):
            jump = normal[t, k] * np.sqrt(PROPOSAL_DF / chi2[t])
            trial_z[k] = z[k] + step * normal[t, k] if walk else jump
            before += z[k] ** 2
            after += trial_z[k] ** 2
            for h in range(k + 1):
                trial[k] += factor[k, h] * trial_z[h]
        trial_value = log_marginal(pool, log_weight, ceiling, trial, mu, a, scale, nu, trial_weight)
        correction = 0.0 if walk else 0.5 * (PROPOSAL_DF + dim) * np.log(after / before)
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
    x = _swap(pool, log_weight, chosen)
    m, C = unpack(theta, q)
    walk_rate = accepted[1] / tried[1] if tried[1] else 0.3
    jump_rate = accepted[0] / max(tried[0], 1.0)
    return x, chosen, m, C, jump_rate, walk_rate


@compiled
def _swap(pool: np.ndarray, log_weight: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Exchange particle 0 with the chosen one, and return the inputs."""
    x = np.empty((chosen.size, pool.shape[0]))
    for g, c in enumerate(chosen):
        log_weight[g, 0], log_weight[g, c] = log_weight[g, c], log_weight[g, 0]
        for k in range(x.shape[1]):
            pool[k, g, 0], pool[k, g, c] = pool[k, g, c], pool[k, g, 0]
            x[g, k] = pool[k, g, 0]
    return x
