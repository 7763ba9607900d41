"""Metropolis-Hastings updates of each case's inputs, given (m, C) and the globals."""

from typing import Self

import numpy as np

from ..._compiled.lanes import LANES
from ..._compiled.numerics import cholesky
from ..._compiled.stream import uniforms
from ..chain import Chain, Kernel
from ..costs import CALL, Cost, Costs
from ..proposals.mixture import Mixture, draw, log_density
from ..target import Part, State
from ..target.candidates import as_candidates, choose_each, put_first, support, take
from ..tuning.window import Window
from .base import Move
from .dense_sweep import choose_in_turn

# The fewer serve at first in a large problem, and under dense error, whose work is their square.
TRIES, FEW_TRIES = 7, 3
# The work of choosing among one case's candidates.
CHOICE_WORK = 0.2


class SingleCases(Move):
    """Several tries from each case's mixture. They jump between branches and out of corners."""

    name, parts = "site", Part.INPUTS

    def __init__(self, mixture: Mixture, tries: int) -> None:
        self.mixture, self.tries = mixture, tries

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        if not window.target.q:
            return None
        if window.target.error.couples_cases:
            return cls(window.mixture(fine=True), FEW_TRIES)
        first = LANES - 1 if window.small else FEW_TRIES
        return cls(window.mixture(), TRIES if window.done else first)

    def step(self, chain: Chain) -> float:
        state = chain.state
        candidates = put_first(state.x, draw(self.mixture, self.tries + 1, chain.stream))
        log_weight = chain.given.population.log_density(candidates, state.m, state.C)
        return choose_among(chain, candidates, log_weight - log_density(self.mixture, candidates))

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        size = self.tries + 1
        evaluating = size * (costs.drawing + costs.value + size * costs.dense)
        weighing = LANES * self.mixture.n_pieces * costs.density
        return Cost(evaluating + weighing + 2 * CALL + CHOICE_WORK * chain.target.n_cases)


class PaperStep(Kernel):
    """The paper's: one proposal from the population, whose density then cancels."""

    name, parts = "site", Part.INPUTS

    def step(self, chain: Chain) -> float:
        state = chain.state
        drawn = state.m + chain.rng.standard_normal(state.x.shape) @ cholesky(state.C).T
        candidates = put_first(state.x, as_candidates(drawn).repeat(2, axis=2))
        return choose_among(chain, candidates, np.zeros((len(drawn), 2)))

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        return Cost(2 * (costs.drawing + costs.value + 2 * costs.dense + 2 * CALL))


def choose_among(chain: Chain, candidates: np.ndarray, log_weight: np.ndarray) -> float:
    """Weigh the candidates by the likelihood too, and move. Returns the share of cases that did."""
    state, given = chain.state, chain.given
    if given.error.couples_cases:
        log_weight = log_weight + support(candidates)
        chosen, value = choose_in_turn(given, candidates, log_weight, chain.rng)
    else:
        log_weight = log_weight + given.case_log_likelihood(candidates)
        chosen, value = choose_each(log_weight, uniforms(chain.stream, 2 * given.n_cases))
    if not np.isfinite(value):
        raise FloatingPointError(
            f"The log-likelihood of the chain's state is {value}. Start X within its bounds, where "
            "the simulator is finite; if it is, noise_sd is below the emulator's rounding error, "
            "so raise it or pass emulator_error='marginal'."
        )
    chain.state = State(take(candidates, chosen), state.m, state.C, state.values)
    return np.count_nonzero(chosen) / given.n_cases
