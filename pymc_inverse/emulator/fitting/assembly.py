"""From hyperparameters and solved systems to the arrays of a `Predictor`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..predictor.kernels import KERNELS
from ..predictor.surface import Predictor
from .system import Hyperparameters


def assemble(
    z: np.ndarray,
    terms: np.ndarray,
    hypers: Sequence[Hyperparameters],
    coarse: Predictor | None,
    weights: np.ndarray,
    **arrays: Any,
) -> Predictor:
    """`terms` are without the coarse model's, and `arrays` are the remaining fields."""
    (width, n_runs), rows = z.shape, [z]
    warp = np.empty((0, width, width + 2))
    inverse_length = np.array([1 / hyper.length for hyper in hypers])
    if hypers[0].input_bends is not None:
        bends = np.array([hyper.input_bends for hyper in hypers])
        metrics = np.array([hyper.metric.T for hyper in hypers])
        warp = np.dstack([metrics, np.expm1(bends), 1 / bends])
        inverse_length = np.ones(inverse_length.shape)
        rows += [hyper.coordinates(z) for hyper in hypers]
    for _ in range(0 if coarse is None else coarse.variance.size):
        terms = np.vstack([terms, [sum(map(len, rows)), -1]])
        rows.append(np.zeros((width + 1, n_runs)))  # no kernel reads these
    return Predictor(
        design=np.vstack(rows),
        terms=terms,
        warp=np.ascontiguousarray(warp),
        kind=np.array([KERNELS.index(hyper.kernel) for hyper in hypers], dtype=np.int64),
        inverse_length=inverse_length,
        weights=weights,
        error=np.zeros(weights.shape),
        coarse=coarse,
        **arrays,
    )


def with_kernels(old: Predictor, kernels: np.ndarray) -> Predictor:
    """With these of its kernels, in this order. What belongs to the outputs is left as it is."""
    new = old._replace(
        kind=old.kind[kernels],
        inverse_length=old.inverse_length[kernels],
        whiten=old.whiten[kernels],
    )
    if not (size := len(old.warp)):
        return new
    width = old.stretch.size
    own = (width * (np.append(-1, kernels)[:, None] + 1) + np.arange(width)).ravel()
    rows = np.append(own, np.arange(width * (size + 1), len(old.design)))
    terms = np.where(old.terms < width, old.terms, old.terms + len(rows) - len(old.design))
    return new._replace(warp=old.warp[kernels], design=old.design[rows], terms=terms)


def with_gains(old: Predictor, log_gain: np.ndarray, origin: np.ndarray) -> Predictor:
    """Whose mean is origin + g times the old one, which has no bend; `log_gain` is like `weights`.

    A bend of 1 / u makes the mean u (g - 1) + g error · φ, for any unit u of the output.
    """
    n_runs, has_gain = old.design.shape[1], log_gain.any(axis=1)
    unit = np.abs(old.weights[:, n_runs]) + np.sqrt(old.variance)
    error = has_gain[:, None] * old.weights
    error[:, n_runs] -= has_gain * unit
    return old._replace(
        weights=np.where(has_gain[:, None], unit[:, None] * log_gain, old.weights),
        error=error,
        bend=np.column_stack([has_gain / unit, origin + has_gain * unit]),
    )
