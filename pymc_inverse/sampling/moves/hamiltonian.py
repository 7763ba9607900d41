"""Hamiltonian Monte Carlo on the inputs and the globals, with m integrated out (Neal, 2011)."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from ..chain import Chain
from ..costs import CALL, NUMPY, Cost, Costs
from ..proposals.frozen import FrozenError
from ..proposals.integrator import N_STAGES, Trajectory, integrate
from ..proposals.mass import Curvature, Mass
from ..target import Part, State
from ..target.conjugate import Collapsed
from ..tuning.window import JUDGED_WINDOW, Window, summary
from .base import Carrier

TARGET_ACCEPTANCE = 0.8
# The cap depends on nothing that a trajectory changes, so the move stays exact. In a small
# problem, other moves do better than trajectories that are longer than the second.
MAX_STEPS, SMALL_STEPS = 192, 32
# If m's autocorrelation time is above the first, in sweeps, trajectories are stretched to bring it
# to the second, but by at most the third.
SLOW_M, AIMED_M, MAX_STRETCH = 8, 2.5, 2.5
# Beyond this many cases, whole trajectories are long and a trial of them takes minutes.
MANY_CASES = 400
# The work of multiplying by the inverse mass: for each product in a block, and in the links.
BLOCK_WORK, LINK_WORK = 0.004, 0.0005


class Hamiltonian(Carrier):
    """C is integrated out too, and (m, C) is drawn at the end."""

    name, parts = "hamiltonian", Part.INPUTS | Part.POPULATION | Part.GLOBALS
    ends_with_gibbs = True
    first_step: ClassVar[float] = 0.3
    longest_step: ClassVar[float] = 1.5

    def __init__(self, mass: Mass, force: FrozenError | None = None) -> None:
        self.mass, self.force = mass, force
        self.duration, self.stretch, self.most_steps = 2.0, 1.0, MAX_STEPS

    @classmethod
    def promising(cls, window: Window) -> bool:
        carried = any(Part.GLOBALS in move.parts for move in window.moves)
        return not (carried and window.target.n_cases > MANY_CASES)

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        mass = Curvature(window.target, window.kept).mass(_typical_precision(window))
        return cls(mass, FrozenError.fit(window.target, window.kept))._timed(window)

    def _timed(self, window: Window) -> Self | None:
        """With the length of its trajectories set."""
        target = window.target
        self.duration = self._duration(window)
        self.case_time = 1.0 if window.small else 0.1
        for previous in (move for move in window.moves if move.name == self.name):
            assert isinstance(previous, Hamiltonian)
            self.stretch = previous.stretch
            if window.done >= JUDGED_WINDOW and not window.small and window.times.m > SLOW_M:
                # Where level sets bend, m travels more slowly than its momentum suggests.
                self.stretch = min(self.stretch * np.sqrt(window.times.m / AIMED_M), MAX_STRETCH)
        if window.small and not (target.population.prior.reaches_zero or window.reports_globals):
            if self._n_steps(window.chains[0]) > SMALL_STEPS:
                return None
            self.most_steps = SMALL_STEPS
        return self

    def _duration(self, window: Window) -> float:
        """Two fifths of a period of the slowest summary, from its spread over its speed."""
        target, q, speeds = window.target, window.target.q, []
        for state in window.kept:
            given, tick = target.given(state.values), 1e-4
            moved = replace(state, x=state.x + tick * self.mass.draw(window.rng).velocity)
            speeds.append((summary(given, moved) - summary(given, state))[: 2 * q] / tick)
        squared_speed = np.append(np.mean(np.square(speeds), axis=0), self.mass.global_mobility)
        squared_time = np.var(window.summaries, axis=0) / squared_speed
        if not self.ends_with_gibbs:  # C stays
            squared_time[q : 2 * q] = 0
        if Part.LENGTH in target.unknowns.parts:  # the noise travels with its length
            squared_time[2 * q + target.unknowns.positions(Part.NOISE)] = 0
        return 2.5 * np.sqrt(squared_time.max(initial=1.0))

    def _step_size(self, chain: Chain) -> float:
        return chain.step_sizes.get(self.name, self.first_step)

    def _n_steps(self, chain: Chain) -> float:
        """The mean length of a trajectory."""
        steps = max(self.duration / self._step_size(chain), N_STAGES)
        return self.most_steps if steps > self.most_steps else steps * self.stretch

    def step(self, chain: Chain) -> float:
        prior = chain.prior()
        end, rate = self._transition(chain, Collapsed(prior), self.mass)
        shift = chain.target.given(end.values).population.shift
        m, C = prior.draw(end.x - shift, chain.stream)
        return rate * chain.accept(State(end.x, m, C, end.values))

    def _transition(self, chain: Chain, law: Collapsed, mass: Mass) -> tuple[State, float]:
        """The state after a trajectory and its accept-reject step, and the chance that it moved."""
        target, state, size = chain.target, chain.state, self._step_size(chain)
        length, jitter, level = chain.rng.random(3)
        n_rounds = max(1, round(self._n_steps(chain) * (0.5 + length) / N_STAGES))
        # Occasional short steps get through stiff regions that reject the usual ones.
        step = size * (0.2 if jitter < 0.1 else 0.65 + 0.6 * jitter)
        path: Trajectory = integrate(
            lambda x, values: target.gradient(x, values, law, self.force),
            state,
            mass.inverse,
            mass.draw(chain.rng),
            step,
            n_rounds,
        )
        rate = probability(path.energy_lost)
        if chain.gain:
            size *= np.exp(chain.gain * (rate - TARGET_ACCEPTANCE))
            chain.step_sizes[self.name] = min(size, self.longest_step)
        if self.force is not None and np.isfinite(path.energy_lost):
            gained = target.given(path.end.values).log_likelihood(path.end.x)
            gained -= chain.given.log_likelihood(state.x)
            rate = probability(path.energy_lost - path.likelihood_gained + gained)
        return path.end if level < rate else state, rate

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        force = costs.slope + 1.7 * costs.dense
        if self.force is not None:
            force = costs.mean_slope * self.force.relative_work
        inverse, n_steps = self.mass.inverse, self._n_steps(chain)
        solving = BLOCK_WORK * inverse.blocks.size + LINK_WORK * inverse.carry.size
        return Cost(2 * NUMPY + n_steps * (CALL + force + solving), 5 + 4 * n_steps)


class GivenSpread(Hamiltonian):
    """With C held fixed, under a mass made for that C.

    Under the weak prior, C ranges over orders of magnitude, and no one mass suits them all.
    """

    name, ends_with_gibbs = "given_spread", False

    def __init__(self, curvature: Curvature, C: np.ndarray) -> None:
        super().__init__(curvature.mass(np.linalg.inv(C)))
        self.curvature = curvature

    @classmethod
    def promising(cls, window: Window) -> bool:
        return window.target.population.prior.reaches_zero

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target = window.target
        if not target.population.prior.reaches_zero or target.error.couples_cases:
            return None
        C = np.mean([state.C for state in window.states], axis=0)
        return cls(Curvature(target, window.kept), C)._timed(window)

    def step(self, chain: Chain) -> float:
        C, prior = chain.state.C, chain.prior()
        try:
            mass = self.curvature.mass(np.linalg.inv(C))
        except np.linalg.LinAlgError:  # it depends on C alone, so staying keeps the move exact
            return 0.0
        end, rate = self._transition(chain, Collapsed.given(prior, C), mass)
        law = prior.given(end.x - chain.target.given(end.values).population.shift)
        m = law.mu + np.linalg.cholesky(C / law.a) @ chain.rng.standard_normal(len(C))
        return rate * chain.accept(replace(end, m=m))

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        work, calls = super().cost(chain, costs)
        return Cost(work + 7 * NUMPY + 3 * chain.target.n_cases, calls)


def probability(log_ratio: float) -> float:
    return float(np.exp(min(log_ratio, 0.0))) if np.isfinite(log_ratio) else 0.0


def _typical_precision(window: Window) -> np.ndarray:
    precision = np.linalg.inv([state.C for state in window.states])
    if window.target.population.prior.reaches_zero:
        # The mean would be that of the few states with an sd near zero, so a tenth is left out.
        order = np.argsort(np.einsum("skk->sk", precision).prod(axis=1))
        precision = precision[order[: len(order) * 9 // 10]]
    return precision.mean(axis=0)
