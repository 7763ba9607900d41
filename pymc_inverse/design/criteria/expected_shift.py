"""Reduce the part of the emulator's error that moves the estimates."""

from dataclasses import dataclass

import numpy as np

from ...trace.influence import N_NODES, influence_of
from .context import Context, Criterion, Nodes, Scorer

# The weight of the worst case. On the benchmarks' tuning problems, it beat either part alone.
CAUTION = 0.2


@dataclass(frozen=True)
class ExpectedShift(Criterion):
    """Minimise the expected squared shift that the emulator's error gives the estimates.

    To first order, errors δ at B posterior draws of (X_i, d_i) shift an estimate by Σ e δ, in its
    own sds. That counts on errors to cancel as the kernel says they do. So a fifth of the worst
    case, B Σ e² δ², is added.
    """

    def scorer(self, context: Context) -> Scorer:
        return shift_scorer(context, CAUTION)


def shift_scorer(context: Context, caution: float) -> Scorer:
    draws = context.draws
    points, effect = influence_of(draws).on_errors(draws, context.part, N_NODES, context.rng)
    nodes = Nodes(context, points)
    worst = caution * len(points) * (effect**2).sum(axis=(1, 2))
    effect = effect.reshape(len(effect), -1, len(points))

    def score(candidates: np.ndarray) -> np.ndarray:
        gains = np.zeros(len(candidates))
        for own, weight, shift in zip(effect, worst, nodes.shifts(candidates), strict=True):
            gains += ((own @ shift) ** 2).sum(axis=0) + weight @ shift**2
        return gains

    return score
