"""One output's hyperparameters, and its solved kriging system.

Points are in a box of side 1 centred on 0 and outputs are standardised, so that no prior or limit
depends on units.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from .._compiled.numerics import padded
from .bends import LEAST_BEND, bent_inputs, bent_output
from .kernels import KERNELS, correlation
from .surface import trend_terms

TRENDS = ("constant", "linear", "quadratic")

# Added to the diagonal of the correlation matrix, so that dense designs can be factorised.
JITTER = 1e-10


@dataclass(frozen=True)
class Hyperparameters:
    kernel: str
    length: np.ndarray
    nugget: float  # as a fraction of the variance
    variance: float = 1.0
    own_nugget: tuple[float, ...] = ()  # a further one for each of the first runs
    input_bends: np.ndarray | None = None
    mixing: np.ndarray | None = None  # (Q, Q), with ones on the diagonal
    output_bend: float = 0.0
    # The prior sds of the last trend terms, a coarse model's, over the process's sd.
    shrinkage: tuple[float, ...] = ()
    expected: tuple[float, ...] = ()  # their prior means, if these are not 0
    doubt: float = 1.0  # what the uncertainty of all these multiplies the variance by

    @property
    def metric(self) -> np.ndarray:
        mixing = np.eye(self.length.size) if self.mixing is None else self.mixing
        return mixing / self.length

    def in_units(self, sd: float) -> "Hyperparameters":
        """For an output of this sd. The variance stays that of the standardised one."""
        bend = self.output_bend / sd if abs(self.output_bend) > 2 * LEAST_BEND else 0.0
        return replace(self, output_bend=bend, expected=tuple(sd * v for v in self.expected))

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """Those in which the kernel is round, with a length of 1."""
        return self.metric @ (
            z if self.input_bends is None else bent_inputs(z, self.input_bends)[0]
        )


def terms_of(trend: str, varying: np.ndarray) -> np.ndarray:
    """The `terms` of a `Predictor`, over the coordinates that vary."""
    axes = np.flatnonzero(varying).tolist()
    terms = [(-1, -1)]
    if trend != "constant":
        terms += [(k, -1) for k in axes]
    if trend == "quadratic":
        terms += list(combinations_with_replacement(axes, 2))
    return np.array(terms, dtype=np.int64)


def trend_matrix(terms: np.ndarray, z: np.ndarray) -> np.ndarray:
    values = np.empty((len(terms), z.shape[1]))
    trend_terms(terms, z, values)
    return values.T


def left_out_precision(whiten: np.ndarray, n_runs: int) -> np.ndarray:
    """The precision of each run given the others, times the variance; over leading axes."""
    squares = whiten[..., :n_runs] ** 2
    return squares[..., :n_runs, :].sum(axis=-2) - squares[..., n_runs:, :].sum(axis=-2)


def solve(
    z: np.ndarray, y: np.ndarray, trend: np.ndarray, hyper: Hyperparameters
) -> tuple[np.ndarray, np.ndarray]:
    """The `weights` and `whiten` arrays of a `Predictor` for one output, or several columns."""
    n, t = trend.shape
    root = inverse_root(hyper, correlations(hyper.kernel, hyper.coordinates(z))[0])
    # Generalised least squares is ordinary least squares once both sides are whitened.
    trend, white = root @ trend, root @ bent_output(y, hyper.output_bend)
    triangle = np.linalg.qr(with_prior(trend, hyper), mode="r")
    trend_root = linalg.lapack.dtrtri(triangle)[0].T
    pull = trend.T @ white
    if hyper.expected:
        pull[-len(hyper.expected) :, 0] += np.divide(hyper.expected, np.square(hyper.shrinkage))
    beta = trend_root.T @ (trend_root @ pull)
    weights, whiten = np.concatenate([root.T @ (white - trend @ beta), beta]), np.zeros([n + t] * 2)
    whiten[:n, :n], whiten[n:, :n], whiten[n:, n:] = (
        root,
        -(trend_root @ trend.T) @ root,
        trend_root,
    )
    return weights, whiten


def with_prior(trend: np.ndarray, hyper: Hyperparameters) -> np.ndarray:
    """A whitened trend, and a row for each coefficient that is shrunk towards 0."""
    if not (size := len(hyper.shrinkage)):
        return trend
    return np.vstack([trend, np.eye(trend.shape[1])[-size:] / np.array(hyper.shrinkage)[:, None]])


def correlations(
    kernel: str, rows: np.ndarray, columns: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The `kernel` and its slope between two sets of `coordinates`, or within one."""
    columns = rows if columns is None else columns
    width, n = columns.shape
    wide, (matrix, slope) = np.zeros((width, padded(n))), np.empty((2, rows.shape[1], padded(n)))
    wide[:, :n] = columns
    correlation(KERNELS.index(kernel), np.ones(width), rows, wide, matrix, slope)
    return matrix[:, :n], slope[:, :n]


def inverse_root(hyper: Hyperparameters, matrix: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of the runs' correlations, with their nuggets."""
    n, diagonal = len(matrix), matrix.diagonal() + hyper.nugget
    diagonal[: len(hyper.own_nugget)] += hyper.own_nugget
    for power in range(8):
        matrix.flat[:: n + 1] = diagonal + JITTER * 10**power
        factor, failed = linalg.lapack.dpotrf(matrix, lower=1)
        if not failed:
            return linalg.lapack.dtrtri(factor, lower=1)[0]
    raise np.linalg.LinAlgError("The runs' correlation matrix is singular; pass nugget=True.")
