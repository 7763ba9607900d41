"""Hamiltonian Monte Carlo on all the inputs and the global unknowns, with (m, C) integrated out.

Trajectories bounce off the faces of the box.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import precision_of
from ...emulator.response import Emulated
from ..chain import Chain, Move
from ..conjugate import NIW, update
from ..costs import costs_of
from ..likelihood.exact import gradient, log_likelihood
from ..likelihood.frozen import FrozenError
from ..proposals.mass import Inverse, Mass, mobility, velocities
from ..target import State, Target
from ..tuning.window import Window, summary

# The caps depend on the trajectory alone, and equally on its reverse, so the move stays exact.
MAX_BOUNCES = 200
MAX_STEPS = 192  # before any stretch
MAX_STRETCH = 2.5
# In a small problem, other moves do better than trajectories longer than this.
SMALL_STEPS = 32
TARGET_ACCEPTANCE = 0.8
VERY_SLOW = 60  # an autocorrelation time, in sweeps
# The variance of the log-likelihood that a frozen emulator error may leave out.
MAX_MISMATCH = 0.5
# Blanes, Casas and Sanz-Serna's three-stage integrator, which takes longer steps than the leapfrog.
KICKS = (0.713280658, 1.143359671, 1.143359671)
DRIFTS = (0.888585128, 1.222829744, 0.888585128)
# What is integrated out beside m: C, its diagonal, or nothing, as C is the prior's `scale`.
FULL, DIAGONAL, KNOWN = range(3)

# Like `gradient`, of any density close to the likelihood, which then accepts or rejects the end.
Force: TypeAlias = Callable[[Target, np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]


class Hamiltonian(Move):
    name = "hamiltonian"
    collapses = carries_globals = True

    def __init__(self, mass: Mass, step: float = 0.3, force: Force | None = None) -> None:
        self.mass, self.length, self.force = mass, step, force
        self.duration, self.stretch, self.most = 2.0, 1.0, np.inf

    @classmethod
    def suits(cls, window: Window) -> bool:
        """Where cases are so many that shifts carry the globals, a trial takes minutes."""
        return "shift" not in window.moves or window.times.overall > VERY_SLOW

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target, states = window.target, window.kept
        if (move := cls._new(window)) is None:
            return None
        plain = target.noise_log_sd is None and not target.problem.extensions
        if isinstance(target.response, Emulated) and plain:
            frozen = FrozenError(target, states)
            move.force = frozen if frozen.mismatch < MAX_MISMATCH else None
        move.duration = move._duration(window)
        if isinstance(previous := window.moves.get(cls.name), cls):
            move.length, move.stretch = previous.length, previous.stretch
            if window.done >= 64 and not window.small and window.times.m > 5:
                # Where level sets bend, m travels more slowly than its momentum suggests.
                move.stretch = min(move.stretch * np.sqrt(window.times.m / 2.5), MAX_STRETCH)
        move.case_time = 1.0 if window.small else 0.1
        if window.small and target.weak is None and not target.global_precision.size:
            move.most = SMALL_STEPS
        return None if move.hopeless else move

    @classmethod
    def _new(cls, window: Window) -> Self | None:
        precision = np.linalg.inv([state.C for state in window.states])
        # Under a weak prior, the mean would be that of the few states with an sd near zero.
        typical = precision.mean(axis=0)
        if window.target.weak is not None:
            typical = precision[
                np.argsort(np.einsum("skk->sk", precision).prod(axis=1))[: len(precision) * 9 // 10]
            ].mean(axis=0)
        return cls(Mass.of(window.target, window.kept, typical))

    def _duration(self, window: Window) -> float:
        """Two fifths of a period of the slowest summary, from its spread over its speed."""
        target, speeds = window.target, []
        for state in window.kept:
            moved = replace(state, x=state.x + 1e-4 * self.mass.draw(window.rng)[2])
            speeds.append((summary(target, moved) - summary(target, state))[: 2 * target.q] / 1e-4)
        own = self.mass.inverse.corner.diagonal()[self.mass.n_collapsed :]
        speed = np.append(np.mean(np.square(speeds), axis=0), own)
        spread = np.var(window.summaries, axis=0) / speed
        spread[target.q : 2 * target.q] *= self.collapses
        if target.length_prior is not None:  # the noise travels with its length, by another move
            spread[2 * target.q :][: target.n_free_noise] = 0
        return 2.5 * np.sqrt(spread.max(initial=1.0))

    def following(self, previous: Self | None) -> Self:
        # Each chain keeps its own step, so that one in a stiff corner can work its way out.
        move = copy.copy(self)
        move.length = self.length if previous is None else previous.length
        return move

    @property
    def n_steps(self) -> float:
        """The mean length of a trajectory."""
        steps = max(self.duration / self.length, len(KICKS))
        return MAX_STEPS if steps > MAX_STEPS else steps * self.stretch

    @property
    def stalled(self) -> bool:  # type: ignore[override]
        """Even the longest trajectory falls short, as on thin, curved level sets."""
        return self.duration > MAX_STEPS * self.length

    @property
    def hopeless(self) -> bool:  # type: ignore[override]
        return self.n_steps > self.most

    def step(self, chain: Chain) -> float:
        prior = chain.prior()
        end, rate = self._proposal(chain, prior, DIAGONAL if prior.diagonal else FULL)
        m, C = prior.draw(chain.target.centred(end), chain.stream)
        return rate * chain.accept(replace(end, m=m, C=C))

    def _proposal(self, chain: Chain, prior: NIW, kind: int) -> tuple[State, float]:
        """The state after the accept-reject step of a trajectory, and its chance."""
        state, target = chain.state, chain.target
        end, change, gain = self._trajectory(target, state, prior, kind, chain.rng)
        rate = self.rate = probability(change)
        if self.force is not None and np.isfinite(change):
            before, after = (
                log_likelihood(target.given(s), s.x, s.log_noise) for s in (state, end)
            )
            rate = probability(change - gain + after - before)
        return end if chain.rng.random() < rate else state, rate

    def _trajectory(
        self, target: Target, state: State, prior: NIW, kind: int, rng: np.random.Generator
    ) -> tuple[State, float, float]:
        """The end point, the energy lost to integration error, and the gain in log-likelihood."""
        x, position = state.x.copy(), target.globals_of(state)
        momentum, spin, _ = self.mass.draw(rng)
        length, jitter = rng.random(2)
        n_steps = len(KICKS) * max(1, round(self.n_steps * (0.5 + length) / len(KICKS)))
        # Occasional short steps get through stiff regions that reject the usual ones.
        step = self.length * (0.2 if jitter < 0.1 else 0.65 + 0.6 * jitter)
        force, stiffness = self.force or gradient, target.global_precision
        moving = x, position, momentum.ravel(), spin
        fixed = target.case, stiffness, *prior[:4], kind, target.design, target.shifted

        def leapfrog(kick: float, drift: float) -> float:
            arguments: Any = *moving, d_points, d_globals, *fixed, *self.mass.inverse, kick, drift
            return _leapfrog(*arguments)

        value, d_points, d_globals = force(target, x, position)
        first, energy = value, leapfrog(0.0, 0.0) - value
        for t in range(n_steps):
            kick, drift = step * KICKS[t % len(KICKS)], step * DRIFTS[t % len(KICKS)]
            kick = kick if t else kick / 2
            if not leapfrog(kick, drift) < np.inf:
                return state, -np.inf, 0.0
            value, d_points, d_globals = force(target, x, position)
        last = leapfrog(step * KICKS[0] / 2, 0.0) - value
        return target.state_of(x, state.m, state.C, position), energy - last, value - first

    def adapt(self, gain: float) -> None:
        self.length = min(self.length * np.exp(gain * (self.rate - TARGET_ACCEPTANCE)), 1.5)

    def cost(self, target: Target) -> float:
        costs, n = costs_of(target), len(target.observed)
        force = costs.slope + 1.7 * costs.dense
        if isinstance(self.force, FrozenError):
            force = costs.mean_slope * self.force.relative_size
        if target.problem.extensions:
            force += 40 / n
        if target.rank:
            force += 0.6 * costs.mean_slope + 20 / n
        solving = 0.004 * target.n_cases * target.q**2 + 0.0005 * self.mass.inverse.carry.size
        return 50 + self.n_steps * (10 + n * force + solving)

    def calls(self) -> float:
        return 5 + 3 * self.n_steps


def probability(change: float) -> float:
    return float(np.exp(min(change, 0.0))) if np.isfinite(change) else 0.0


@compiled
def population_pull(
    mu: np.ndarray, a: float, scale: np.ndarray, nu: float, kind: int, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The centre and the precision of the pull on each input, and minus their log-density."""
    (centre, spread), q = update(mu, a, scale, x), mu.size
    for k in range(q if kind == DIAGONAL else 0):
        for h in range(k):
            spread[k, h] = 0.0
    precision, log_det = precision_of(scale if kind == KNOWN else spread)
    potential = 0.0 if kind == KNOWN else 0.5 * (nu + len(x)) * log_det
    for k in range(q):
        for h in range(q):
            if kind == KNOWN:
                potential += 0.5 * precision[k, h] * spread[k, h]
            else:
                precision[k, h] *= nu + len(x)
    return centre, precision, potential


@compiled
def _leapfrog(
    x: np.ndarray,
    position: np.ndarray,
    momentum: np.ndarray,
    spin: np.ndarray,
    d_points: np.ndarray,
    d_globals: np.ndarray,
    case: np.ndarray,
    stiffness: np.ndarray,
    mu: np.ndarray,
    a: float,
    scale: np.ndarray,
    nu: float,
    kind: int,
    design: np.ndarray,
    shifted: np.ndarray,
    blocks: np.ndarray,
    carry: np.ndarray,
    linked: np.ndarray,
    corner: np.ndarray,
    kick: float,
    drift: float,
) -> float:
    """Kick, then drift, in place. Returns the energy between the two, less the likelihood's part.

    The prior and the inverse mass come in pieces, which Numba takes much faster than tuples.
    """
    (n_cases, q), inverse = x.shape, Inverse(blocks, carry, linked, corner)
    centred, first = np.empty(x.shape), spin.size - position.size
    for g in range(n_cases):
        for k in range(q):
            centred[g, k] = x[g, k]
        for e in range(shifted.size):
            centred[g, shifted[e]] -= design[e, g] * position[e - shifted.size]
    centre, precision, potential = population_pull(mu, a, scale, nu, kind, centred)
    for i in range(case.size):
        for k in range(q):
            momentum[case[i] * q + k] += kick * d_points[i, k]
    for g in range(n_cases):
        for k in range(q):
            pull = 0.0
            for h in range(q):
                pull += precision[k, h] * (centred[g, h] - centre[h])
            momentum[g * q + k] -= kick * pull
            for e in range(shifted.size):
                spin[e - shifted.size] += kick * pull * design[e, g] * (shifted[e] == k)
    for k in range(position.size):
        potential += 0.5 * stiffness[k] * position[k] * position[k]
        spin[first + k] += kick * (d_globals[k] - stiffness[k] * position[k])
    velocity = np.empty(momentum.size)
    for _ in range(MAX_BOUNCES):
        shift = velocities(inverse, momentum, spin, velocity)
        time, hit, kinetic = drift, -1, 0.0
        for g in range(n_cases):
            for k in range(q):
                speed = velocity[g * q + k]
                kinetic += 0.5 * momentum[g * q + k] * speed
                room = 1.0 - x[g, k] if speed > 0 else x[g, k]
                if room < time * abs(speed):
                    time, hit = room / abs(speed), g * q + k
        for g in range(n_cases):
            for k in range(q):
                moved = x[g, k] + time * velocity[g * q + k]
                x[g, k] = 0.0 if moved < 0 else 1.0 if moved > 1 else moved
        for k in range(position.size):
            kinetic += 0.5 * spin[first + k] * shift[first + k]
            position[k] += time * shift[first + k]
            if not stiffness[k] * position[k] * position[k] < 1e4:  # exp(log_noise) would overflow
                return np.inf
        if hit < 0:
            return potential + kinetic
        momentum[hit] -= 2 * velocity[hit] / mobility(inverse, hit)
        drift -= time
    return np.inf
