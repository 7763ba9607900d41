"""Metropolis-Hastings updates of each case's inputs, with several tries from its mixture."""

from dataclasses import replace
from typing import Self

import numpy as np

from ..._compiled.lanes import LANES
from ..._compiled.stream import uniforms
from ..candidates import choose_each, put_first, support, take
from ..chain import Chain, Move
from ..costs import costs_of
from ..proposals.mixture import Mixture, draw, log_density
from ..target import Target
from ..tuning.window import Window
from . import dense_sweep


class SingleCases(Move):
    """Jumps between branches and out of tight corners, which no other move does as well."""

    name = "site"

    def __init__(self, mixture: Mixture, tries: int, collapses: bool = False) -> None:
        """It `collapses` only under dense error, where the cases are updated in turn."""
        self.mixture, self.tries, self.collapses = mixture, tries, collapses

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target = window.target
        if not target.q:
            return None
        if target.dense:  # a sweep fills all the lanes, however few the tries
            return cls(window.mixture(), LANES - 1, window.conjugate)
        first = LANES - 1 if window.small else 3
        return cls(window.mixture(), 7 if window.done else first)

    def step(self, chain: Chain) -> float:
        state, stream = chain.state, chain.stream
        target, m, C = chain.target.given(state), state.m, state.C
        candidates = put_first(state.x, draw(self.mixture, self.tries + 1, stream))
        log_weight = -log_density(self.mixture, candidates)
        if not self.collapses:
            log_weight += target.population(candidates, m, C)
        rows, uniform = target.rows_given(state.log_noise), uniforms(stream, 2 * target.n_cases)
        if target.dense:
            # In a fixed order the other cases are fresher on average, which speeds the collapsed.
            order = np.arange(target.n_cases)
            order = order if self.collapses else chain.rng.permutation(order)
            log_weight += support(candidates)
            given = target.predictor, rows, target.prior, self.collapses
            chosen, value = dense_sweep.sweep(*given, candidates, log_weight, order, uniform)
        else:
            log_weight += target.site_log_likelihood(candidates, rows.noise)
            chosen, value = choose_each(log_weight, uniform)
        check_state(value)
        x = take(candidates, chosen)
        if self.collapses:
            m, C = target.prior.draw(x, stream)
        chain.state = replace(state, x=x, m=m, C=C)
        return np.count_nonzero(chosen) / target.n_cases

    def cost(self, target: Target) -> float:
        costs, size = costs_of(target), self.tries + 1
        weighing = LANES * self.mixture.height.shape[1] * costs.density
        each = size * (costs.value + costs.dense) + 3 * costs.dense
        proposing = target.n_cases * (0.2 + size * costs.drawing + weighing)
        return 15 + proposing + len(target.observed) * each


def check_state(log_likelihood: float) -> None:
    if not np.isfinite(log_likelihood):
        raise FloatingPointError(
            f"The log-likelihood of the chain's state is {log_likelihood}. Start X within its "
            "bounds; if it is, noise_sd is below the emulator's rounding error, so raise it or "
            "pass emulator_error='marginal'."
        )
