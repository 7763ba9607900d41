"""The Gibbs draw of the covariates' effects, given the inputs and (m, C)."""

from dataclasses import replace
from typing import Self

import numpy as np

from ..chain import Chain, Move
from ..target import Target
from ..tuning.window import Window


class Effects(Move):
    name = "effects"

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return cls() if window.target.shifted.size else None

    def step(self, chain: Chain) -> float:
        state, design, shifted = chain.state, chain.target.design, chain.target.shifted
        inverse = np.linalg.inv(state.C)[shifted]
        precision = (design @ design.T) * inverse[:, shifted] + np.eye(shifted.size)
        pull = np.vecdot(design, inverse @ (state.x - state.m).T)
        pull += np.linalg.cholesky(precision) @ chain.rng.standard_normal(shifted.size)
        chain.state = replace(state, effects=np.linalg.solve(precision, pull))
        return 1.0

    def cost(self, target: Target) -> float:
        return 40 + 0.002 * target.design.size * target.shifted.size
