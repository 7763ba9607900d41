"""From chains at their starts to tuned ones, deciding on the way how joint error is carried."""

import warnings
from dataclasses import replace

import numpy as np

from ...emulator.mapped import Mapped
from ...emulator.study import MAX_DENSE_ROWS
from ..chain import Chain
from ..costs import costs_of
from ..likelihood.curve_rank import MAX_WEIGHTS, reduce_curves
from ..likelihood.low_rank import TOLERANCE, Reduction, reduce_error
from ..moves.error_weights import ErrorWeights
from ..moves.paper import check_paper, paper_moves
from ..moves.single_cases import SingleCases
from ..target import Target
from .strays import recall
from .tuner import FIRST_WINDOW, JUDGED_WINDOW, Tuner
from .window import Window

PILOT_SWEEPS = 7 * FIRST_WINDOW  # three windows
# Where the dense likelihood is possible, a basis must be no larger than this share of the rows.
MAX_RANK_SHARE = 0.3
# The likelihood evaluations that dense chains typically need, and the seconds worth a warning.
DENSE_EVALUATIONS = 200_000
LONG_WAIT = 600


class JointErrorTooCostly(ValueError):
    """Neither a basis nor the dense likelihood can serve."""


def use_paper_moves(chains: list[Chain]) -> None:
    target = chains[0].target
    check_paper(target.problem, target.dense)
    if target.joint and not target.dense:  # curves have no dense likelihood
        Tuning(chains).finish()
    for chain in chains:
        chain.moves, chain.sweeps = paper_moves(chain.target), 1


class Tuning:
    """Gives the chains their target and their moves. Call `sweep` at will, then `finish`.

    Joint error begins with a pilot under marginal error, whose states show what rank it needs. With
    `prefer_dense`, as when other steps keep changing the noise, it is reduced only if it must be.
    """

    def __init__(
        self, chains: list[Chain], prefer_dense: bool = False, budget: float = np.inf
    ) -> None:
        self.chains, self.prefer_dense, self.done = chains, prefer_dense, 0
        self.piloting = chains[0].target.joint
        retarget(chains, chains[0].target.marginal())
        self.tuner = Tuner(chains, budget=budget)

    @property
    def settled(self) -> bool:
        return self.tuner.settled and not self.piloting

    def sweep(self) -> None:
        self.tuner.sweep()
        self.done += 1
        if self.piloting and self.tuner.size > JUDGED_WINDOW:
            self._end_pilot()

    def finish(self, most: int | None = 0) -> None:
        """Sweep until settled or `most` in all, but never end within a pilot."""
        if self.piloting and most is not None:
            while self.done < min(max(most // 2, FIRST_WINDOW), PILOT_SWEEPS - 1):
                self.sweep()
            self._end_pilot()
        while not self.settled and (most is None or self.done < most):
            self.sweep()

    def _end_pilot(self) -> None:
        chains, pilot, self.piloting = self.chains, self.tuner.last, False
        target, n = chains[0].target, len(chains[0].target.observed)
        reduction = Reduction(None, np.inf)
        if isinstance(target.response, Mapped):
            reduction = reduce_curves(target, pilot.kept)
        elif not target.can_be_dense:
            reduction = reduce_error(target, pilot.kept, MAX_WEIGHTS // target.n_outputs)
        elif n > MAX_DENSE_ROWS:
            reduction = reduce_error(target, pilot.kept, n)
        elif not self.prefer_dense:
            reduction = reduce_error(target, pilot.kept, int(MAX_RANK_SHARE * n))
        if reduction.left_out > TOLERANCE and target.can_be_dense:
            _announce_dense(target.coupled(), reduction)
            retarget(chains, target.coupled())
            self.tuner = Tuner(chains, pilot)
        elif reduction.basis is not None:
            retarget(chains, target.marginal(reduction.basis))
            self.tuner = Tuner(chains)


def follow(chain: Chain, tuning: Tuning) -> None:
    """Take a new chain from its start to the posterior, with moves that others have tuned."""
    tuned = tuning.chains[chain.rng.integers(len(tuning.chains))]
    # Single cases alone can leave any start, however stiff.
    retarget([chain], tuned.target.marginal())
    chain.moves = [move for move in [SingleCases.fit(Window([chain]))] if move]
    for _ in range(min(tuning.done, FIRST_WINDOW)):
        chain.sweep()
    retarget([chain], tuned.target)
    chain.moves, chain.sweeps = [move.following(None) for move in tuned.moves], tuned.sweeps
    for sweep in range(tuning.done // 3):
        chain.sweep()
        if sweep == tuning.done // 6:
            recall([chain], [tuned])


def retarget(chains: list[Chain], target: Target) -> None:
    for chain in chains:
        first, weights = target.n_functions, np.zeros((target.n_outputs, target.rank))
        weights[:, :first] = chain.state.weights[:, :first] if first else 0
        chain.target, chain.moves, chain.sweeps = target, [], 1
        chain.state = replace(chain.state, weights=weights)
        if target.rank and target.law is None:
            ErrorWeights().step(chain)


def _announce_dense(target: Target, best: Reduction) -> None:
    n = len(target.observed)
    seconds = 1e-6 * DENSE_EVALUATIONS * n * costs_of(target).dense
    if n <= MAX_DENSE_ROWS and seconds < LONG_WAIT:
        return
    message = (
        f"The emulator's joint error is too large beside the noise to be reduced for {n} "
        f"observations (rank {best.basis.rank if best.basis else 0} leaves out {best.left_out:.2g} "
        f"of the variance, and {TOLERANCE} is allowed). In full, expect about "
        f"{_duration(seconds)} of one processor. Add runs, or pass emulator_error='marginal'."
    )
    if n > MAX_DENSE_ROWS:
        raise JointErrorTooCostly(message)
    warnings.warn(message, stacklevel=8)


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600)):
        if seconds > 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:.0f} minutes"
