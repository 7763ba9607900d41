"""What the residuals look like when the model is right.

Curvature and the bounds shift and skew the between-case residuals. Simulated cases, put through
the same steps, show by how much.
"""

from dataclasses import dataclass

import numpy as np

from ...emulator.study import Study
from ...problem.box import draw_within
from .split import Split
from .tangents import Cases, Tangents, linearise

# Copies of the study: enough for this many cases in all, within these limits.
N_CASES, N_COPIES = 1500, (8, 100)
# The most slopes that are held at once.
MAX_NUMBERS = 500_000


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
        copies = int(np.clip(N_CASES // len(split.score), *N_COPIES))
        block = max(MAX_NUMBERS // split.P.size, 1)
        parts = [
            _simulate(study, split, m, C, min(block, copies - done), rng)
            for done in range(0, copies, block)
        ]
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def inflation(self) -> float:
        """The factor on a residual's variance when the copies' mean is subtracted from it."""
        return 1 + 1 / len(self.z)


def _simulate(
    study: Study, split: Split, m: np.ndarray, C: np.ndarray, copies: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    real, (n_cases, q) = split.tangents, split.score.shape
    size = copies * n_cases
    x = draw_within(np.tile(m, (size, 1)), np.tile(C, (size, 1, 1)), *study.problem.input_box, rng)
    points = study.row_points(x.reshape(copies, n_cases, q))
    _, _, slope, finite = linearise(study, points.reshape(-1, points.shape[-1]))
    noise, error, used = (np.tile(a, (copies, 1)) for a in (real.noise, real.error, real.used))
    gap = rng.normal(0, np.sqrt(noise * split.parameters.noise_factor + error))
    cases = Cases.of((real.cases.index + n_cases * np.arange(copies)[:, None]).ravel())
    copy = Split(Tangents(cases, x, gap, slope, noise, error, used & finite), split.parameters)
    return tuple(
        a.reshape(copies, -1, *a.shape[1:]) for a in (copy.z, copy.score, copy.information)
    )
