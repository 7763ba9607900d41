"""Update the distance over which the noise is correlated, and with it the noise's size.

Given the inputs and a draw of the emulator's error, what is left of the data is pure noise, so a
trial costs one pass over the rows. The sites are made again only once, at the end.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..chain import Chain, Move
from ..target import Target
from ..tuning.window import Window

N_TRIALS = 6


class NoiseLength(Move):
    name = "noise_length"
    occasional = True

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return None if window.target.length_prior is None else cls()

    def step(self, chain: Chain) -> float:
        target, state, rng = chain.target, chain.state, chain.rng
        sites: Any = target.make_sites
        prior, (observed, noise_sd), measured = target.length_prior, target.data, sites.measured
        assert prior is not None and target.length is not None
        given, first = target.given(state), target.n_functions
        if first:
            observed = observed.copy()
            added = np.vecdot(sites.features, state.weights[measured.output, :first])
            observed[measured.row, measured.output] -= added
        at = given.observed, given.response, given.points_at(state.x)
        left = sites.noise_left(*at, observed, state.log_noise, rng)
        left /= measured.of_table(noise_sd) * sites.inflation
        count = np.bincount(measured.output, minlength=target.n_outputs)

        def squares(log_length: float) -> np.ndarray:
            white = measured.whiten(left, np.exp(log_length))
            return np.bincount(measured.output, white**2, target.n_outputs) + 1e-300

        def log_density(log_length: float, log_noise: np.ndarray, squares: np.ndarray) -> float:
            value = np.log1p(-(measured.correlation(np.exp(log_length)) ** 2)).sum()
            value += squares @ np.exp(-2 * log_noise) + 2 * count @ log_noise
            value += ((log_length - np.log(prior.median)) / prior.log_sd) ** 2
            if target.noise_log_sd is not None:
                value += ((log_noise / target.noise_log_sd) ** 2).sum()
            return -value / 2

        now = (start := np.log(target.length)), state.log_noise, squares(start)
        value, accepted, narrow = log_density(*now), 0, min(2 / np.sqrt(left.size), prior.log_sd)
        for _ in range(N_TRIALS):
            step = 2 * narrow * (prior.log_sd / narrow) ** (rng.random() ** 2)
            new = squares(log_length := now[0] + step * rng.standard_normal())
            # The data fix the size of the innovations, so the noise follows to keep that.
            follow = np.log(new / now[2]) / 2 * (target.noise_log_sd is not None)
            trial = log_length, now[1] + follow, new
            if -rng.exponential() < (trial_value := log_density(*trial)) - value:
                now, value, accepted = trial, trial_value, accepted + 1
        if accepted:
            chain.target = target.with_length(float(np.exp(now[0])))
            chain.state = replace(state, log_noise=now[1])
        return accepted / N_TRIALS

    def cost(self, target: Target) -> float:
        return 600 + 0.4 * target.problem.observed.size + 8 * target.observed.size
