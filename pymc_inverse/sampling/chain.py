"""One Markov chain, and the kernels that make up its sweeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from .._compiled.stream import new_stream
from .costs import Cost, Costs
from .target import Part, State, Target
from .target.conjugate import NIW
from .target.population import is_regular


class Kernel(ABC):
    """It leaves the posterior invariant. Chains share it, so it keeps no state."""

    name: ClassVar[str]
    parts: Part  # what it changes
    share = 1.0  # of the sweeps that use it
    ends_with_gibbs = False  # whether it leaves (m, C) freshly drawn given the inputs

    @abstractmethod
    def step(self, chain: "Chain") -> float:
        """Update `chain.state`, and return the acceptance."""

    @abstractmethod
    def cost(self, chain: "Chain", costs: Costs) -> Cost:
        """Of a step."""


class Chain:
    def __init__(
        self, target: Target, state: State, rng: np.random.Generator, moves: Sequence[Kernel] = ()
    ) -> None:
        self.target, self.state, self.moves = target, state, list(moves)
        self.rng, self.stream = rng, new_stream(rng)
        self.sweeps = 1  # of a draw
        # By move. Each chain has its own, so that one in a stiff corner can work its way out.
        self.step_sizes: dict[str, float] = {}
        # The states that it keeps to, if other chains have the posterior's other modes.
        self.region: Callable[[State], bool] | None = None
        self.gain = 0.0  # with which they adapt; 0 once tuning is over
        self._rates: dict[str, list[float]] = {}
        self._given: tuple[Target, np.ndarray, Target] | None = None

    @property
    def given(self) -> Target:
        """The target given the state's globals, which is kept while they stay."""
        target, values, known = self.target, self.state.values, self._given
        if known is None or known[0] is not target or known[1] is not values:
            known = self._given = target, values, target.given(values)
        return known[2]

    def advance(self, sweeps: int | None = None) -> None:
        """The sweeps that make one draw."""
        for _ in range(sweeps or self.sweeps):
            self.sweep()

    def sweep(self, watch: Callable[[Kernel, float], None] | None = None) -> None:
        """Each move in turn, then the Gibbs step unless the last move has just made it."""
        drawn = False
        for move in self.moves:
            if move.share == 1 or self.rng.random() < move.share:
                rate, drawn = self.apply(move), move.ends_with_gibbs
                if watch is not None:
                    watch(move, rate)
        if not drawn:
            self.draw_population()

    def apply(self, move: Kernel) -> float:
        rate = move.step(self)
        self.note(move, rate)
        return rate

    def draw_population(self) -> bool:
        """The Gibbs step of (m, C)."""
        centred = self.state.x - self.given.population.shift
        m, C = self.prior().draw(centred, self.stream)
        return self.accept(State(self.state.x, m, C, self.state.values))

    def prior(self) -> NIW:
        """Of (m, C), made conjugate by fresh auxiliary variables."""
        return self.target.population.completed(self.state.m, self.state.C, self.rng)

    def accept(self, proposal: State, correction: float = 0.0) -> bool:
        """Correct a reversible move for the terms of the posterior that it left out."""
        population, state = self.target.population, self.state
        if not (population.prior.allows(proposal.m) and is_regular(proposal.C)):
            return False
        if self.region is not None and not self.region(proposal):
            return False
        if population.extra is not None:
            correction += population.extra(proposal.m, proposal.C)
            correction -= population.extra(state.m, state.C)
        accepted = bool(correction >= 0 or -self.rng.exponential() < correction)
        if accepted:
            self.state = proposal
        return accepted

    def set_values(self, positions: np.ndarray, new: np.ndarray) -> None:
        """Change some of the globals."""
        values = self.state.values.copy()
        values[positions] = new
        self.state = replace(self.state, values=values)

    def cost(self) -> Cost:
        """Of a sweep."""
        costs = Costs.of(self.target)
        each = [move.share * np.array(move.cost(self, costs)) for move in self.moves]
        return Cost(*sum(each, np.array([1.0, 0.0])))

    def note(self, move: Kernel, rate: float) -> None:
        self._rates.setdefault(move.name, []).append(rate)

    def take_rates(self) -> dict[str, list[float]]:
        """The acceptances, by move, since the last call."""
        rates, self._rates = self._rates, {}
        return rates
