"""A random-walk update of unknown noise, given the inputs."""

from dataclasses import replace

import numpy as np

from ..likelihood import log_likelihood
from ..target import State, Target


def update_noise(target: Target, state: State, rng: np.random.Generator) -> State:
    log_sd = target.noise_log_sd
    assert log_sd is not None

    def log_density(log_noise: np.ndarray) -> float:
        return log_likelihood(target, state.x, log_noise) - 0.5 * ((log_noise / log_sd) ** 2).sum()

    # The conditional sd lies between that of n residuals and, under a poor emulator, the prior's.
    narrow = (2 * len(target.observed) + log_sd**-2.0) ** -0.5
    step = 2 * narrow * (log_sd / narrow) ** (rng.random() ** 2) / np.sqrt(log_sd.size)
    trial = state.log_noise + step * rng.standard_normal(log_sd.size)
    if -rng.exponential() < log_density(trial) - log_density(state.log_noise):
        return replace(state, log_noise=trial)
    return state
