"""Small compiled building blocks shared by the emulator and the sampler."""

from typing import Any

import numpy as np

from .cache import compiled, inlined, internal
from .lanes import (
    LANES,
    has_wide_registers,
    if_less,
    lesser,
    load,
    splat,
    split_float,
    split_power,
    store,
)

LOG_2PI = float(np.log(2 * np.pi))


@inlined
def padded(size: int) -> int:
    """The least whole number of lanes that holds `size` values."""
    return -(-size // LANES) * LANES


@inlined
def exp_negative(x: Any) -> Any:
    """exp(x) for lanes x < 700, to 1e-13 and floored at exp(-700). NaN gives NaN."""
    x = if_less(x, -700.0, -700.0, x)
    power, scale = split_power(x * 1.4426950408889634)
    r = x - power * 0.6931471805599453
    tail = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    tail = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * tail)))
    return scale * (1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * (1 / 24 + r * tail)))))


@inlined
def log_positive(x: Any) -> Any:
    """log(x) for lanes x > 0, to 1e-15. NaN and infinity give NaN."""
    power, fraction = split_float(x * 1.4142135623730951)
    # x / 2^power lies within a factor √2 of 1, where the series of 2 artanh(r) is short.
    r = (fraction - 1.4142135623730951) / (fraction + 1.4142135623730951)
    s = r * r
    tail = 2 / 11 + s * (2 / 13 + s * (2 / 15 + s * (2 / 17 + s * (2 / 19))))
    series = 2.0 + s * (2 / 3 + s * (2 / 5 + s * (2 / 7 + s * (2 / 9 + s * tail))))
    return power * 0.6931471805599453 + r * series + (x - x)


# NumPy's integers, because Numba would compile a function again for each literal.
FULL, LOWER, UPPER = np.arange(3)


@internal
def add_product(
    matrix: np.ndarray, x: np.ndarray, factor: float, shape: Any, out: np.ndarray
) -> None:
    """out += factor * matrix @ x, skipping the zeros of a `LOWER` or `UPPER` triangular matrix.

    x and out are padded. Rows and columns of the matrix beyond theirs are ignored.
    """
    n_rows, depth = lesser(matrix.shape[0], out.shape[0]), lesser(matrix.shape[1], x.shape[0])
    # Rows share each load of x: as many as the registers hold.
    fours = n_rows - n_rows % 4 if has_wide_registers() else 0
    for at in range(0, out.shape[1], LANES):
        for i in range(0, fours, 4):
            a = b = c = d = splat(0.0)
            for k in range(i if shape == UPPER else 0, i + 4 if shape == LOWER else depth):
                row = load(x, (k, at))
                a, b = a + matrix[i, k] * row, b + matrix[i + 1, k] * row
                c, d = c + matrix[i + 2, k] * row, d + matrix[i + 3, k] * row
            store(out, (i, at), load(out, (i, at)) + factor * a)
            store(out, (i + 1, at), load(out, (i + 1, at)) + factor * b)
            store(out, (i + 2, at), load(out, (i + 2, at)) + factor * c)
            store(out, (i + 3, at), load(out, (i + 3, at)) + factor * d)
        for i in range(fours, n_rows, 2):
            a = b = splat(0.0)
            other = lesser(i + 1, n_rows - 1)  # an odd last row is its own pair
            for k in range(i if shape == UPPER else 0, other + 1 if shape == LOWER else depth):
                row = load(x, (k, at))
                a, b = a + matrix[i, k] * row, b + matrix[other, k] * row
            b = load(out, (other, at)) + factor * b
            store(out, (i, at), load(out, (i, at)) + factor * a)
            store(out, (other, at), b)


@compiled
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor; NaN from the first pivot that is not positive, instead of an exception."""
    n = matrix.shape[0]
    factor = np.zeros((n, n))
    for i in range(n):
        row = factor[i]
        for j in range(i + 1):
            other = factor[j]
            total = 0.0
            for k in range(j):
                total += row[k] * other[k]
            total = matrix[i, j] - total
            if j < i:
                row[j] = total / other[j]
            else:
                row[j] = np.sqrt(total) if total > 0 else np.nan
    return factor


@compiled
def invert_lower(factor: np.ndarray) -> np.ndarray:
    n = factor.shape[0]
    inverse = np.zeros((n, n))
    for i in range(n):
        row = inverse[i]
        row[i] = 1.0 / factor[i, i]
        for k in range(i):
            weight = factor[i, k] * row[i]
            other = inverse[k]
            for j in range(k + 1):
                row[j] -= weight * other[j]
    return inverse


@compiled
def precision_of(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and the log-determinant of a positive definite matrix."""
    root = invert_lower(cholesky(matrix))
    precision, log_det = np.zeros(root.shape), 0.0
    for i in range(root.shape[0]):
        log_det -= 2.0 * np.log(root[i, i])
        for k in range(i + 1):
            for h in range(i + 1):
                precision[k, h] += root[i, k] * root[i, h]
    return precision, log_det
