"""What a window of tuning sweeps has shown, pooled over the chains. Moves are fitted to it."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..chain import Chain, Kernel
from ..costs import Costs
from ..joint.reduction import marginal, within
from ..proposals.level_sets import N_PIECES, fit_mixture
from ..proposals.mixture import Mixture
from ..proposals.population import Proposal, pack
from ..target import Part, State, Target

JUDGED_WINDOW = 64  # the first length that is enough to compare moves
# The sets of inputs kept per window. All of a large problem's would fill the memory.
N_KEPT = 32
# The lengths of the windows after which the mixture is fitted again, which is slow.
MIXTURE_AFTER = (0, 16, 32, 128)
COARSE_PIECES = 6
# Up to these, a problem is small: any move is cheap to try, and a mixture can follow level sets.
FEW_INPUTS, FEW_CASES = 3, 100
MOST_CASES_FOR_FINE_MIXTURE = 300


class Times(NamedTuple):
    """The longest autocorrelation times, in sweeps."""

    overall: float
    within_chains: float
    population: float
    m: float
    globals: float


class Window:
    def __init__(self, chains: list[Chain], previous: "Window | None" = None) -> None:
        self.chains, self.done = chains, 0
        self.target, self.rng = chains[0].target, chains[0].rng
        self.states: list[State] = []  # sweep by sweep, and within a sweep chain by chain
        self.summaries: list[np.ndarray] = []
        # By move, the squared changes that it made to the summaries.
        self.jumps: dict[str, np.ndarray | float] = defaultdict(float)
        self._rates: dict[str, list[float]] = defaultdict(list)
        self._case_rates: list[float] = []
        self._mixtures: dict[bool, Mixture] = {}  # by whether they are fine
        self._inherited: dict[bool, Mixture] = {}
        self._earlier_case_rate = 1.0
        if previous is not None:
            self._inherited = previous._mixtures or previous._inherited
            self._earlier_case_rate = previous.case_rate

    def sweep(self, size: int, gain: float = 0.0) -> None:
        """One more of `size` for every chain, whose step sizes adapt with this gain."""
        stride = max(size * len(self.chains) // N_KEPT, 1)
        for index, chain in enumerate(self.chains):
            chain.gain = gain
            self._sweep(chain)
            chain.gain = 0.0
            keep = (self.done + index) % stride == 0
            self.states.append(chain.state if keep else replace(chain.state, x=np.empty(0)))
        self.done += 1

    def _sweep(self, chain: Chain) -> None:
        before = summary(chain.given, chain.state)

        def watch(move: Kernel, rate: float) -> None:
            nonlocal before
            after = summary(chain.given, chain.state)
            self.jumps[move.name] += (after - before) ** 2
            self._rates[move.name].append(rate)
            if move.parts is Part.INPUTS:
                self._case_rates.append(rate)
            before = after

        chain.sweep(watch)
        self.summaries.append(before)

    def drop_first_half(self) -> None:
        half = self.done // 2 * len(self.chains)
        self.states, self.summaries = self.states[half:], self.summaries[half:]

    @property
    def kept(self) -> list[State]:
        """The states that still have their inputs."""
        return [state for state in self.states if state.x.ndim == 2]

    @property
    def moves(self) -> list[Kernel]:
        return self.chains[0].moves

    @property
    def small(self) -> bool:
        return self.target.q <= FEW_INPUTS and self.target.n_cases <= FEW_CASES

    @property
    def simple(self) -> bool:
        """Whether the population is all that needs carrying, under a prior that keeps C from 0."""
        target = self.target
        unknown_noise = Part.NOISE in target.unknowns.parts
        return not (unknown_noise or self.unserved or target.population.prior.reaches_zero)

    @property
    def unserved(self) -> Part:
        """The globals that no Gibbs step or random walk updates."""
        parts = Part.OTHER if self.target.noise.is_normal else Part.OTHER | Part.WEIGHTS
        return self.target.unknowns.parts & parts

    @property
    def reports_globals(self) -> bool:
        """Whether the trace has any, which the weights of the emulator's error are not."""
        return any(row.in_trace for row in self.target.unknowns.rows.values())

    @cached_property
    def costs(self) -> Costs:
        return Costs.of(self.target)

    def work(self, move: Kernel) -> float:
        """Of one step."""
        return move.cost(self.chains[0], self.costs).work

    def rate(self, name: str, otherwise: float) -> float:
        """A move's mean acceptance, if it ran."""
        return float(np.mean(self._rates.get(name, otherwise)))

    @property
    def case_rate(self) -> float:
        """How often a case's inputs were renewed from its mixture, when that was last tried."""
        return float(np.mean(self._case_rates or self._earlier_case_rate))

    @cached_property
    def times(self) -> Times:
        q = self.target.q
        series = np.array([np.hstack([s.m, np.log(s.C.diagonal()), s.values]) for s in self.states])
        series = series.reshape(-1, len(self.chains), series.shape[1])
        series -= series.mean(axis=(0, 1))
        return Times(
            overall=longest_time(series),
            within_chains=longest_time(series - series.mean(axis=0)),
            population=longest_time(series[..., : 2 * q]),
            m=longest_time(series[..., :q]),
            globals=longest_time(series[..., 2 * q :]),
        )

    @cached_property
    def proposal(self) -> Proposal:
        """Of (m, C)."""
        diagonal = self.target.population.prior.niw.diagonal
        return Proposal.of(np.array([pack(state.m, state.C, diagonal) for state in self.states]))

    def mixture(self, fine: bool = False) -> Mixture:
        """Each case's proposal. A `fine` one follows curved level sets, at a higher cost."""
        target = self.target
        affordable = target.q <= FEW_INPUTS and target.n_cases <= MOST_CASES_FOR_FINE_MIXTURE
        fine = fine and affordable and self.done > MIXTURE_AFTER[1]
        known = self._mixtures if self.done in MIXTURE_AFTER else self._inherited | self._mixtures
        if True in known or (known and not fine):
            return known[max(known)]
        self._mixtures[fine] = self._fit_mixture(N_PIECES if fine else COARSE_PIECES)
        return self._mixtures[fine]

    def _fit_mixture(self, n_pieces: int) -> Mixture:
        states = self.states or [chain.state for chain in self.chains]
        m, C = np.array([state.m for state in states]), np.mean([s.C for s in states], axis=0)
        gaps = m - m.mean(axis=0)
        between = gaps.T @ gaps / len(m)
        # Wider than any one population, the more so before any sweep.
        spread = 1.5 * C + 3 * between if self.states else 2 * C + between + 0.01 * np.eye(len(C))
        typical = replace(states[0], values=np.mean([state.values for state in states], axis=0))
        target = marginal(self.target)
        given = target.given(within(target, typical).values)
        return fit_mixture(given, m.mean(axis=0), spread, n_pieces, self.rng)


def summary(given: Target, state: State) -> np.ndarray:
    """The slow quantities: where the inputs put m, the log of each variance, and the globals."""
    law = given.population.prior.niw.given(state.x - given.population.shift)
    return np.concatenate([law.mu, np.log(law.scale.diagonal()), state.values])


def longest_time(centred: np.ndarray) -> float:
    """By Geyer's (1992) initial monotone sequence, for an array (sweep, chain, quantity)."""
    size = len(centred)
    spectrum = (np.abs(np.fft.rfft(centred, 2 * size, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(spectrum, axis=0)[: size // 4 * 2]
    rho = covariance / np.maximum(covariance[0], 1e-300)
    pairs = np.minimum.accumulate(rho[::2] + rho[1::2], axis=0)
    return float(max(2 * pairs.clip(0).sum(axis=0).max(initial=0) - 1, 1))
