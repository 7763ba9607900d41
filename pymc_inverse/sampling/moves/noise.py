"""A random-walk update of unknown noise, given the inputs."""

from typing import Self

import numpy as np

from ..chain import Chain, Move
from ..costs import costs_of
from ..likelihood.exact import log_likelihood
from ..target import State, Target
from ..tuning.window import Window


class NoiseWalk(Move):
    name = "noise"

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target = window.target
        return cls() if target.n_free_noise or target.relative_log_sd.size else None

    def step(self, chain: Chain) -> float:
        state, rng, target = chain.state, chain.rng, chain.target
        values, size = target.globals_of(state), target.n_free_noise + state.log_relative.size
        log_sd = target.global_precision[:size] ** -0.5

        def log_density(own: State) -> float:
            prior = ((target.globals_of(own)[:size] / log_sd) ** 2).sum() / 2
            return log_likelihood(target.given(own), own.x, own.log_noise) - prior

        # The conditional sd lies between that of n residuals and, for a poor emulator, the prior's.
        narrow = (2 * len(target.problem.observed) + log_sd**-2.0) ** -0.5
        step = 2 * narrow * (log_sd / narrow) ** (rng.random() ** 2) / np.sqrt(size)
        values[:size] += step * rng.standard_normal(size)
        trial = target.state_of(state.x, state.m, state.C, values)
        if accepted := -rng.exponential() < log_density(trial) - log_density(state):
            chain.state = trial
        return float(accepted)

    def cost(self, target: Target) -> float:
        costs = costs_of(target)
        return 30 + 2 * len(target.observed) * (costs.value + costs.dense)
