"""The compiled kriging predictor, shared by `Kriging`, the PyTensor Ops and the sampler.

With φ(z) the N correlations of z to the runs followed by its T trend terms, each output has

    mean(z) = weights · φ(z)
    cov(z, w) = variance (k(z, w) - Σ_a s_a u_a(z) u_a(w)),  u = whiten φ,

where s_a is +1 for a run and -1 for a trend term, whose uncertainty adds to the covariance.
A predictor is only data, so one compilation serves every design, kernel and trend.
"""

from typing import NamedTuple

import numpy as np

from .._numerics import compiled
from .kernels import correlation

# Points per block: the work arrays then stay in the processor's cache.
BLOCK = 128


class Predictor(NamedTuple):
    offset: np.ndarray  # (Q,); a point z has the coordinates (z - offset) * stretch
    stretch: np.ndarray  # (Q,)
    design: np.ndarray  # (Q, N), in those coordinates
    terms: np.ndarray  # (T, 2): the two coordinates that each trend term multiplies, -1 for none
    kind: np.ndarray  # (p,)
    inverse_length: np.ndarray  # (p, Q)
    variance: np.ndarray  # (p,)
    weights: np.ndarray  # (p, N + T)
    whiten: np.ndarray  # (p, N + T, N + T)


@compiled
def coordinates(predictor: Predictor, points: np.ndarray) -> np.ndarray:
    """Turn points (B, Q) into the predictor's coordinates (Q, B)."""
    z = np.empty((points.shape[1], points.shape[0]))
    for k in range(z.shape[0]):
        for b in range(z.shape[1]):
            z[k, b] = (points[b, k] - predictor.offset[k]) * predictor.stretch[k]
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
    n_runs, size = predictor.design.shape[1], z.shape[1]
    phi = np.empty((predictor.weights.shape[1], size))
    slope = np.empty((n_runs, size))
    kind, inverse_length = predictor.kind[j], predictor.inverse_length[j]
    correlation(kind, inverse_length, predictor.design, z, phi[:n_runs], slope)
    trend_terms(predictor.terms, z, phi[n_runs:])
    mean = np.zeros(size)
    for a in range(phi.shape[0]):
        weight = predictor.weights[j, a]
        for b in range(size):
            mean[b] += weight * phi[a, b]
    return mean, phi, slope


@compiled
def expand(
    predictor: Predictor, j: int, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`features`, with u in place of φ."""
    mean, phi, slope = features(predictor, j, z)
    return mean, np.dot(predictor.whiten[j], phi), slope


@compiled
def signed(predictor: Predictor, u: np.ndarray) -> np.ndarray:
    """s_a u_a."""
    out = np.empty_like(u)
    for a in range(u.shape[0]):
        sign = 1.0 if a < predictor.design.shape[1] else -1.0
        for b in range(u.shape[1]):
            out[a, b] = sign * u[a, b]
    return out


@compiled
def variance_of(predictor: Predictor, j: int, u: np.ndarray) -> np.ndarray:
    left = np.ones(u.shape[1])
    for a in range(u.shape[0]):
        sign = 1.0 if a < predictor.design.shape[1] else -1.0
        for b in range(u.shape[1]):
            left[b] -= sign * u[a, b] * u[a, b]
    for b in range(left.size):
        left[b] = predictor.variance[j] * max(left[b], 0.0)
    return left


@compiled
def covariance_of(
    predictor: Predictor,
    j: int,
    z_rows: np.ndarray,
    signed_rows: np.ndarray,
    z_columns: np.ndarray,
    u_columns: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (A, B) of two expanded sets of points, and the kernel's slopes."""
    explained = np.dot(signed_rows.T, u_columns)
    cov, slope = np.empty_like(explained), np.empty_like(explained)
    correlation(predictor.kind[j], predictor.inverse_length[j], z_rows, z_columns, cov, slope)
    variance = predictor.variance[j]
    for a in range(cov.shape[0]):
        for b in range(cov.shape[1]):
            cov[a, b] = variance * (cov[a, b] - explained[a, b])
    return cov, slope


@compiled
def _add_kernel_gradient(
    inverse_length: np.ndarray,
    others: np.ndarray,
    z: np.ndarray,
    slope: np.ndarray,
    cotangent: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Σ_a cotangent * slope * (z - others) / length² to `out`, overwriting `cotangent`."""
    total = np.zeros(z.shape[1])
    for a in range(slope.shape[0]):
        for b in range(total.size):
            cotangent[a, b] *= slope[a, b]
            total[b] += cotangent[a, b]
    moment = np.dot(others, cotangent[: slope.shape[0]])
    for k in range(z.shape[0]):
        weight = inverse_length[k] ** 2
        for b in range(total.size):
            out[k, b] += weight * (total[b] * z[k, b] - moment[k, b])


@compiled
def pull_back_features(
    predictor: Predictor, j: int, z: np.ndarray, slope: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """The gradient (Q, B), with respect to z, of Σ cotangent * φ(z); spoils `cotangent`."""
    out = np.zeros_like(z)
    _add_kernel_gradient(predictor.inverse_length[j], predictor.design, z, slope, cotangent, out)
    for t in range(predictor.terms.shape[0]):
        row = cotangent[slope.shape[0] + t]
        for side in range(2):
            k, other = predictor.terms[t, side], predictor.terms[t, 1 - side]
            if k >= 0:
                for b in range(z.shape[1]):
                    out[k, b] += row[b] * (z[other, b] if other >= 0 else 1.0)
    return out


@compiled
def mean_gradient(
    predictor: Predictor, j: int, z: np.ndarray, slope: np.ndarray, scratch: np.ndarray
) -> np.ndarray:
    """The gradient (Q, B) of the mean with respect to z; `scratch` has the shape of φ."""
    for a in range(scratch.shape[0]):
        weight = predictor.weights[j, a]
        for b in range(scratch.shape[1]):
            scratch[a, b] = weight
    return pull_back_features(predictor, j, z, slope, scratch)


@compiled
def pull_back_joint(
    predictor: Predictor,
    j: int,
    z: np.ndarray,
    signed_u: np.ndarray,
    slope: np.ndarray,
    pair_slope: np.ndarray,
    d_mean: np.ndarray,
    d_cov: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out`, (B, Q), the gradient of d_mean · mean + Σ d_cov * cov for output j."""
    size = z.shape[1]
    both = np.empty((size, size))
    for a in range(size):
        for b in range(size):
            both[a, b] = predictor.variance[j] * (d_cov[a, b] + d_cov[b, a])
    cotangent = np.dot(predictor.whiten[j].T, np.dot(signed_u, both))
    for a in range(cotangent.shape[0]):
        for b in range(size):
            cotangent[a, b] = predictor.weights[j, a] * d_mean[b] - cotangent[a, b]
    gradient = pull_back_features(predictor, j, z, slope, cotangent)
    _add_kernel_gradient(predictor.inverse_length[j], z, z, pair_slope, both, gradient)
    for b in range(size):
        for k in range(z.shape[0]):
            out[b, k] += gradient[k, b] * predictor.stretch[k]


@compiled
def moments(predictor: Predictor, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance, both (B, p), at points (B, Q)."""
    shape = (points.shape[0], predictor.variance.size)
    mean, variance = np.empty(shape), np.empty(shape)
    for start in range(0, shape[0], BLOCK):
        z = coordinates(predictor, points[start : start + BLOCK])
        for j in range(shape[1]):
            centre, u, _ = expand(predictor, j, z)
            spread = variance_of(predictor, j, u)
            for b in range(centre.size):
                mean[start + b, j], variance[start + b, j] = centre[b], spread[b]
    return mean, variance


@compiled
def linearise(
    predictor: Predictor, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`moments`, followed by their gradients, both (B, p, Q)."""
    size, width = points.shape
    p = predictor.variance.size
    mean, variance = np.empty((size, p)), np.empty((size, p))
    d_mean, d_variance = np.empty((size, p, width)), np.empty((size, p, width))
    for start in range(0, size, BLOCK):
        z = coordinates(predictor, points[start : start + BLOCK])
        for j in range(p):
            centre, u, slope = expand(predictor, j, z)
            spread = variance_of(predictor, j, u)
            cotangent = np.dot(predictor.whiten[j].T, signed(predictor, u))
            explained = pull_back_features(predictor, j, z, slope, cotangent)
            gradient = mean_gradient(predictor, j, z, slope, cotangent)
            factor = -2.0 * predictor.variance[j]
            for b in range(centre.size):
                mean[start + b, j], variance[start + b, j] = centre[b], spread[b]
                for k in range(width):
                    d_mean[start + b, j, k] = gradient[k, b] * predictor.stretch[k]
                    d_variance[start + b, j, k] = factor * explained[k, b] * predictor.stretch[k]
    return mean, variance, d_mean, d_variance


@compiled
def linearise_mean(predictor: Predictor, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean (B, p) and its gradient (B, p, Q): O(N) a point, where the variance is O(N²)."""
    size, width = points.shape
    p = predictor.variance.size
    mean, d_mean = np.empty((size, p)), np.empty((size, p, width))
    for start in range(0, size, BLOCK):
        z = coordinates(predictor, points[start : start + BLOCK])
        for j in range(p):
            centre, phi, slope = features(predictor, j, z)
            gradient = mean_gradient(predictor, j, z, slope, phi)
            for b in range(centre.size):
                mean[start + b, j] = centre[b]
                for k in range(width):
                    d_mean[start + b, j, k] = gradient[k, b] * predictor.stretch[k]
    return mean, d_mean


@compiled
def covariance(predictor: Predictor, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The covariance (p, A, B) between the points `rows`, (A, Q), and `columns`, (B, Q)."""
    z_rows, z_columns = coordinates(predictor, rows), coordinates(predictor, columns)
    out = np.empty((predictor.variance.size, rows.shape[0], columns.shape[0]))
    for j in range(out.shape[0]):
        left = signed(predictor, expand(predictor, j, z_rows)[1])
        right = expand(predictor, j, z_columns)[1]
        cov = covariance_of(predictor, j, z_rows, left, z_columns, right)[0]
        for a in range(cov.shape[0]):
            for b in range(cov.shape[1]):
                out[j, a, b] = cov[a, b]
    return out


@compiled
def pull_back(
    predictor: Predictor, points: np.ndarray, d_mean: np.ndarray, d_cov: np.ndarray
) -> np.ndarray:
    """The gradient (B, Q) of Σ d_mean * mean + Σ d_cov * cov; (p, B) and (p, B, B)."""
    z = coordinates(predictor, points)
    out = np.zeros(points.shape)
    for j in range(predictor.variance.size):
        _, u, slope = expand(predictor, j, z)
        signed_u = signed(predictor, u)
        pair_slope = covariance_of(predictor, j, z, signed_u, z, u)[1]
        pull_back_joint(predictor, j, z, signed_u, slope, pair_slope, d_mean[j], d_cov[j], out)
    return out
