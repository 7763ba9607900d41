"""Choose the form of a study's joint error, from posterior states under marginal error."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...emulator.predictor.moments import moments
from ...likelihood.error_basis import ErrorBasis
from ...likelihood.study import MAX_DENSE_ROWS, Study
from ...trace.draws import evenly
from ..costs import Costs
from ..target import State, Target
from ..target.core import EmulatorError, Unknowns
from ..target.dense import DenseError
from ..target.unknowns import Block, ErrorWeights
from .bound import MAX_SITES, Bound, EveryStatistic, Scores
from .pivots import growing_pivots, weighted_sample

# For "joint": the Monte Carlo error of a posterior mean at an ESS of 400, in posterior sds.
TOLERANCE = 0.05
# For "auto". λ bounds the worst parameter; `benchmarks.waits automatic_error` measures the mean.
AUTO_TOLERANCE = 0.1
# The most weights: of an output, if the dense likelihood is the alternative; otherwise in all.
MAX_RANK, MAX_WEIGHTS = 320, 240
# Beyond this many weights for each row, a basis is no faster than the dense likelihood.
MAX_RANK_SHARE = 2
N_CANDIDATES, N_JUDGES = 2400, 3
# The likelihood evaluations that dense chains typically need, and the seconds worth a warning.
DENSE_EVALUATIONS = 200_000
LONG_WAIT = 600

WEIGHTS = "error_weights"


class JointErrorTooCostly(ValueError):
    """Neither a basis nor the dense likelihood can serve."""


class Reduction(NamedTuple):
    blocks: dict[int, Block]  # by experiment
    left_out: float  # λ

    @property
    def rank(self) -> int:
        return sum(block.size for block in self.blocks.values())


@dataclass(frozen=True)
class JointError:
    """What a study asks for, if its emulator's error couples its sites."""

    study: Study
    # Whether to reduce it only if it must be, as when other steps keep changing the noise.
    prefer_dense: bool = False

    @property
    def tolerance(self) -> float:
        return TOLERANCE if self.study.emulator_error == "joint" else AUTO_TOLERANCE

    @property
    def can_be_dense(self) -> bool:
        return not self.study.by_segment and set(self.study.problem.extensions) <= {"covariates"}

    def chosen(self, target: Target, states: list[State]) -> Target:
        """The cheapest target that meets the tolerance; the same one if it does already."""
        n = target.data.n_sites
        if not self.can_be_dense:
            most = MAX_WEIGHTS // target.data.n_outputs
        elif n > MAX_DENSE_ROWS:
            most = MAX_RANK
        else:
            most = int(MAX_RANK_SHARE * n)
        reduction = Reduction({}, np.inf)
        if not (self.prefer_dense and self.can_be_dense and n <= MAX_DENSE_ROWS):
            reduction = self.reduced(target, states, most)
        if reduction.left_out > self.tolerance and self.can_be_dense:
            self._announce(dense(target), reduction)
            return dense(target)
        return with_weights(target, reduction.blocks)

    def reduced(self, target: Target, states: list[State], most: int) -> Reduction:
        """The fewest weights an output that meet the tolerance, or else the `most`.

        The worst experiment is served first. Other states supply the pivots than judge them.
        """
        judges = [states[k] for k in evenly(len(states), N_JUDGES)]
        others = [state for state in states if state not in judges] or states
        bounds = self._bounds(target, judges)
        left_out = np.array([_mean(bounds, e, None) for e in range(len(self.study.emulators))])
        blocks: dict[int, Block] = {}
        for experiment in np.argsort(-left_out).tolist():
            if np.linalg.norm(left_out) <= self.tolerance:
                break
            source = bounds[0].sources[experiment]
            points, precision = _candidates(target, others, bounds, experiment)
            n_coefficients = source.root.shape[-1]
            room = (most - sum(block.size for block in blocks.values())) // n_coefficients
            for pivots in growing_pivots(source.kernels, points, precision, room):
                basis = ErrorBasis.of(source.kernels, pivots).rotated(points, precision)
                blocks[experiment] = Block(basis, n_coefficients)
                left_out[experiment] = _mean(bounds, experiment, basis)
                if left_out[experiment] <= self.tolerance / np.sqrt(left_out.size):
                    break
        return Reduction(blocks, float(np.linalg.norm(left_out)))

    def judged(self, target: Target, states: list[State]) -> Reduction:
        """The target's own weights, and their λ at these states."""
        row = target.unknowns.rows.get(WEIGHTS)
        blocks = row.blocks if isinstance(row, ErrorWeights) else {}
        target = marginal(target)
        judges = [within(target, states[k]) for k in evenly(len(states), N_JUDGES)]
        bounds = self._bounds(target, judges)
        bases = {experiment: block.basis for experiment, block in blocks.items()}
        each = [_mean(bounds, e, bases.get(e)) for e in range(len(self.study.emulators))]
        return Reduction(blocks, float(np.linalg.norm(each)))

    def _bounds(self, target: Target, states: list[State]) -> list[Bound]:
        few_rows = not self.study.by_segment and target.data.n_sites <= MAX_SITES
        kind = EveryStatistic if few_rows and self.study.emulator_error == "joint" else Scores
        return [kind(target, state, len(self.study.emulators)) for state in states]

    def _announce(self, target: Target, best: Reduction) -> None:
        n = target.data.n_sites
        seconds = 1e-6 * DENSE_EVALUATIONS * Costs.of(target).dense
        if n <= MAX_DENSE_ROWS and seconds < LONG_WAIT:
            return
        message = (
            f"The emulator's joint error is too large beside the noise to be reduced for {n} "
            f"observations (rank {best.rank} leaves out {best.left_out:.2g} of the variance, and "
            f"{self.tolerance} is allowed). In full, expect about {_duration(seconds)} of one "
            "processor. Add runs, or pass emulator_error='marginal'."
        )
        if n > MAX_DENSE_ROWS:
            raise JointErrorTooCostly(message)
        warnings.warn(message, stacklevel=9)


def dense(target: Target) -> Target:
    return replace(target, error=DenseError())


def with_weights(target: Target, blocks: dict[int, Block]) -> Target:
    """They come last among the globals, so that `within` can add or drop them."""
    if not blocks:
        return target
    rows = target.unknowns.rows | {WEIGHTS: ErrorWeights(blocks, target.data.n_outputs)}
    return replace(target, unknowns=Unknowns(rows))


def marginal(target: Target) -> Target:
    return replace(target, error=EmulatorError(), unknowns=target.unknowns.without(WEIGHTS))


def within(target: Target, state: State) -> State:
    """The state for another form of the error, with any new weights at 0."""
    values = np.zeros(target.unknowns.size)
    shared = min(values.size, state.values.size)
    values[:shared] = state.values[:shared]
    return replace(state, values=values)


def _mean(bounds: list[Bound], experiment: int, basis: ErrorBasis | None) -> float:
    return float(np.mean([bound(experiment, basis) for bound in bounds]))


def _candidates(
    target: Target, states: list[State], bounds: list[Bound], experiment: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points for pivots, and the precision with which the data see each kernel's error there."""
    source = bounds[0].sources[experiment]
    each = (target.given(state.values).data.points_at(state.x) for state in states)
    points = np.concatenate([source.points(own) for own in each])
    of_entries = np.mean([bound.local.precision[source.sites] for bound in bounds], axis=0)
    load = (source.root**2).sum(axis=-1)
    precision = np.tile((of_entries.reshape(load.shape) * load).sum(axis=-1), (len(states), 1))
    need = (precision * moments(source.kernels, points)[1]).sum(axis=1)
    some, weight = weighted_sample(need, N_CANDIDATES)
    return points[some], precision[some] * weight[:, None]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600)):
        if seconds > 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:.0f} minutes"
