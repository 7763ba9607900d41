"""A coarse model's emulator as trend terms of a fine one."""

from typing import Any

import numpy as np

from ...problem.scales import Scale
from ..predictor.moments import Predictor, coordinates, features, with_weights
from .assembly import with_kernels
from .bends import unbent_output

# Of a coarse model's transformed curves, this many principal components in all are terms.
MAX_COMPONENTS = 6


def as_terms(emulator: Any, scales: tuple[Scale, ...]) -> Predictor:
    """A fitted `Kriging` as a predictor without a variance, standardised over its runs."""
    if getattr(emulator, "low_fidelity_", True) is not None:
        raise ValueError(
            f"low_fidelity={emulator!r} is not valid; pass a fitted pmi.Kriging that has no "
            "low_fidelity of its own."
        )
    if emulator.scales_ != scales:
        raise ValueError(
            f"low_fidelity has columns on the scales {list(emulator.scales_)}; fit it to the same "
            f"columns as this emulator, with scales={list(scales)}."
        )
    runs, own = emulator.y_train_, emulator.kernels_
    centre, n_runs, size = runs.mean(axis=0), len(runs), own.variance.size
    if emulator.pooled_:
        each = max(min(MAX_COMPONENTS // size, runs.shape[1] // size, n_runs - 1), 1)
        parts = []
        for j in range(size):
            columns, weights = emulator.pool(j).kriged(own.weights[j])
            weights[:, n_runs] -= columns.mean(axis=0)
            sizes, axes = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)[1:]
            parts.append(axes[:each] @ weights * n_runs**0.5 / (sizes[0] + 1e-100))
        kernel_of, weights = np.arange(size).repeat(each), np.vstack(parts)
        bend = np.zeros((kernel_of.size, 2))
    else:
        sd = _sd(runs)
        kernel_of, weights = np.arange(size), emulator.weights_.copy()
        bend, origin = emulator.predictor_.bend.T
        weights[:, n_runs] += origin - centre
        weights, bend = weights / sd[:, None], np.column_stack([bend * sd, np.zeros(size)])
    return with_weights(
        with_kernels(own, kernel_of),
        weights,
        bend=bend,
        variance=np.ones(kernel_of.size),
        whiten=np.empty((kernel_of.size, 0, 0)),
    )


def units_of(emulator: Any) -> np.ndarray | None:
    """What one of each term is in its output's units, if terms are outputs."""
    return None if emulator is None or emulator.pooled_ else _sd(emulator.y_train_)


def _sd(runs: np.ndarray) -> np.ndarray:
    return np.maximum(runs.std(axis=0), 1e-12 * np.abs(runs.mean(axis=0)) + 1e-100)


def values_of(terms: Predictor, points: np.ndarray) -> np.ndarray:
    """(B, outputs) at working points."""
    z = coordinates(terms, np.ascontiguousarray(points))
    latent = np.array([own @ features(terms, j, z)[0] for j, own in enumerate(terms.weights)])
    return unbent_output(latent.T[: len(points)], terms.bend[:, 0])[0]
