"""Hamiltonian Monte Carlo on all the inputs, with (m, C) integrated out and then drawn again.

The mass matrix is the Gauss-Newton precision: a block per case, less the rank-q term by which a
shift of the whole population is cheap. Trajectories bounce off the faces of the box.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import cholesky, precision_of
from ..conjugate import NIW, update
from ..likelihood import FrozenError, gradient, log_likelihood
from ..target import State, Target

# The caps depend on the trajectory alone, and equally on its reverse, so the move stays exact.
MAX_BOUNCES = 200
MAX_STEPS = 192  # before any stretch
TARGET_ACCEPTANCE = 0.8
# Blanes, Casas and Sanz-Serna's three-stage integrator, which takes longer steps than the leapfrog.
KICKS = (0.713280658, 1.143359671, 1.143359671)
DRIFTS = (0.888585128, 1.222829744, 0.888585128)


class HamiltonianMove:
    def __init__(
        self,
        target: Target,
        info: np.ndarray,
        noise_info: np.ndarray,
        precision: np.ndarray,
        step: float,
        frozen: FrozenError | None = None,
    ) -> None:
        """`info` and `noise_info` average `curvature`, and `precision` averages C⁻¹.

        With `frozen` as the force, the exact likelihood is needed only to accept the end point.
        """
        self.frozen = frozen
        self.target, self.step, self.duration, self.stretch = target, step, 2.0, 1.0
        self.mass = info * (1 + 1e-10 * np.eye(target.q)) + precision
        self.inverse = np.linalg.inv(self.mass)
        self.inverse = (self.inverse + self.inverse.mT) / 2
        self.root = np.linalg.cholesky(self.mass)
        self.shared = precision / (target.n_cases + target.prior.a)
        self.coupling = precision_of(precision_of(self.shared)[0] - self.inverse.sum(axis=0))[0]
        self.coupling_root = cholesky(self.coupling)
        # A known noise has an infinite mass, so it stays where it is.
        self.noise_precision = self.noise_inverse = np.zeros_like(noise_info)
        if target.noise_log_sd is not None:
            self.noise_precision = target.noise_log_sd**-2.0
            self.noise_inverse = 1 / (noise_info + self.noise_precision)

    @property
    def n_steps(self) -> float:
        """The mean length of a trajectory."""
        return float(np.clip(self.duration / self.step, len(KICKS), MAX_STEPS)) * self.stretch

    @property
    def stalled(self) -> bool:
        """Whether even the longest trajectory falls short, as on thin, curved level sets."""
        return self.duration > MAX_STEPS * self.step

    def draw_momentum(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A momentum and its velocity."""
        normal = rng.standard_normal((self.target.n_cases + 1, self.target.q))
        shift = self.coupling_root @ normal[-1]
        force = (self.root @ normal[:-1, :, None])[..., 0] + shift
        velocity = (self.inverse @ force[..., None])[..., 0]
        return force - self.shared @ velocity.sum(axis=0), velocity

    def __call__(
        self, state: State, prior: NIW, rng: np.random.Generator, stream: np.ndarray
    ) -> tuple[State, float]:
        """The new state and the acceptance probability."""
        x, log_noise, change, gain = self._trajectory(state, prior, rng)
        rate = self.rate = _probability(change)
        if self.frozen is not None and np.isfinite(change):
            before = log_likelihood(self.target, state.x, log_noise)
            rate = _probability(change - gain + log_likelihood(self.target, x, log_noise) - before)
        if rng.random() >= rate:
            x, log_noise = state.x, state.log_noise
        m, C = prior.draw(x, stream)
        return replace(state, x=x, m=m, C=C, log_noise=log_noise), rate

    def _trajectory(
        self, state: State, prior: NIW, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The end point, the energy lost to integration error, and the gain in log-likelihood."""
        target, free_noise = self.target, self.target.noise_log_sd is not None
        x, log_noise = state.x.copy(), state.log_noise
        momentum = self.draw_momentum(rng)[0]
        spin = rng.standard_normal(log_noise.size) * np.sqrt(self.noise_inverse)  # a velocity
        length, jitter = rng.random(2)
        n_steps = len(KICKS) * max(1, round(self.n_steps * (0.5 + length) / len(KICKS)))
        # Occasional short steps get through stiff regions that reject the usual ones.
        step = self.step * (0.2 if jitter < 0.1 else 0.65 + 0.6 * jitter)
        force = self.frozen or partial(gradient, target)

        def leapfrog(kick: float, drift: float) -> float:
            nonlocal spin, log_noise
            collapsed, kinetic = _leapfrog(
                x, momentum, d_points, target.case, *prior, self.inverse, self.coupling, kick, drift
            )
            if free_noise:
                pull = d_noise - self.noise_precision * log_noise
                spin = spin + kick * self.noise_inverse * pull
                kinetic += 0.5 * (spin**2 / self.noise_inverse).sum()
                kinetic += 0.5 * (self.noise_precision * log_noise**2).sum()
                log_noise = log_noise + drift * spin
            return kinetic - collapsed - value

        value, d_points, d_noise = force(x, log_noise)
        first, energy = value, leapfrog(0.0, 0.0)
        for t in range(n_steps):
            kick, drift = step * KICKS[t % len(KICKS)], step * DRIFTS[t % len(KICKS)]
            diverged = not leapfrog(kick if t else kick / 2, drift) < np.inf
            if diverged or (free_noise and abs(log_noise).max() > 50):
                return x, log_noise, -np.inf, 0.0
            value, d_points, d_noise = force(x, log_noise)
        return x, log_noise, energy - leapfrog(step * KICKS[0] / 2, 0.0), value - first

    def adapt(self, gain: float) -> None:
        self.step = min(self.step * np.exp(gain * (self.rate - TARGET_ACCEPTANCE)), 1.5)


def _probability(change: float) -> float:
    return float(np.exp(min(change, 0.0))) if np.isfinite(change) else 0.0


@compiled
def _velocity(
    inverse: np.ndarray, coupling: np.ndarray, momentum: np.ndarray, velocity: np.ndarray
) -> None:
    n_cases, q = momentum.shape
    total, shift = np.zeros(q), np.zeros(q)
    for g in range(n_cases):
        for k in range(q):
            for h in range(q):
                total[k] += inverse[g, k, h] * momentum[g, h]
    for k in range(q):
        for h in range(q):
            shift[k] += coupling[k, h] * total[h]
    for g in range(n_cases):
        for k in range(q):
            value = 0.0
            for h in range(q):
                value += inverse[g, k, h] * (momentum[g, h] + shift[h])
            velocity[g, k] = value


@compiled
def _leapfrog(
    x: np.ndarray,
    momentum: np.ndarray,
    d_points: np.ndarray,
    case: np.ndarray,
    mu: np.ndarray,
    a: float,
    scale: np.ndarray,
    nu: float,
    inverse: np.ndarray,
    coupling: np.ndarray,
    kick: float,
    drift: float,
) -> tuple[float, float]:
    """Kick, then drift, in place. Returns log p(x) before the drift and the kinetic energy."""
    n_cases, q = x.shape
    centre, spread = update(mu, a, scale, x)
    precision, log_det = precision_of(spread)
    for i in range(case.size):
        for k in range(q):
            momentum[case[i], k] += kick * d_points[i, k]
    for g in range(n_cases):
        for k in range(q):
            for h in range(q):
                momentum[g, k] -= kick * (nu + n_cases) * precision[k, h] * (x[g, h] - centre[h])
    velocity = np.empty_like(x)
    for _ in range(MAX_BOUNCES):
        _velocity(inverse, coupling, momentum, velocity)
        time, hit, axis, kinetic = drift, -1, 0, 0.0
        for g in range(n_cases):
            for k in range(q):
                kinetic += 0.5 * momentum[g, k] * velocity[g, k]
                room = 1.0 - x[g, k] if velocity[g, k] > 0 else x[g, k]
                if room < time * abs(velocity[g, k]):
                    time, hit, axis = room / abs(velocity[g, k]), g, k
        for g in range(n_cases):
            for k in range(q):
                x[g, k] = min(max(x[g, k] + time * velocity[g, k], 0.0), 1.0)
        if hit < 0:
            return -0.5 * (nu + n_cases) * log_det, kinetic
        mobility = inverse[hit, axis, axis]
        for k in range(q):
            for h in range(q):
                mobility += inverse[hit, axis, k] * coupling[k, h] * inverse[hit, axis, h]
        momentum[hit, axis] -= 2 * velocity[hit, axis] / mobility
        drift -= time
    return 0.0, np.inf
