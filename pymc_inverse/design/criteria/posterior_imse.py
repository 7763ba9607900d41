"""Reduce the emulator's variance where the posterior puts the inputs."""

from dataclasses import dataclass

import numpy as np

from .context import Context, Criterion, Nodes, Scorer

N_NODES = 600


@dataclass(frozen=True)
class PosteriorIMSE(Criterion):
    """Minimise the emulator's variance, in units of the noise, at posterior draws of (X_i, d_i)."""

    def scorer(self, context: Context) -> Scorer:
        X = context.draws.some_inputs(N_NODES // len(context.weight), context.rng)
        points = np.concatenate(context.points(X))
        weight = np.tile(context.weight, (len(X), 1))
        keep = context.rng.permutation(len(points))[: 2 * N_NODES]
        nodes, weight = Nodes(context, points[keep]), weight[keep] * len(context.weight) / keep.size

        def score(candidates: np.ndarray) -> np.ndarray:
            pairs = zip(weight.T, nodes.shifts(candidates), strict=True)
            return np.sum([w @ shift**2 for w, shift in pairs], axis=0)

        return score
