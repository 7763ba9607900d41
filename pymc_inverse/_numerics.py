"""Small compiled building blocks shared by the emulator and the sampler."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

LOG_2PI = float(np.log(2 * np.pi))

# Reordered sums let loops vectorise. The flags that assume no NaN or infinity stay off,
# because -inf is a legitimate log-density.
_OPTIONS = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "nogil": True,
}


def compiled(function: F) -> F:
    return numba.njit(**_OPTIONS)(function)


@intrinsic
def _bits_to_float(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@numba.njit(inline="always", **_OPTIONS)
def exp_negative(x: float) -> float:
    """exp(x) for x <= 0, to 1e-13 and floored at exp(-700). Unlike libm's, it vectorises."""
    x = x if x > -700.0 else -700.0
    power = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - power * 0.6931471805599453
    tail = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r / 479001600)))
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * tail)))
    series = 1.0 + r * (1.0 + r * (0.5 + r * (1 / 6 + r * tail)))
    return series * _bits_to_float((np.int64(np.int32(power)) + 1023) << 52)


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
    log_det = 0.0
    for i in range(root.shape[0]):
        log_det -= 2.0 * np.log(root[i, i])
    return np.dot(root.T, root), log_det
