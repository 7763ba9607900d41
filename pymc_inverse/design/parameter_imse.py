"""Reduce the emulator's errors in proportion to their effect on m and sd."""

from dataclasses import dataclass

import numpy as np

from .context import Context, Criterion, Nodes, Scorer
from .influence import Influence


@dataclass(frozen=True)
class ParameterIMSE(Criterion):
    """Minimise the variance that the emulator's error adds to the estimates of m and sd."""

    coherent: float = 1.0
    spread: float = 0.0

    def _scorer(self, context: Context) -> Scorer:
        influence = Influence.of(context.draws, context.fitted, context.rng)
        nodes = Nodes(context, influence.points)
        weight = (influence.effect**2).sum(axis=1) * len(influence.points)

        def score(candidates: np.ndarray) -> np.ndarray:
            total = np.zeros(len(candidates))
            for effect, w, shift in zip(influence.effect, weight, nodes.shifts(candidates), strict=True):
                total += self.coherent * ((effect @ shift) ** 2).sum(axis=0) + self.spread * w @ shift**2
            return total

        return score
