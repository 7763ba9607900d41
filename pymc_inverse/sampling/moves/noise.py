"""A random-walk update of unknown noise, given the inputs."""

from dataclasses import replace
from typing import Self

import numpy as np

from ..chain import Chain, Move
from ..costs import costs_of
from ..likelihood.exact import log_likelihood
from ..target import Target
from ..tuning.window import Window


class NoiseWalk(Move):
    name = "noise"

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return None if window.target.noise_log_sd is None else cls()

    def step(self, chain: Chain) -> float:
        state, rng = chain.state, chain.rng
        target, log_sd = chain.target.given(state.weights), chain.target.noise_log_sd
        assert log_sd is not None

        def log_density(log_noise: np.ndarray) -> float:
            return (
                log_likelihood(target, state.x, log_noise) - ((log_noise / log_sd) ** 2).sum() / 2
            )

        # The conditional sd lies between that of n residuals and, for a poor emulator, the prior's.
        narrow = (2 * len(target.problem.observed) + log_sd**-2.0) ** -0.5
        step = 2 * narrow * (log_sd / narrow) ** (rng.random() ** 2) / np.sqrt(log_sd.size)
        trial = state.log_noise + step * rng.standard_normal(log_sd.size)
        if accepted := -rng.exponential() < log_density(trial) - log_density(state.log_noise):
            chain.state = replace(state, log_noise=trial)
        return float(accepted)

    def cost(self, target: Target) -> float:
        costs = costs_of(target)
        return 30 + 2 * len(target.observed) * (costs.value + costs.dense)
