"""The scale on which each input is Gaussian: as it is, its logarithm, or its logit."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Scale: TypeAlias = str | tuple[str, float, float]


def parse_scale(scale: Any, name: str) -> Scale:
    """Normalise to "linear", "log" or ("logit", low, high)."""
    if isinstance(scale, str):
        if scale in ("linear", "log"):
            return scale
        if scale == "logit":
            return ("logit", 0.0, 1.0)
    elif isinstance(scale, tuple | list) and len(scale) == 3 and scale[0] == "logit":
        limits = np.asarray(scale[1:])
        if limits.dtype.kind in "fi" and np.isfinite(limits).all() and limits[0] < limits[1]:
            return ("logit", float(limits[0]), float(limits[1]))
    raise ValueError(
        f"{name}={scale!r} is not known; use 'linear', 'log', 'logit' for a fraction, or "
        "('logit', low, high) with low < high."
    )


def scale_label(name: str, scale: Scale) -> str:
    return name if scale == "linear" else f"{'log' if scale == 'log' else 'logit'} {name}"


def support(scale: Scale) -> tuple[float, float]:
    """The open interval of natural values that the scale can represent."""
    if isinstance(scale, tuple):
        return scale[1], scale[2]
    return (0.0 if scale == "log" else -np.inf), np.inf


def to_working(values: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
    """Transform the leading columns of `values`; further columns (conditions) pass through."""
    working = np.array(values, dtype=float, order="C")
    for k, scale in enumerate(scales):
        if scale == "linear":
            continue
        column = working[..., k]
        low, high = support(scale)
        outside = (column <= low) | (column >= high)
        if outside.any():
            raise ValueError(
                f"Input {k} has the scale {scale!r} and the value {column[outside][0]}; keep it "
                f"strictly between {low} and {high}."
            )
        working[..., k] = column_to_working(column, scale)
    return working


def column_to_working(column: Any, scale: Scale, xp: ModuleType = np) -> Any:
    """Apply one scale, with NumPy or with `xp=pytensor.tensor`."""
    if isinstance(scale, tuple):
        return xp.log((column - scale[1]) / (scale[2] - column))
    return xp.log(column) if scale == "log" else column


def column_to_natural(column: Any, scale: Scale, xp: ModuleType = np) -> Any:
    """Undo one scale, with NumPy or with `xp=pytensor.tensor`."""
    if isinstance(scale, tuple):
        return scale[1] + (scale[2] - scale[1]) * 0.5 * (1 + xp.tanh(column / 2))
    return xp.exp(column) if scale == "log" else column


def to_natural(values: np.ndarray, scales: Sequence[Scale]) -> np.ndarray:
    """The inverse of `to_working`."""
    natural = np.array(values, dtype=float, order="C")
    for k, scale in enumerate(scales):
        if scale != "linear":
            natural[..., k] = column_to_natural(natural[..., k], scale)
    return natural


def natural_summaries(
    m: Any, sd: Any, scales: Sequence[Scale], xp: ModuleType = np
) -> dict[str, Any]:
    """Median, mean and sd in natural units of a population that is N(m, sd²) on `scales`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    weights = weights / weights.sum()
    medians, means, sds = [], [], []
    for k, scale in enumerate(scales):
        values = column_to_natural(m[..., k, None] + sd[..., k, None] * nodes, scale, xp)
        mean = (values * weights).sum(axis=-1)
        medians.append(column_to_natural(m[..., k], scale, xp))
        means.append(mean)
        sds.append(xp.sqrt(((values - mean[..., None]) ** 2 * weights).sum(axis=-1)))
    return {
        "median_natural": xp.stack(medians, axis=-1),
        "mean_natural": xp.stack(means, axis=-1),
        "sd_natural": xp.stack(sds, axis=-1),
    }
