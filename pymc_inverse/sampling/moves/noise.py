"""A random-walk update of unknown noise, given the inputs."""

from dataclasses import replace
from typing import Self

import numpy as np

from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..target import Part
from ..tuning.window import Window
from .base import Move


class NoiseWalk(Move):
    name, parts = "noise", Part.NOISE

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return cls() if cls.parts in window.target.unknowns.parts else None

    def step(self, chain: Chain) -> float:
        target, state, rng = chain.target, chain.state, chain.rng
        positions = target.unknowns.positions(self.parts)
        # In prior sds, the conditional sd lies between that of n residuals and, for a poor
        # emulator, 1. Steps are drawn from that range, mostly from its short end.
        narrow = (1 + len(target.data.table.observed)) ** -0.5
        step = 2 * narrow ** (1 - rng.random() ** 2) / np.sqrt(positions.size)
        values = state.values.copy()
        values[positions] += step * rng.standard_normal(positions.size)

        before = chain.given.log_likelihood(state.x) - state.values @ state.values / 2
        after = target.given(values).log_likelihood(state.x) - values @ values / 2
        accepted = -rng.exponential() < after - before
        if accepted:
            chain.state = replace(state, values=values)
        return float(accepted)

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        return Cost(2 * (NUMPY + costs.value + costs.dense))
