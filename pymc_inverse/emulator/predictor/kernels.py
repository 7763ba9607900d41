"""Stationary correlation functions of the squared scaled distance."""

from typing import Any

import numpy as np

from ..._compiled import compiled, inlined, internal
from ..._compiled.lanes import LANES, lesser, load, splat, sqrt, store
from ..._compiled.numerics import exp_negative

KERNELS = ("matern32", "matern52", "squared_exponential")


@inlined
def kernel(kind: int, squared: Any) -> tuple[Any, Any]:
    """k(r²) and 2 dk/dr² for lanes of r²; `kind` is a position in `KERNELS`."""
    if kind == 2:
        decay = exp_negative(-0.5 * squared)
        return decay, 0.0 - decay
    s = sqrt((3.0 + 2 * kind) * squared)
    decay = exp_negative(0.0 - s)
    first = decay + s * decay
    if kind == 0:
        return first, -3.0 * decay
    return first + 5 / 3 * squared * decay, -5 / 3 * first


@internal
def distances(
    inverse_length: np.ndarray, rows: np.ndarray, columns: np.ndarray, n_rows: int, out: np.ndarray
) -> None:
    """Fill `out[:n_rows]` with r² between the points `rows`, (Q, ·), and the padded `columns`."""
    scaled = np.empty((rows.shape[0], LANES))
    for at in range(0, columns.shape[1], LANES):
        for k in range(rows.shape[0]):
            store(scaled, (k, 0), inverse_length[k] * load(columns, (k, at)))
        # Two rows at a time, so that neither sum waits on its own last term.
        for a in range(0, n_rows, 2):
            b = lesser(a + 1, n_rows - 1)
            first = second = splat(0.0)
            for k in range(rows.shape[0]):
                column = load(scaled, (k, 0))
                gap = column - inverse_length[k] * rows[k, a]
                first += gap * gap
                gap = column - inverse_length[k] * rows[k, b]
                second += gap * gap
            store(out, (a, at), first)
            store(out, (b, at), second)


@compiled
def correlation(
    kind: int,
    inverse_length: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Fill `slope`, (A, B), and the first A rows of `values` with `kernel` of the `distances`."""
    distances(inverse_length, rows, columns, slope.shape[0], values)
    for a in range(slope.shape[0]):
        for at in range(0, slope.shape[1], LANES):
            value, change = kernel(kind, load(values, (a, at)))
            store(values, (a, at), value)
            store(slope, (a, at), change)
