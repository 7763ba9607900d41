"""Criteria that reduce the emulator's variance over the whole box, whatever the posterior."""

from dataclasses import dataclass

import numpy as np

from ...emulator.predictor.moments import moments
from .context import Context, Criterion, Nodes, Scorer

N_NODES = 1024


@dataclass(frozen=True)
class IMSE(Criterion):
    """Minimise the emulator's variance integrated over the box."""

    def scorer(self, context: Context) -> Scorer:
        nodes = Nodes(context, context.box_points(N_NODES))
        return lambda candidates: nodes.removed(candidates).mean(axis=0)


@dataclass(frozen=True)
class MMSE(Criterion):
    """Minimise the emulator's largest variance in the box."""

    def scorer(self, context: Context) -> Scorer:
        # The variance peaks on the boundary, which a uniform sample never touches.
        low, high = context.box
        points = np.clip(
            low + 1.2 * (context.box_points(N_NODES) - low) - 0.1 * (high - low), low, high
        )
        nodes = Nodes(context, points)
        before = moments(context.predictor, points)[1] @ context.output_weight
        return lambda candidates: (
            before.max() - (before[:, None] - nodes.removed(candidates)).max(0)
        )
