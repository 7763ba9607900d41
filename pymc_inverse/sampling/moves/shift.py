"""Move the globals and m, with every case's inputs carried along a fixed linear map.

The map is the Gauss-Newton one of `Mass`, and (m, C) are integrated out. It is Hamiltonian Monte
Carlo in those few directions, so its trajectories stay short however many cases there are.
"""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from ..chain import Chain, Move
from ..conjugate import NIW
from ..costs import costs_of
from ..likelihood.exact import gradient
from ..proposals.mass import Mass
from ..target import Target
from ..tuning.window import Window
from .hamiltonian import FULL, TARGET_ACCEPTANCE, population_pull, probability

N_STEPS = 4
LEAST_CASES = 400  # with fewer, whole trajectories are short enough


class Shift(Move):
    name = "shift"
    collapses = carries_globals = True
    case_time = np.inf

    def __init__(self, mass: Mass) -> None:
        _, self.carry, self.linked, corner = mass.inverse
        self.first, self.root, self.length = mass.n_collapsed, np.linalg.cholesky(corner), 0.2

    @classmethod
    def suits(cls, window: Window) -> bool:
        return False  # it cannot lead, as it leaves the inputs' spread alone

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target = window.target
        if not (window.simple and target.rank and target.n_cases > LEAST_CASES):
            return None
        precision = np.linalg.inv([state.C for state in window.states]).mean(axis=0)
        return None if target.shifted.size else cls(Mass.of(target, window.kept, precision))

    def following(self, previous: Self | None) -> Self:
        move = copy.copy(self)
        move.length = self.length if previous is None else previous.length
        return move

    def step(self, chain: Chain) -> float:
        target, state, prior, rng = chain.target, chain.state, chain.prior(), chain.rng
        x, position, self.rate = state.x, target.globals_of(state), 0.0
        step, momentum = self.length * rng.uniform(0.7, 1.2), rng.standard_normal(len(self.root))
        value, force = self._density(target, prior, x, position)
        start = value - momentum @ momentum / 2
        for _ in range(N_STEPS):
            momentum = momentum + step / 2 * force
            shift = step * self.root @ momentum
            x = x + (shift[self.linked] @ self.carry).reshape(x.shape)
            position = position + shift[self.first :]
            if not 0 <= x.min() <= x.max() <= 1:
                break
            value, force = self._density(target, prior, x, position)
            momentum = momentum + step / 2 * force
        else:
            self.rate = probability(float(value - momentum @ momentum / 2 - start))
        if rng.random() < self.rate:
            state = target.state_of(x, state.m, state.C, position)
        m, C = prior.draw(state.x, chain.stream)
        return self.rate * chain.accept(replace(state, m=m, C=C))

    def _density(
        self, target: Target, prior: NIW, x: np.ndarray, position: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Its logarithm, and the gradient in the whitened directions."""
        value, d_points, d_globals = gradient(target, x, position)
        centre, precision, potential = population_pull(*prior[:4], FULL, x)
        d_inputs = target.by_case(d_points[:, : target.q]) - (x - centre) @ precision
        restoring = target.global_precision * position
        force = np.append(np.zeros(self.first), d_globals - restoring)
        force[self.linked] += self.carry @ d_inputs.ravel()
        return value - potential - restoring @ position / 2, force @ self.root

    def adapt(self, gain: float) -> None:
        self.length = min(self.length * np.exp(gain * (self.rate - TARGET_ACCEPTANCE)), 0.5)

    def cost(self, target: Target) -> float:
        each = 100 + len(target.observed) * costs_of(target).slope + 0.001 * self.carry.size
        return (N_STEPS + 1) * each
