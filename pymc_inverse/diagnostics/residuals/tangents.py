"""H linearised in each case's inputs, which makes the model a linear mixed one.

The point of contact is a posterior draw of X_i, not a best fit. If the model is right, that draw
and the noise that it leaves are distributed as the true ones are. So the residuals across the
tangent are exactly normal however curved H is, and those along it can be simulated without
solving anything.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...likelihood.study import Study
from ...problem import InverseProblem

# A gap counts as at most this many times the range of H, or a value like 1e30 would drown the rest.
FURTHEST = 1000


@dataclass(frozen=True)
class Cases:
    """Which case each row belongs to."""

    index: np.ndarray  # (n,)
    members: sparse.csr_array  # (cases, n)

    @classmethod
    def of(cls, index: np.ndarray) -> "Cases":
        return cls(index, sparse.csr_array((np.ones(index.size), (index, np.arange(index.size)))))

    def sum(self, rows: np.ndarray) -> np.ndarray:
        """From (n, ...) to (cases, ...)."""
        return (self.members @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])


class Given(NamedTuple):
    noise: np.ndarray  # (n, p): the noise's variance
    length: float | None
    shift: np.ndarray  # (cases, q): of each case's mean


@dataclass(frozen=True)
class Tangents:
    cases: Cases
    x: np.ndarray  # (cases, q)
    gap: np.ndarray  # (n, p): y - H(x)
    slope: np.ndarray  # (n, p, q)
    noise: np.ndarray  # (n, p): the noise's variance
    error: np.ndarray  # (n, p): the emulator's
    used: np.ndarray  # (n, p): measured, and not set aside
    # If the noise is correlated, `gap` and `slope` are less what the row before foretells.
    length: float | None = None
    shift: np.ndarray | float = 0.0

    @classmethod
    def at(cls, study: Study, x: np.ndarray, given: Given, used: np.ndarray) -> "Tangents":
        noise, length, shift = given
        mean, error, slope, finite = linearise(study, study.row_points(x))
        gap = np.nan_to_num(study.problem.observed - mean)
        span = np.abs(slope) @ np.ptp(study.problem.input_box, axis=0)
        usual = np.abs(gap) + span + np.sqrt(noise)
        limit = FURTHEST * np.maximum(np.median(usual, axis=0), span + np.sqrt(noise))
        gap = gap.clip(-limit, limit)
        gap, slope = (innovations(study.problem, v, noise, length) for v in (gap, slope))
        cases = Cases.of(study.problem.case_index)
        return cls(cases, x, gap, slope, noise, error, used & finite, length, shift)

    def without(self, entries: np.ndarray) -> "Tangents":
        return replace(self, used=self.used & ~entries)


def innovations(
    problem: InverseProblem, values: np.ndarray, noise: np.ndarray, length: float | None
) -> np.ndarray:
    """Transform (n, p, ...) so that correlated noise becomes independent, of equal variance."""
    if length is None:
        return values
    measured, out = problem.measured, np.zeros(values.shape)
    sd = np.sqrt(measured.of_table(noise)).reshape(-1, *[1] * (values.ndim - 2))
    out[measured.row, measured.output] = sd * measured.whiten(
        measured.of_table(values) / sd, length
    )
    return out


def linearise(study: Study, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """H, its error's variance and its slopes in the varying inputs; and where those are finite."""
    mean, error, slope, _ = study.response.linearise(points)
    slope = slope[..., study.problem.varying]
    finite = np.isfinite(mean + error + slope.sum(axis=-1))
    mean, error = np.where(finite, mean, 0), np.where(finite, error, 0)
    return mean, error, np.where(finite[..., None], slope, 0), finite
