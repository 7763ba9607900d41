"""Stretch or shear the whole population about m, and C with it, under the weak prior.

Where an sd may be near zero, the inputs pin C far more tightly than the data do. This move keeps
their standardised values instead: a generalised Gibbs step (Liu and Sabatti, 2000). It tries a row
of evenly spaced amounts that holds 0 at a random place, and picks among them.
"""

from typing import Self

import numpy as np

from ..._compiled.lanes import LANES
from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..target import Part, State
from ..target.candidates import as_candidates
from ..target.population import HalfTPrior
from ..tuning.window import Window
from .base import Move

N_DIRECTIONS = 2
# The time of Gibbs steps, in sweeps, from which the move is made in every sweep.
GIBBS_TIME, LEAST_SHARE = 20, 0.1
# The spacing of the amounts is drawn from this range, evenly on a log scale.
LEAST_SPACING, MOST_SPACING = 0.04, 0.5


class Stretch(Move):
    name, parts = "stretch", Part.INPUTS | Part.POPULATION

    def __init__(self, prior: HalfTPrior, sd: np.ndarray) -> None:
        self.prior = prior
        self.sd = sd  # typical of each input, which sets the unit of a shear

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        population = window.target.population
        if not isinstance(population.prior, HalfTPrior) or population.truncated:
            return None
        states = window.states or [chain.state for chain in window.chains]
        C = np.array([state.C for state in states])
        move = cls(population.prior, np.sqrt(np.einsum("skk->sk", C).mean(axis=0)))
        # A Gibbs step moves the logarithm of a precision by about √(2 / n).
        log_precision = np.log(np.einsum("skk->sk", np.linalg.inv(C)))
        time = log_precision.var(axis=0).max() * window.target.n_cases / 2
        move.share = float(np.clip(time / GIBBS_TIME, LEAST_SHARE, 1))
        return move

    def step(self, chain: Chain) -> float:
        moved = 0
        for k, h in chain.rng.integers(chain.target.q, size=(N_DIRECTIONS, 2)).tolist():
            shear = not self.prior.niw.diagonal and chain.rng.random() < 0.5
            moved += self._along(chain, k, h if shear else k)
        return moved / N_DIRECTIONS

    def _along(self, chain: Chain, k: int, h: int) -> bool:
        """Add a multiple of input h's deviation to input k."""
        state, given, rng = chain.state, chain.given, chain.rng
        spacing = LEAST_SPACING * (MOST_SPACING / LEAST_SPACING) ** rng.random()
        place = rng.integers(LANES)
        amounts = spacing * ((np.arange(LANES) + place) % LANES - place)
        multiples = np.expm1(amounts) if h == k else amounts * self.sd[k] / self.sd[h]

        deviation = state.x[:, h] - given.population.shift[:, h] - state.m[h]
        candidates = as_candidates(state.x).repeat(LANES, axis=2)
        candidates[k] += deviation[:, None] * multiples
        maps = np.tile(np.eye(given.q), (LANES, 1, 1))
        maps[:, k, h] += multiples
        C = maps @ state.C @ maps.mT

        log_weight = given.case_log_likelihood(candidates).sum(axis=0) + self.prior.log_density(C)
        if h == k:
            # The Jacobian of the inputs cancels the change in their density; that of C remains.
            log_weight += (2 if self.prior.niw.diagonal else given.q + 1) * amounts
        chosen = int(np.nanargmax(log_weight + rng.gumbel(size=LANES)))
        if not chosen:
            return False
        x = candidates[..., chosen].T.copy()
        correction = given.error.coupling(given, x) - given.error.coupling(given, state.x)
        symmetric = (C[chosen] + C[chosen].T) / 2
        return chain.accept(State(x, state.m, symmetric, state.values), correction)

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        return Cost(N_DIRECTIONS * (4 * NUMPY + LANES * costs.value + 2 * costs.dense))
