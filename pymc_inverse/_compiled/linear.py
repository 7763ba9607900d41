"""Factorisations for compiled code, which are as quick on thousands of rows as NumPy's are.

Numba has no triangular inverse, so three routines are taken from SciPy's LAPACK. They are called by
name, since code that holds an address cannot be cached. LAPACK sees our arrays transposed, so its
upper triangle is our lower one.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from .cache import compiled, internal

_UPPER, _NOT_UNIT = ord("U"), ord("N")


def _lapack(name: str, n_arguments: int) -> Any:
    symbol = f"pymc_inverse_{name}"
    add_symbol(symbol, get_cython_function_address("scipy.linalg.cython_lapack", name))
    return types.ExternalFunction(symbol, types.void(*[types.voidptr] * n_arguments))


_potrf, _trtri, _lauum = _lapack("dpotrf", 5), _lapack("dtrtri", 6), _lapack("dlauum", 5)


@internal
def _by_reference(value: int | np.int64) -> np.ndarray:
    """An integer or a character, as Fortran takes it on a little-endian processor.

    Constants are passed as `np.int64`, or Numba would compile this once for each.
    """
    cell = np.empty(1, np.int32)
    cell[0] = value
    return cell


@internal
def to_inverse_root(lower: np.ndarray) -> bool:
    """Replace the lower triangle of A = L L' by L⁻¹. False if A is not positive definite."""
    upper, not_unit = _by_reference(np.int64(_UPPER)), _by_reference(np.int64(_NOT_UNIT))
    size, failure = _by_reference(len(lower)), _by_reference(np.int64(0))
    _potrf(upper.ctypes, size.ctypes, lower.ctypes, size.ctypes, failure.ctypes)
    if failure[0] == 0:
        _trtri(
            upper.ctypes, not_unit.ctypes, size.ctypes, lower.ctypes, size.ctypes, failure.ctypes
        )
    return failure[0] == 0


@internal
def to_precision(root: np.ndarray) -> None:
    """Replace L⁻¹ by the lower triangle of A⁻¹."""
    upper = _by_reference(np.int64(_UPPER))
    size, failure = _by_reference(len(root)), _by_reference(np.int64(0))
    _lauum(upper.ctypes, size.ctypes, root.ctypes, size.ctypes, failure.ctypes)


@compiled
def regress(
    root: np.ndarray, rows: np.ndarray, shrinkage: np.ndarray, n_terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares of the later `rows` on the first T, by modified Gram-Schmidt.

    T is `n_terms`. The last coefficients have normal priors about 0, with the sds `shrinkage`.
    Once whitened by `root`, the T terms are Q R. Returns the rows of Q' and then the whitened
    residuals; and their tails, which are the rows of R⁻ᵀ and then minus the coefficients.
    """
    first_shrunk = n_terms - shrinkage.size
    white, tails = rows @ root.T, np.zeros((len(rows), n_terms))
    for k in range(n_terms):
        tails[k, k] = 1.0
    for k in range(n_terms):
        for other in range(k, len(white)):
            product = 0.0
            for i in range(white.shape[1]):
                product += white[k, i] * white[other, i]
            for i in range(first_shrunk, n_terms):  # a prior counts as one more observation
                product += tails[k, i] * tails[other, i] / shrinkage[i - first_shrunk] ** 2
            # Row k gets a norm of 1, and each later one loses its part along row k.
            kept, taken = (1 / np.sqrt(product), 0.0) if other == k else (1.0, product)
            for vectors in (white, tails):
                for i in range(vectors.shape[1]):
                    vectors[other, i] = kept * vectors[other, i] - taken * vectors[k, i]
    return white, tails
