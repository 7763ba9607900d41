"""One Markov chain, and the interface of the moves that make up its sweeps."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from .._compiled.stream import new_stream
from .conjugate import NIW, rejected_draws, with_fresh_scales
from .target import State, Target

if TYPE_CHECKING:
    from .tuning.window import Window

# A further log-density of (m, C), in the target's coordinates.
ExtraTerm = Callable[[np.ndarray, np.ndarray], float]


class Move:
    """A Markov kernel that leaves the posterior invariant. Only `step` and `cost` are required."""

    name: ClassVar[str]
    share = 1.0  # of the sweeps that use it
    collapses = False  # whether it integrates (m, C) out, and so ends with their Gibbs draw
    carries_globals = False
    occasional = False  # whether it may skip sweeps if it costs more than the other moves
    stalled = False  # whether it knows that it falls short, so that another should be tried
    hopeless = False  # whether it is so slow that its trial should end at once
    # The time that single-case updates deserve beside this move, as a multiple of its own.
    case_time = 1.0

    def step(self, chain: "Chain") -> float:
        """Update `chain.state`, and return the acceptance."""
        raise NotImplementedError

    def cost(self, target: Target) -> float:
        """Roughly, the microseconds per step; see `costs`."""
        raise NotImplementedError

    @classmethod
    def suits(cls, window: "Window") -> bool:
        """Whether it is worth trying before the others have proved slow."""
        return True

    @classmethod
    def fit(cls, window: "Window") -> Self | None:
        """The move for the states that tuning has seen, or None if it cannot serve them."""
        return cls()

    def following(self, previous: Self | None) -> Self:
        """One chain's own copy, keeping what the fit before it has learned."""
        return copy.copy(self)

    def adapt(self, gain: float) -> None:
        """Learn from the last step."""

    def repeat(self, chain: "Chain", sweeps: int) -> float | None:
        """Make whole sweeps as the chain's only move, if it has a faster way; else None."""
        return None

    def calls(self) -> float:
        """The compiled calls in a step, each of which must wait for the interpreter's lock."""
        return 5


class Chain:
    def __init__(
        self,
        target: Target,
        state: State,
        rng: np.random.Generator,
        moves: list[Move] | None = None,
        extra: ExtraTerm | None = None,
    ) -> None:
        self.target, self.state, self.rng, self.extra = target, state, rng, extra
        self.moves, self.sweeps, self.stream = moves or [], 1, new_stream(rng)
        self._rates: dict[str, list[float]] = {}

    def advance(self, sweeps: int | None = None) -> None:
        """The sweeps that make one draw."""
        sweeps = sweeps or self.sweeps
        if len(self.moves) == 1 and (rate := self.moves[0].repeat(self, sweeps)) is not None:
            self._note(self.moves[0], rate)
            return
        for _ in range(sweeps):
            self.sweep()

    def sweep(self, watch: Callable[[Move, float], None] | None = None) -> None:
        """Each move in turn, then the Gibbs step unless the last move has just made it."""
        drawn = False
        for move in self.moves:
            if move.share == 1 or self.rng.random() < move.share:
                rate, drawn = self.apply(move), move.collapses
                if watch is not None:
                    watch(move, rate)
        if not drawn:
            self.draw_population()

    def apply(self, move: Move) -> float:
        self._note(move, rate := move.step(self))
        return rate

    def draw_population(self) -> bool:
        m, C = self.prior().draw(self.target.centred(self.state), self.stream)
        return self.accept(replace(self.state, m=m, C=C))

    def prior(self, complete: bool = True) -> NIW:
        """The prior of (m, C), given a fresh draw of whatever keeps it conjugate.

        For a truncated population that includes its rejected draws, if it is to be `complete`.
        """
        target, state, prior = self.target, self.state, self.target.prior
        if target.weak is not None:
            prior = with_fresh_scales(prior, state.C, self.rng)
        if not (complete and target.truncated and target.q):
            return prior
        rejected = rejected_draws(state.m, state.C, target.n_cases, self.rng)
        return prior.given(rejected) if len(rejected) else prior

    def accept(self, proposal: State, correction: float = 0.0) -> bool:
        """Correct a reversible move for the terms of the posterior that it left out."""
        if self.target.weak is not None and not ((proposal.m >= 0) & (proposal.m <= 1)).all():
            return False
        if self.extra is not None:
            state = self.state
            correction += self.extra(proposal.m, proposal.C) - self.extra(state.m, state.C)
        accepted = bool(correction >= 0 or -self.rng.exponential() < correction)
        if accepted:
            self.state = proposal
        return accepted

    @property
    def is_conjugate(self) -> bool:
        """Whether the target's own prior is all there is to (m, C) and the inputs' law."""
        target = self.target
        return not (self.extra or target.truncated or target.weak or target.shifted.size)

    @property
    def cost(self) -> float:
        """Of a sweep."""
        return sum(move.share * move.cost(self.target) for move in self.moves)

    def take_rates(self) -> dict[str, list[float]]:
        """The acceptances, by move, since the last call."""
        rates, self._rates = self._rates, {}
        return rates

    def _note(self, move: Move, rate: float) -> None:
        self._rates.setdefault(move.name, []).append(rate)
