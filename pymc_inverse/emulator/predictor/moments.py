"""The compiled kriging predictor, shared by `Kriging`, the PyTensor Ops and the sampler.

With φ(z) the N correlations of z to the runs followed by its T trend terms, each output has

    latent(z) = weights · φ(z),  g(z) = exp(c latent(z)),  u(z) = whiten φ(z)
    mean(z) = origin + (g(z) - 1) / c + g(z) error · φ(z)
    cov(z, w) = variance g(z) g(w) (k(z, w) - Σ_a s_a u_a(z) u_a(w)),

where s_a is +1 for a run and -1 for a trend term, whose uncertainty adds to the covariance. The
output's bend c is often 0, and the mean is then the latent one. Only the mean is bent: the gain g
carries the error over to first order, so that it stays normal. The origin is a constant, plus
the output of a coarse model that is nearly right.

A predictor is only data, so one compilation serves every design, kernel, trend and transform.
Work arrays hold a point per column, and are padded to a whole number of lanes. The rows of z are
the Q coordinates in the box; then Q for each kernel, if they are warped; then, for each output of a
coarse model, its value and its Q slopes.
"""

from typing import Any

import numpy as np

from ..._compiled import compiled, inlined, internal
from ..._compiled.lanes import LANES, if_less, lesser, load, splat, store
from ..._compiled.numerics import FULL, LOWER, add_product, padded
from .kernels import correlation
from .surface import (
    Predictor,
    box_coordinates,
    copy_of,
    kernel_rows,
    mean_and_gradient,
    trend_terms,
    unbent,
)

# Release 0.1.0 pickled nine fields; its `Kriging` then solves again.
Predictor.__new__.__defaults__ = (None,) * 4

# Values in a block's φ: the work arrays then stay in the processor's cache.
BLOCK = 1024


def rescaled(old: Predictor, order: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> Predictor:
    """The same predictor as a function of (point[order] - origin) / unit."""
    rows = np.append(order, np.arange(order.size, len(old.design)))
    return old._replace(
        offset=(old.offset[order] - origin) / unit,
        stretch=old.stretch[order] * unit,
        design=old.design[rows].copy(),
        terms=np.where(old.terms < 0, -1, np.argsort(rows)[old.terms]),
        inverse_length=old.inverse_length[:, order].copy(),
        warp=old.warp[:, order].copy(),
        coarse=old.coarse and rescaled(old.coarse, order, origin, unit),
    )


def with_weights(old: Predictor, weights: np.ndarray, **others: Any) -> Predictor:
    """The weights may be of another length."""
    return old._replace(weights=weights, error=np.zeros(weights.shape), **others)


@compiled
def coordinates(predictor: Predictor, points: np.ndarray) -> np.ndarray:
    """Turn points (B, Q) into z, (rows, padded B)."""
    z = box_coordinates(predictor, points)
    _add_coarse(predictor.coarse, predictor.stretch, points, z)
    return z


@internal
def _add_coarse(coarse: Any, stretch: np.ndarray, points: np.ndarray, z: np.ndarray) -> None:
    if coarse is not None:
        own, size = box_coordinates(coarse, points), coarse.variance.size
        for j in range(size):
            row = z.shape[0] - (size - j) * (stretch.size + 1)
            mean, gradient = mean_and_gradient(coarse, j, own)
            for at in range(0, z.shape[1], LANES):
                store(z, (row, at), load(mean, (at,)))
                for k in range(stretch.size):
                    slope = coarse.stretch[k] / stretch[k] * load(gradient, (k, at))
                    store(z, (row + 1 + k, at), slope)


@compiled
def features(predictor: Predictor, j: int, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For output j at z: φ (N + T, B) and the kernel's slopes (N, B)."""
    n_runs, size = predictor.design.shape[1], z.shape[1]
    phi, slope = np.empty((predictor.weights.shape[1], size)), np.empty((n_runs, size))
    runs, own = kernel_rows(predictor, j, predictor.design), kernel_rows(predictor, j, z)
    correlation(predictor.kind[j], predictor.inverse_length[j], runs, own, phi, slope)
    trend_terms(predictor.terms, z, phi[n_runs:])
    return phi, slope


@compiled
def mean_of(predictor: Predictor, j: int, phi: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The mean, (B,). It fills `gain`."""
    mean, weights, error = np.empty(phi.shape[1]), predictor.weights, predictor.error
    bend, origin = predictor.bend[j, 0], predictor.bend[j, 1]
    share, feature, _ = copy_of(predictor, j)
    for at in range(0, mean.size, LANES):
        latent = shift = splat(0.0)
        for a in range(phi.shape[0]):
            latent += weights[j, a] * load(phi, (a, at))
            shift += error[j, a] * load(phi, (a, at))
        value, own = unbent(bend, latent, shift)
        store(mean, (at,), origin + share * load(phi, (feature, at)) + value)
        store(gain, (at,), own)
    return mean


@compiled
def expand(
    predictor: Predictor, j: int, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean (B,); u, with the gain as a last row; and the kernel's slopes."""
    phi, slope = features(predictor, j, z)
    u = np.zeros((phi.shape[0] + 1, phi.shape[1]))
    add_product(predictor.whiten[j], phi, 1.0, LOWER, u)
    return mean_of(predictor, j, phi, u[-1]), u, slope


@compiled
def signed(predictor: Predictor, u: np.ndarray) -> np.ndarray:
    """s_a u_a. The gain changes its sign too."""
    out = np.empty(u.shape)
    for a in range(u.shape[0]):
        sign = 1.0 if a < predictor.design.shape[1] else -1.0
        for at in range(0, u.shape[1], LANES):
            store(out, (a, at), sign * load(u, (a, at)))
    return out


@inlined
def explained(first: np.ndarray, a: int, second: np.ndarray, b: int, n_runs: int) -> Any:
    """Σ s u u', lane by lane, between the columns from a of one u and from b of another."""
    total = splat(0.0)
    for s in range(n_runs):
        total += load(first, (s, a)) * load(second, (s, b))
    for s in range(n_runs, first.shape[0] - 1):
        total -= load(first, (s, a)) * load(second, (s, b))
    return total


@compiled
def variance_of(predictor: Predictor, j: int, u: np.ndarray) -> np.ndarray:
    out = np.empty(u.shape[1])
    for at in range(0, out.size, LANES):
        left = 1.0 - explained(u, at, u, at, predictor.design.shape[1])
        gain = load(u, (u.shape[0] - 1, at))
        store(out, (at,), predictor.variance[j] * gain * gain * if_less(left, 0.0, 0.0, left))
    return out


@compiled
def covariance_of(
    predictor: Predictor,
    j: int,
    n_rows: int,
    z_rows: np.ndarray,
    signed_rows: np.ndarray,
    z_columns: np.ndarray,
    u_columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (n_rows, B) of two expanded sets of points, and the kernel's slopes."""
    shape, variance = (n_rows, z_columns.shape[1]), predictor.variance[j]
    cov, slope = np.empty(shape), np.empty(shape)
    rows, columns = kernel_rows(predictor, j, z_rows), kernel_rows(predictor, j, z_columns)
    correlation(predictor.kind[j], predictor.inverse_length[j], rows, columns, cov, slope)
    last = u_columns.shape[0] - 1
    add_product(signed_rows.T, u_columns[:last], -1.0, FULL, cov)
    for a in range(n_rows):
        own = -variance * signed_rows[last, a]
        for at in range(0, shape[1], LANES):
            store(cov, (a, at), own * load(u_columns, (last, at)) * load(cov, (a, at)))
    return cov, slope


@inlined
def block_size(predictor: Predictor) -> int:
    return padded(BLOCK // predictor.weights.shape[1] + 1)


@compiled
def moments(predictor: Predictor, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance, both (B, p), at points (B, Q)."""
    shape, block = (points.shape[0], predictor.variance.size), block_size(predictor)
    mean, variance = np.empty(shape), np.empty(shape)
    for start in range(0, shape[0], block):
        z = coordinates(predictor, points[start : start + block])
        for j in range(shape[1]):
            centre, u, _ = expand(predictor, j, z)
            spread = variance_of(predictor, j, u)
            for b in range(lesser(block, shape[0] - start)):
                mean[start + b, j], variance[start + b, j] = centre[b], spread[b]
    return mean, variance


@compiled
def covariance(predictor: Predictor, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The covariance (p, A, B) between the points `rows`, (A, Q), and `columns`, (B, Q)."""
    z_rows, z_columns = coordinates(predictor, rows), coordinates(predictor, columns)
    out = np.empty((predictor.variance.size, rows.shape[0], columns.shape[0]))
    for j in range(out.shape[0]):
        left = signed(predictor, expand(predictor, j, z_rows)[1])
        right = expand(predictor, j, z_columns)[1]
        cov = covariance_of(predictor, j, out.shape[1], z_rows, left, z_columns, right)[0]
        for a in range(out.shape[1]):
            for b in range(out.shape[2]):
                out[j, a, b] = cov[a, b]
    return out
