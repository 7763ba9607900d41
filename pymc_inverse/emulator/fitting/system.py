"""One output's hyperparameters, and its solved kriging system.

Points are in a box of side 1 centred on 0 and outputs are standardised, so that no prior or limit
depends on units.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from ..._compiled import compiled
from ..._compiled.linear import regress, to_inverse_root
from ..._compiled.numerics import padded
from ..predictor.kernels import KERNELS, correlation
from ..predictor.surface import trend_terms
from .bends import LEAST_BEND, bent_inputs, bent_output

TRENDS = ("constant", "linear", "quadratic")

# Added to the diagonal of the correlation matrix, so that dense designs can be factorised.
JITTER, MAX_JITTER = 1e-10, 2e-3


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
    # If the coarse model is nearly right, only the rest is bent and kriged: the output less those
    # terms times `expected`, and less `level`.
    expected: tuple[float, ...] = ()
    level: float = 0.0
    doubt: float = 1.0  # what the uncertainty of all these multiplies the variance by

    @property
    def metric(self) -> np.ndarray:
        mixing = np.eye(self.length.size) if self.mixing is None else self.mixing
        return mixing / self.length

    def in_units(self, sd: float) -> "Hyperparameters":
        """For an output of this sd."""
        bend = self.output_bend / sd if abs(self.output_bend) > 2 * LEAST_BEND else 0.0
        expected = tuple(sd * value for value in self.expected)
        scaled = replace(self, variance=self.variance * sd**2, output_bend=bend)
        return replace(scaled, expected=expected, level=sd * self.level)

    def baseline(self, trend: np.ndarray) -> np.ndarray:
        """(B, 1): what is taken from the output before its bend, given the trend's terms (B, T)."""
        return self.level + copied(trend, self.expected)

    def coordinates(self, z: np.ndarray) -> np.ndarray:
        """Those in which the kernel is round, with a length of 1."""
        if self.input_bends is not None:
            z = bent_inputs(np.ascontiguousarray(z), self.input_bends)[0]
        return self.metric @ z


def copied(trend: np.ndarray, expected: tuple[float, ...]) -> np.ndarray:
    return trend[:, trend.shape[1] - len(expected) :] @ np.reshape(expected, (-1, 1))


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
    points = hyper.coordinates(z)
    matrix = correlations(KERNELS.index(hyper.kernel), points, points)[0]
    root = inverse_root(matrix, hyper.nugget, np.array(hyper.own_nugget, dtype=float))
    columns = np.hstack([trend, bent_output(y - hyper.baseline(trend), hyper.output_bend)])
    white, tails = regress(root, columns.T.copy(), np.array(hyper.shrinkage, dtype=float), t)
    whiten = np.zeros((n + t, n + t))
    whiten[:n, :n] = root
    whiten[n:, :n] = -white[:t] @ root
    whiten[n:, n:] = tails[:t]
    return np.hstack([white[t:] @ root, -tails[t:]]).T, whiten


@compiled
def correlations(kind: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel and its slope between two sets of `coordinates`, with padded columns."""
    width, n = columns.shape
    wide, unit = np.zeros((width, padded(n))), np.empty(width)
    for k in range(width):
        unit[k] = 1.0
        for i in range(n):
            wide[k, i] = columns[k, i]
    matrix, slope = np.empty((rows.shape[1], padded(n))), np.empty((rows.shape[1], padded(n)))
    correlation(kind, unit, rows, wide, matrix, slope)
    return matrix, slope


@compiled
def inverse_root(matrix: np.ndarray, nugget: float, own_nugget: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of the runs' correlations, with their nuggets."""
    root, jitter = np.zeros((len(matrix), len(matrix))), JITTER
    while jitter < MAX_JITTER:
        for i in range(len(root)):
            for j in range(i + 1):
                root[i, j] = matrix[i, j]
            root[i, i] += nugget + jitter + (own_nugget[i] if i < own_nugget.size else 0.0)
        if to_inverse_root(root):
            return root
        jitter *= 10
    raise np.linalg.LinAlgError("The runs' correlation matrix is singular; pass nugget=True.")
