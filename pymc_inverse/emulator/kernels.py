"""Stationary correlation functions of the squared scaled distance."""

import numpy as np

from .._numerics import compiled, exp_negative

KERNELS = ("matern32", "matern52", "squared_exponential")

# From this many dimensions, matrix products beat a pass over the pairs per dimension.
GEMM_WIDTH = 4


@compiled
def correlate(kind: int, values: np.ndarray, slope: np.ndarray) -> None:
    """Overwrite the squared distances r² in `values` with k(r²), and `slope` with 2 dk/dr².

    Both arrays are flat, and `kind` is a position in `KERNELS`.
    """
    if kind == 0:
        for i in range(values.size):
            s = np.sqrt(3.0 * abs(values[i]))
            decay = exp_negative(-s)
            values[i] = (1.0 + s) * decay
            slope[i] = -3.0 * decay
    elif kind == 1:
        for i in range(values.size):
            s = np.sqrt(5.0 * abs(values[i]))
            decay = exp_negative(-s)
            values[i] = (1.0 + s + s * s / 3.0) * decay
            slope[i] = -5.0 / 3.0 * (1.0 + s) * decay
    else:
        for i in range(values.size):
            decay = exp_negative(-0.5 * values[i])
            values[i] = decay
            slope[i] = -decay


@compiled
def correlation(
    kind: int,
    inverse_length: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Fill `values` and `slope`, (A, B), for the points `rows`, (Q, A), and `columns`, (Q, B)."""
    n_rows, n_columns = values.shape
    width = rows.shape[0]
    if width < GEMM_WIDTH:
        for a in range(n_rows):
            for b in range(n_columns):
                values[a, b] = 0.0
            for k in range(width):
                centre, weight = rows[k, a], inverse_length[k] ** 2
                for b in range(n_columns):
                    gap = columns[k, b] - centre
                    values[a, b] += weight * gap * gap
    else:
        # |a - b|² = -2 a·b + |a|² + |b|², as one matrix product.
        left, right = np.zeros((width + 2, n_rows)), np.zeros((width + 2, n_columns))
        left[width], right[width + 1] = 1.0, 1.0
        for k in range(width):
            weight = inverse_length[k] ** 2
            for a in range(n_rows):
                left[k, a] = -2 * weight * rows[k, a]
                left[width + 1, a] += weight * rows[k, a] ** 2
            for b in range(n_columns):
                right[k, b] = columns[k, b]
                right[width, b] += weight * columns[k, b] ** 2
        np.dot(left.T, right, values)
    correlate(kind, values.reshape(values.size), slope.reshape(slope.size))
