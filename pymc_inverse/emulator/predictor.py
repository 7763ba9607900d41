"""The compiled kriging predictor, shared by `Kriging`, the PyTensor Ops and the sampler.

With φ(z) the N correlations of z to the runs followed by its T trend terms, each output has

    mean(z) = weights · φ(z)
    cov(z, w) = variance (k(z, w) - Σ_a s_a u_a(z) u_a(w)),  u = whiten φ,

where s_a is +1 for a run and -1 for a trend term, whose uncertainty adds to the covariance.
A predictor is only data, so one compilation serves every design, kernel and trend.
Work arrays hold a point per column, and are padded to a whole number of lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from .._compiled import compiled, inlined
from .._compiled.lanes import LANES, if_less, lesser, load, splat, store
from .._compiled.numerics import FULL, LOWER, add_product, padded
from .kernels import correlation

# Values in a block's φ: the work arrays then stay in the processor's cache.
BLOCK = 1024


class Predictor(NamedTuple):
    offset: np.ndarray  # (Q,); a point z has the coordinates (z - offset) * stretch
    stretch: np.ndarray  # (Q,)
    design: np.ndarray  # (Q, N), in those coordinates
    terms: np.ndarray  # (T, 2): the two coordinates that each trend term multiplies, -1 for none
    kind: np.ndarray  # (p,)
    inverse_length: np.ndarray  # (p, Q)
    variance: np.ndarray  # (p,)
    weights: np.ndarray  # (p, N + T)
    whiten: np.ndarray  # (p, N + T, N + T), lower triangular


def rescaled(old: Predictor, order: np.ndarray, origin: np.ndarray, unit: np.ndarray) -> Predictor:
    """The same predictor as a function of (point[order] - origin) / unit."""
    return old._replace(
        offset=(old.offset[order] - origin) / unit,
        stretch=old.stretch[order] * unit,
        design=old.design[order].copy(),
        terms=np.where(old.terms < 0, -1, np.argsort(order)[old.terms]),
        inverse_length=old.inverse_length[:, order].copy(),
    )


@compiled
def coordinates(predictor: Predictor, points: np.ndarray) -> np.ndarray:
    """Turn points (B, Q) into the predictor's coordinates (Q, padded B)."""
    z = np.zeros((points.shape[1], padded(points.shape[0])))
    for k in range(z.shape[0]):
        offset, stretch = predictor.offset[k], predictor.stretch[k]
        for b in range(points.shape[0]):
            z[k, b] = (points[b, k] - offset) * stretch
    return z


@compiled
def trend_terms(terms: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    for t in range(terms.shape[0]):
        for b in range(z.shape[1]):
            out[t, b] = 1.0
        for side in range(2):
            k = terms[t, side]
            if k >= 0:
                for b in range(z.shape[1]):
                    out[t, b] *= z[k, b]


@compiled
def features(
    predictor: Predictor, j: int, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For output j at z: the mean (B,), φ (N + T, B) and the kernel's slopes (N, B)."""
    n_runs, size, weights = predictor.design.shape[1], z.shape[1], predictor.weights
    mean, phi, slope = np.empty(size), np.empty((weights.shape[1], size)), np.empty((n_runs, size))
    correlation(predictor.kind[j], predictor.inverse_length[j], predictor.design, z, phi, slope)
    trend_terms(predictor.terms, z, phi[n_runs:])
    for at in range(0, size, LANES):
        centre = splat(0.0)
        for a in range(phi.shape[0]):
            centre += weights[j, a] * load(phi, (a, at))
        store(mean, (at,), centre)
    return mean, phi, slope


@compiled
def expand(
    predictor: Predictor, j: int, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`features`, with u in place of φ."""
    mean, phi, slope = features(predictor, j, z)
    u = np.zeros(phi.shape)
    add_product(predictor.whiten[j], phi, 1.0, LOWER, u)
    return mean, u, slope


@compiled
def signed(predictor: Predictor, u: np.ndarray) -> np.ndarray:
    """s_a u_a."""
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
    for s in range(n_runs, first.shape[0]):
        total -= load(first, (s, a)) * load(second, (s, b))
    return total


@compiled
def variance_of(predictor: Predictor, j: int, u: np.ndarray) -> np.ndarray:
    out = np.empty(u.shape[1])
    for at in range(0, out.size, LANES):
        left = 1.0 - explained(u, at, u, at, predictor.design.shape[1])
        store(out, (at,), predictor.variance[j] * if_less(left, 0.0, 0.0, left))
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
    correlation(predictor.kind[j], predictor.inverse_length[j], z_rows, z_columns, cov, slope)
    add_product(signed_rows.T, u_columns, -1.0, FULL, cov)
    for a in range(n_rows):
        for at in range(0, shape[1], LANES):
            store(cov, (a, at), variance * load(cov, (a, at)))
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
