"""An emulator's error as random functions."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..emulator.kriging import Kriging
from ..emulator.predictor.moments import Predictor, covariance

N_PIVOTS, N_CANDIDATES = 24, 192
# A candidate with less than this share of its variance unexplained adds only rounding error.
EXPLAINED = 1e-4
# The points worked on at a time, so that the work arrays stay in the processor's cache.
CHUNK = 512


@dataclass(frozen=True, eq=False)
class ErrorBasis:
    """Functions b(z) of length 1, so that sd(z) b(z)·ξ is a draw of the error for ξ ~ N(0, I).

    They are Nyström's approximation on a few pivots, rescaled to give each point its whole
    variance. What the pivots miss is thus taken as more correlated than it is, which can only
    widen an interval.
    """

    kernel: Predictor
    pivots: np.ndarray
    inverse_factor: np.ndarray

    @classmethod
    def among(
        cls, emulator: Kriging, output: int, points: np.ndarray, rng: np.random.Generator
    ) -> "ErrorBasis":
        """With pivots chosen among working `points`, by a pivoted Cholesky factorisation."""
        kernel = kernel_of(emulator, output)
        candidates = points[rng.choice(len(points), min(N_CANDIDATES, len(points)), replace=False)]
        cov = covariance(kernel, candidates, candidates)[0]
        sd = np.sqrt(np.diag(cov).clip(np.finfo(float).eps))
        correlation = cov / np.outer(sd, sd)
        np.fill_diagonal(correlation, 1)
        factor, order, rank, _ = linalg.lapack.dpstrf(correlation, tol=EXPLAINED, lower=True)
        rank = min(rank, N_PIVOTS)
        kept = order[:rank] - 1
        inverse = linalg.solve_triangular(factor[:rank, :rank], np.diag(1 / sd[kept]), lower=True)
        return cls(kernel, candidates[kept], np.pad(inverse, ((0, N_PIVOTS - rank), (0, 0))))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """(..., N_PIVOTS) at working points (..., columns)."""
        flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
        values = np.empty((len(flat), N_PIVOTS))
        for start in range(0, len(flat), CHUNK):
            cov = covariance(self.kernel, self.pivots, flat[start : start + CHUNK])[0]
            values[start : start + CHUNK] = cov.T @ self.inverse_factor.T
        length = np.sqrt(np.vecdot(values, values))
        values[length == 0, 0] = 1
        values /= np.where(length > 0, length, 1)[:, None]
        return values.reshape(*points.shape[:-1], N_PIVOTS)


def kernel_of(emulator: Kriging, output: int) -> Predictor:
    """One output's error for a process of variance 1, as a predictor."""
    kernels = emulator.kernels_
    kernels = kernels._replace(bend=np.zeros(kernels.bend.shape))  # which leaves out the gain
    j, width = output % kernels.variance.size, kernels.stretch.size
    design = kernels.design
    if len(kernels.warp):  # the design then has a block of rows for each kernel
        design = design.copy()
        design[width : 2 * width] = design[width * (j + 1) : width * (j + 2)]
    by_output = ("warp", "bend", "kind", "inverse_length", "variance", "weights", "error", "whiten")
    own = {name: getattr(kernels, name)[j : j + 1] for name in by_output}
    return kernels._replace(design=design, **own)


def growth_of(emulator: Kriging, mean: np.ndarray, output: int) -> np.ndarray:
    """How fast the error's sd grows with the output, as a share of itself: the learned bend's.

    A bent gap to a coarse model is no function of the output, so its error is taken as normal.
    """
    if emulator.pooled_ or emulator.is_linear_:
        return np.zeros(mean.shape)
    runs = emulator.y_train_
    ends = np.array([runs.min(axis=0), runs.max(axis=0)])
    low, high = emulator.gain(ends)[:, output]
    if not (span := np.ptp(ends[:, output])):
        return np.zeros(mean.shape)
    bend = (high - low) / span
    return bend / np.maximum(low + bend * (mean - ends[0, output]), np.finfo(float).eps)
