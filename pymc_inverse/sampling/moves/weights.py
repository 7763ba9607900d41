"""The Gibbs draw of the weights of a discrepancy and of a low-rank emulator error."""

from typing import Self

import numpy as np
from scipy.linalg import lapack

from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..target import Local, Part, Target
from ..tuning.window import Window
from .base import Move

# The correlation between a weight's deviations from its conditional mean before and after a step.
# Where the inputs pin the weights, this makes them travel 1.6 times as fast as a fresh draw does.
OVERRELAXED = -0.6


class Weights(Move):
    """Under normal noise of precision W, each output's weights are a Bayesian linear regression.

    With their columns Φ, the precision is I + Φ W Φ'. The draw may be over-relaxed (Adler, 1981).
    """

    name, parts = "weights", Part.WEIGHTS

    def __init__(self, correlation: float = 0.0) -> None:
        self.correlation = correlation

    @classmethod
    def applies(cls, target: Target) -> bool:
        return cls.parts in target.unknowns.parts and target.noise.is_normal

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return cls(OVERRELAXED) if cls.applies(window.target) else None

    def step(self, chain: Chain) -> float:
        data, values = chain.target.data, chain.state.values
        local = Local.without_slopes(chain.given, chain.state)
        slope, positions = chain.target.unknowns.columns(local, self.parts)
        precisions, gaps = data.by_output(local.precision), data.by_output(local.gap)
        weights = values[positions]
        normal = np.sqrt(1 - self.correlation**2) * chain.rng.standard_normal(positions.shape)
        for j, columns in enumerate(slope.reshape(*positions.shape, -1)):
            weighted = columns * precisions[j].ravel()
            factor = lapack.dpotrf(weighted @ columns.T + np.eye(len(columns)), lower=1)[0]
            pull = (1 - self.correlation) * (weighted @ gaps[j].ravel() - weights[j])
            weights[j] += lapack.dpotrs(factor, pull + factor @ normal[j], lower=1)[0]
        chain.set_values(positions, weights)
        return 1.0

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        return Cost(4 * NUMPY + 2 * costs.value)
