"""Stretch or shear the whole population about m, and C with it, under the weak prior.

Where an sd may be near zero, the inputs pin C far more tightly than the data do. This move keeps
their standardised values instead. It tries a row of evenly spaced amounts that holds 0 at a random
place, and picks among them by Gibbs.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from ..._compiled.lanes import LANES
from ..candidates import as_candidates
from ..chain import Chain, Move
from ..conjugate import log_weak
from ..costs import costs_of
from ..likelihood.exact import coupling
from ..target import Target
from ..tuning.window import Window

N_DIRECTIONS = 2
GIBBS_TIME = 20  # from which the move is made in every sweep
# The spacing of the amounts is drawn from this range, evenly on a log scale.
SPACING = (0.04, 0.5)


class Stretch(Move):
    name = "stretch"

    def __init__(self, sd: np.ndarray) -> None:
        self.sd = sd  # typical of each input, which sets the unit of a shear

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        if window.target.weak is None or window.target.truncated:
            return None
        states = window.states or [chain.state for chain in window.chains]
        C = np.array([state.C for state in states])
        move = cls(np.sqrt(np.einsum("skk->sk", C).mean(axis=0)))
        # About the sweeps that Gibbs steps alone would take to cross the range of a precision.
        time = (
            np.log(np.einsum("skk->sk", np.linalg.inv(C))).var(axis=0).max()
            * window.target.n_cases
            / 2
        )
        move.share = float(np.clip(time / GIBBS_TIME, 0.1, 1))
        return move

    def step(self, chain: Chain) -> float:
        target, rng, moved = chain.target.given(chain.state), chain.rng, 0
        for k, h in rng.integers(target.q, size=(N_DIRECTIONS, 2)).tolist():
            shear = not target.prior.diagonal and rng.random() < 0.5
            moved += self._along(chain, target, k, h if shear else k)
        return moved / N_DIRECTIONS

    def _along(self, chain: Chain, target: Target, k: int, h: int) -> bool:
        """Add a multiple of input h's deviation to input k."""
        state, rng, diagonal = chain.state, chain.rng, target.prior.diagonal
        spacing = SPACING[0] * (SPACING[1] / SPACING[0]) ** rng.random()
        amounts = spacing * np.roll(np.arange(LANES) - (own := rng.integers(LANES)), -own)
        multiples = np.expm1(amounts) if h == k else amounts * self.sd[k] / self.sd[h]
        candidates = as_candidates(state.x).repeat(LANES, axis=2)
        candidates[k] += (chain.target.centred(state)[:, h, None] - state.m[h]) * multiples
        maps = np.tile(np.eye(target.q), (LANES, 1, 1))
        maps[:, k, h] += multiples
        C = maps @ state.C @ maps.mT
        noise = target.noise_variance(state.log_noise)
        log_weight = target.site_log_likelihood(candidates, noise).sum(axis=0) + log_weak(
            C, diagonal
        )
        # The Jacobian of the inputs cancels the change in their density, and that of C remains.
        log_weight += (h == k) * (2 if diagonal else target.q + 1) * amounts
        if not (c := int(np.nanargmax(log_weight + rng.gumbel(size=LANES)))):
            return False
        proposal = replace(state, x=candidates[..., c].T.copy(), C=(C[c] + C[c].T) / 2)
        correction = coupling(target, proposal) - coupling(target, state) if target.dense else 0.0
        return chain.accept(proposal, correction)

    def cost(self, target: Target) -> float:
        costs = costs_of(target)
        return N_DIRECTIONS * (110 + len(target.observed) * (LANES * costs.value + 2 * costs.dense))
