"""What a window of tuning sweeps has shown, pooled over the chains. Moves are fitted to it."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..chain import Chain, Move
from ..proposals.level_sets import N_PIECES, fit_mixture
from ..proposals.mixture import Mixture
from ..proposals.population import Proposal, pack
from ..target import State, Target

# The sets of inputs kept per window. All of a large problem's would fill the memory.
N_KEPT = 32
# The windows after which the mixture is fitted again, which is slow.
MIXTURE_AFTER = (0, 16, 32, 128)


class Times(NamedTuple):
    """The longest autocorrelation times, in sweeps."""

    overall: float
    within_chains: float
    m: float
    globals: float


class Window:
    """A `guide` is a window under marginal error, where chains see the whole posterior fast."""

    def __init__(
        self, chains: list[Chain], previous: "Window | None" = None, guide: "Window | None" = None
    ) -> None:
        self.chains, self.guide, self.done, lead = chains, guide, 0, chains[0]
        self.target, self.rng, self.extra = lead.target, lead.rng, lead.extra
        self.conjugate = lead.is_conjugate
        self.small = self.target.q <= 3 and self.target.n_cases <= 100
        # Whether the population is all that needs carrying, under a prior that keeps C from zero.
        self.simple = not (
            self.target.n_free_noise or self.target.needs_trajectories or self.target.weak
        )
        self.states: list[State] = []  # sweep by sweep, and within a sweep chain by chain
        self.summaries: list[np.ndarray] = []
        self.jumps: dict[str, np.ndarray | float] = defaultdict(float)
        self._rates: dict[str, list[float]] = defaultdict(list)
        self._inherited: dict[bool, Mixture] = {}
        self._mixtures: dict[bool, Mixture] = {}
        self._site_rate = 1.0
        if previous is not None:
            self._inherited = previous._mixtures or previous._inherited
            self._site_rate = previous.site_rate

    def sweep(self, size: int) -> None:
        """One more of `size`, for every chain."""
        stride = max(size * len(self.chains) // N_KEPT, 1)
        for index, chain in enumerate(self.chains):
            self._sweep(chain)
            keep = (self.done + index) % stride == 0
            self.states.append(chain.state if keep else replace(chain.state, x=np.empty(0)))
        self.done += 1

    def _sweep(self, chain: Chain) -> None:
        before = summary(chain.target, chain.state)

        def watch(move: Move, rate: float) -> None:
            nonlocal before
            after = summary(chain.target, chain.state)
            self.jumps[move.name] += (after - before) ** 2
            self._rates[move.name].append(rate)
            move.adapt((self.done + 4) ** -0.5 * self.gain)
            before = after

        chain.sweep(watch)
        self.summaries.append(before)

    gain = 2.0

    def drop_first_half(self) -> None:
        half = self.done // 2 * len(self.chains)
        self.states, self.summaries = self.states[half:], self.summaries[half:]

    @property
    def kept(self) -> list[State]:
        return [state for state in self.states if state.x.ndim == 2]

    @property
    def moves(self) -> dict[str, Move]:
        """Those of the first chain."""
        return {move.name: move for move in self.chains[0].moves}

    def rate(self, move: str, otherwise: float) -> float:
        """Its mean acceptance, if it ran."""
        return float(np.mean(self._rates.get(move, otherwise)))

    @property
    def site_rate(self) -> float:
        """The acceptance of single cases when they last ran."""
        return self.rate("site", self._site_rate)

    @cached_property
    def times(self) -> Times:
        q = self.target.q
        population = np.array([(s.m, np.log(s.C.diagonal())) for s in self.states])
        series = np.hstack(
            [population.reshape(len(population), 2 * q), np.array(self.summaries)[:, 2 * q :]]
        )
        series = series.reshape(-1, len(self.chains), series.shape[1])
        series -= series.mean(axis=(0, 1))
        parts = series, series - series.mean(axis=0), series[..., :q], series[..., 2 * q :]
        return Times(*map(longest_time, parts))

    @cached_property
    def proposal(self) -> Proposal:
        states = (self.guide or self).states
        return Proposal.of(
            np.array([pack(state.m, state.C, self.target.prior.diagonal) for state in states])
        )

    def mixture(self, fine: bool = False) -> Mixture:
        """Each case's proposal. A `fine` one follows curved level sets, at a higher cost."""
        if self.guide is not None:
            return self.guide.mixture(self.guide.target.q <= 3)
        target = self.target
        fine = fine and target.q <= 3 and target.n_cases <= 300 and self.done > MIXTURE_AFTER[1]
        known = self._mixtures if self.done in MIXTURE_AFTER else self._inherited | self._mixtures
        if True in known or (known and not fine):
            return known[max(known)]
        states, reach, widen, floor = self.states, 3, 1.5, 0.0
        if not states:
            states, reach, widen, floor = [chain.state for chain in self.chains], 1, 2, 0.01
        m, C = np.array([s.m for s in states]), np.mean([s.C for s in states], axis=0)
        gaps = m - m.mean(axis=0)
        spread = widen * C + reach * gaps.T @ gaps / len(m) + floor * np.eye(target.q)
        values = np.mean([target.globals_of(s) for s in states], axis=0)
        typical = target.state_of(np.empty(0), None, None, values)
        target, typical = target.independent(typical)
        target, noise = target.given(typical), target.noise_variance(typical.log_noise)
        size = N_PIECES if fine else 6
        self._mixtures[fine] = fit_mixture(target, m.mean(axis=0), spread, noise, size, self.rng)
        return self._mixtures[fine]


def summary(target: Target, state: State) -> np.ndarray:
    """The slow quantities: where the inputs put m, the log of each variance, and the globals."""
    law = target.prior.given(target.centred(state))
    return np.concatenate([law.mu, np.log(law.scale.diagonal()), target.globals_of(state)])


def longest_time(centred: np.ndarray) -> float:
    """By Geyer's initial monotone sequence, for an array (sweep, chain, quantity)."""
    size = len(centred)
    spectrum = (np.abs(np.fft.rfft(centred, 2 * size, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(spectrum, axis=0)[: size // 4 * 2]
    rho = covariance / np.maximum(covariance[0], 1e-300)
    pairs = np.minimum.accumulate(rho[::2] + rho[1::2], axis=0)
    return float(max(2 * pairs.clip(0).sum(axis=0).max(initial=0) - 1, 1))
