"""What the residuals look like when the model is right.

Curvature and the bounds shift and skew the between-case residuals. Simulated cases, put through
the same steps, show by how much. They come in mirrored pairs, whose mean has no Monte Carlo error
where H is linear.
"""

from dataclasses import dataclass

import numpy as np

from ...likelihood.study import Study
from ...problem.box import draw_within
from .split import Split
from .tangents import Cases, Tangents, innovations, linearise

# Pairs of copies of the study: enough for this many cases in all, within these limits.
N_CASES, N_PAIRS = 1500, (4, 50)
# The most slopes that are held at once.
MAX_NUMBERS = 250_000


@dataclass(frozen=True)
class Replicates:
    z: np.ndarray  # (copies, n, p), like `Split.z`
    score: np.ndarray  # (copies, cases, q)
    information: np.ndarray  # (copies, cases, q, q)

    @classmethod
    def of(
        cls, study: Study, split: Split, m: np.ndarray, C: np.ndarray, rng: np.random.Generator
    ) -> "Replicates":
        """Draw the cases from N(m, C) within the bounds, and judge them as `split` does."""
        pairs = int(np.clip(N_CASES // len(split.score), *N_PAIRS))
        block = max(MAX_NUMBERS // split.P.size, 1)
        parts = [
            _simulate(study, split, m, C, min(block, pairs - done), rng)
            for done in range(0, pairs, block)
        ]
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _simulate(
    study: Study, split: Split, m: np.ndarray, C: np.ndarray, pairs: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    real, (n_cases, q), (low, high) = split.tangents, split.score.shape, study.problem.input_box
    size, copies = pairs * n_cases, 2 * pairs
    shift = np.tile(np.broadcast_to(real.shift, real.x.shape), (pairs, 1))
    x = draw_within(m + shift, np.tile(C, (size, 1, 1)), low, high, rng)
    mirrored = 2 * (m + shift) - x
    inside = ((mirrored >= low) & (mirrored <= high)).all(axis=1, keepdims=True)
    x = np.vstack([x, np.where(inside, mirrored, x)])
    points = study.row_points(x.reshape(copies, n_cases, q))
    _, _, slope, finite = linearise(study, points.reshape(-1, points.shape[-1]))
    by_row = np.moveaxis(slope.reshape(copies, *real.slope.shape), 0, -1)
    by_row = innovations(study.problem, by_row, real.noise, real.length)
    slope = np.moveaxis(by_row, -1, 0).reshape(slope.shape)
    sd = np.sqrt(real.noise * split.parameters.noise_factor + real.error)
    gap = rng.normal(0, np.tile(sd, (pairs, 1)))

    noise, error, used = (np.tile(a, (copies, 1)) for a in (real.noise, real.error, real.used))
    cases = Cases.of((real.cases.index + n_cases * np.arange(copies)[:, None]).ravel())
    tangents = Tangents(
        cases,
        x - np.tile(shift, (2, 1)),
        np.vstack([gap, -gap]),
        slope,
        noise,
        error,
        used & finite,
    )
    copy = Split(tangents, split.parameters)
    return tuple(
        a.reshape(copies, -1, *a.shape[1:]) for a in (copy.z, copy.score, copy.information)
    )
