"""From chains at their starts to tuned ones, deciding on the way how joint error is carried."""

import numpy as np

from ...likelihood.study import MAX_DENSE_ROWS
from ...problem import InverseProblem
from ..chain import Chain
from ..joint.reduction import JointError, dense, marginal, within
from ..moves import NoiseLength, NoiseWalk, SingleCases, Weights
from ..moves.single_cases import PaperStep
from ..target import Target
from .tuner import FIRST_WINDOW, Tuner, recall
from .window import JUDGED_WINDOW, Window

PILOT_SWEEPS = 7 * FIRST_WINDOW  # three windows


class Tuning:
    """Gives chains with marginal error their target and moves. `sweep` at will, then `finish`.

    `joint` error begins with a pilot under marginal error, whose states show what form it needs.
    """

    def __init__(
        self, chains: list[Chain], joint: JointError | None, budget: float = np.inf
    ) -> None:
        self.chains, self.undecided, self.done = chains, joint, 0
        self.tuner = Tuner(chains, budget=budget)

    @property
    def settled(self) -> bool:
        return self.tuner.settled and self.undecided is None

    def sweep(self) -> None:
        self.tuner.sweep()
        self.done += 1
        if self.tuner.size >= JUDGED_WINDOW:
            self._end_pilot()

    def pilot(self) -> None:
        """The first windows, which leave the form of the error open."""
        while self.tuner.size <= JUDGED_WINDOW:
            self.tuner.sweep()
            self.done += 1

    def finish(self, most: int | None = 0) -> None:
        """Sweep until settled or `most` in all, but never end within a pilot."""
        if most is not None:
            while self.undecided is not None and self.done < max(most // 2, FIRST_WINDOW):
                self.sweep()
            self._end_pilot()
        while not self.settled and (most is None or self.done < most):
            self.sweep()

    def _end_pilot(self) -> None:
        joint, self.undecided = self.undecided, None
        if joint is None:
            return
        pilot, before = self.tuner.last, self.chains[0].target
        target = joint.chosen(before, pilot.kept or [chain.state for chain in self.chains])
        if target is not before:
            for chain in self.chains:
                retarget(chain, target)
            self.tuner = Tuner(self.chains)


def check_paper(problem: InverseProblem, joint: bool) -> None:
    """Refuse what the paper's sampler cannot do."""
    if problem.extensions:
        raise ValueError(
            f"proposal='paper' cannot be combined with {problem.extensions[0]}; drop the proposal."
        )
    if joint and problem.is_plain and len(problem.observed) > MAX_DENSE_ROWS:
        raise ValueError(
            f"proposal='paper' takes joint error for up to {MAX_DENSE_ROWS} observations and there "
            f"are {len(problem.observed)}; drop it, or pass emulator_error='marginal'."
        )


def use_paper_moves(chains: list[Chain], problem: InverseProblem, joint: JointError | None) -> None:
    """The paper's step for the inputs, and Gibbs steps or walks for the rest."""
    is_dense = joint is not None and joint.can_be_dense
    check_paper(problem, is_dense)
    if is_dense:
        for chain in chains:
            retarget(chain, dense(chain.target))
    elif joint is not None:  # curves have no dense likelihood
        Tuning(chains, joint).finish()
    others = [kind.fit(Window(chains)) for kind in (NoiseWalk, Weights, NoiseLength)]
    for chain in chains:
        chain.moves, chain.sweeps = [PaperStep(), *filter(None, others)], 1


def follow(chain: Chain, tuning: Tuning) -> None:
    """Take a new chain from its start to the posterior, with moves that others have tuned."""
    tuned = tuning.chains[chain.rng.integers(len(tuning.chains))]
    # Single cases alone can leave any start, however stiff.
    retarget(chain, marginal(tuned.target))
    chain.moves = [move for move in [SingleCases.fit(Window([chain]))] if move]
    for _ in range(min(tuning.done, FIRST_WINDOW)):
        chain.sweep()
    retarget(chain, tuned.target)
    chain.moves, chain.sweeps = tuned.moves, tuned.sweeps
    chain.step_sizes = dict(tuned.step_sizes)
    for sweep in range(tuning.done // 3):
        chain.sweep()
        if sweep == tuning.done // 6:
            recall([chain], [tuned])


def retarget(chain: Chain, target: Target) -> None:
    """To another form of the emulator's error, with any weights drawn afresh."""
    chain.target, chain.state = target, within(target, chain.state)
    if Weights.applies(target):
        Weights().step(chain)
