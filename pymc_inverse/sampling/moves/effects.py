"""The Gibbs draw of the covariates' effects."""

from typing import Self

import numpy as np

from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..target import Part
from ..tuning.window import Window
from .base import Move


class Effects(Move):
    """x_i - m ~ N(D_i' e, C) and e ~ N(0, I): a Bayesian linear regression."""

    name, parts = "effects", Part.EFFECTS

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return cls() if cls.parts in window.target.unknowns.parts else None

    def step(self, chain: Chain) -> float:
        state, design = chain.state, chain.target.population.design
        size = len(design)
        weighted = (design @ np.linalg.inv(state.C)).reshape(size, -1)
        precision = weighted @ design.reshape(size, -1).T + np.eye(size)
        pull = weighted @ (state.x - state.m).ravel()
        pull += np.linalg.cholesky(precision) @ chain.rng.standard_normal(size)
        positions = chain.target.unknowns.positions(self.parts)
        chain.set_values(positions, np.linalg.solve(precision, pull))
        return 1.0

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        return Cost(2 * NUMPY + len(chain.target.population.design) ** 2 * costs.density)
