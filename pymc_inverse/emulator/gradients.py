"""Gradients of the predictor with respect to the points, in the notation of `predictor`."""

import numpy as np

from .._compiled import compiled, internal
from .._compiled.lanes import LANES, lesser, load, splat, store
from .._compiled.lanes import total as lane_total
from .._compiled.numerics import FULL, UPPER, add_product
from .kernels import distances, kernel
from .predictor import (
    Predictor,
    block_size,
    coordinates,
    covariance_of,
    expand,
    features,
    signed,
    trend_terms,
    variance_of,
)


@internal
def _add_pulls(
    inverse_length: np.ndarray, others: np.ndarray, z: np.ndarray, pull: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ_a pull_a (z - others_a) / length² to `out`."""
    moment = np.empty(z.shape)
    for at in range(0, z.shape[1], LANES):
        total = splat(0.0)
        for a in range(pull.shape[0]):
            total += load(pull, (a, at))
        for k in range(z.shape[0]):
            store(moment, (k, at), total * load(z, (k, at)))
    add_product(others, pull, -1.0, FULL, moment)
    for k in range(z.shape[0]):
        for at in range(0, z.shape[1], LANES):
            store(out, (k, at), load(out, (k, at)) + inverse_length[k] ** 2 * load(moment, (k, at)))


@internal
def _times(slope: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """Multiply the leading rows of `cotangent` by `slope`, in place, and return them."""
    for a in range(slope.shape[0]):
        for at in range(0, slope.shape[1], LANES):
            store(cotangent, (a, at), load(cotangent, (a, at)) * load(slope, (a, at)))
    return cotangent[: slope.shape[0]]


@internal
def _trend_gradient(terms: np.ndarray, z: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    out = np.zeros(z.shape)
    for t in range(terms.shape[0]):
        for side in range(2):
            k, other = terms[t, side], terms[t, 1 - side]
            for at in range(0, z.shape[1] if k >= 0 else 0, LANES):
                factor = load(z, (other, at)) if other >= 0 else splat(1.0)
                store(out, (k, at), load(out, (k, at)) + factor * load(cotangent, (t, at)))
    return out


@internal
def pull_back_features(
    predictor: Predictor, j: int, z: np.ndarray, slope: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """The gradient (Q, B), with respect to z, of Σ cotangent * φ(z); spoils `cotangent`."""
    out = _trend_gradient(predictor.terms, z, cotangent[slope.shape[0] :])
    _add_pulls(predictor.inverse_length[j], predictor.design, z, _times(slope, cotangent), out)
    return out


@internal
def _mean_and_gradient(
    predictor: Predictor, j: int, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(B,) and (Q, B), through a single work array: Hamiltonian moves spend their time here."""
    design, weights, kind = predictor.design, predictor.weights, predictor.kind[j]
    n_runs, mean = design.shape[1], np.empty(z.shape[1])
    work = np.empty((weights.shape[1], z.shape[1]))
    distances(predictor.inverse_length[j], design, z, n_runs, work)
    trend_terms(predictor.terms, z, work[n_runs:])
    for at in range(0, z.shape[1], LANES):
        centre = splat(0.0)
        for a in range(n_runs):
            value, slope = kernel(kind, load(work, (a, at)))
            centre += weights[j, a] * value
            store(work, (a, at), weights[j, a] * slope)
        for a in range(n_runs, work.shape[0]):
            centre += weights[j, a] * load(work, (a, at))
            store(work, (a, at), splat(weights[j, a]))
        store(mean, (at,), centre)
    gradient = _trend_gradient(predictor.terms, z, work[n_runs:])
    _add_pulls(predictor.inverse_length[j], design, z, work[:n_runs], gradient)
    return mean, gradient


@internal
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
    """Add to `out`, (n, Q), the gradient of d_mean · mean + Σ d_cov * cov for output j."""
    size = out.shape[0]
    both, pull = np.zeros(pair_slope.shape), np.zeros(z.shape[1])
    variance, weights = predictor.variance[j], predictor.weights
    for a in range(size):
        pull[a] = d_mean[a]
        for b in range(size):
            both[a, b] = variance * (d_cov[a, b] + d_cov[b, a])
    d_u, cotangent = np.zeros(signed_u.shape), np.empty(signed_u.shape)
    add_product(signed_u, both, -1.0, FULL, d_u)
    for a in range(cotangent.shape[0]):
        for at in range(0, pull.size, LANES):
            store(cotangent, (a, at), weights[j, a] * load(pull, (at,)))
    add_product(predictor.whiten[j].T, d_u, 1.0, UPPER, cotangent)
    gradient = pull_back_features(predictor, j, z, slope, cotangent)
    _add_pulls(predictor.inverse_length[j], z, z, _times(pair_slope, both), gradient)
    for b in range(size):
        for k in range(z.shape[0]):
            out[b, k] += gradient[k, b] * predictor.stretch[k]


@compiled
def linearise(
    predictor: Predictor, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`moments`, followed by their gradients, both (B, p, Q)."""
    (size, width), block = points.shape, block_size(predictor)
    p, stretch, weights = predictor.variance.size, predictor.stretch, predictor.weights
    mean, variance = np.empty((size, p)), np.empty((size, p))
    d_mean, d_variance = np.empty((size, p, width)), np.empty((size, p, width))
    for start in range(0, size, block):
        z = coordinates(predictor, points[start : start + block])
        for j in range(p):
            centre, u, slope = expand(predictor, j, z)
            spread, cotangent = variance_of(predictor, j, u), np.zeros(u.shape)
            factor = -2.0 * predictor.variance[j]
            add_product(predictor.whiten[j].T, signed(predictor, u), factor, UPPER, cotangent)
            widening = pull_back_features(predictor, j, z, slope, cotangent)
            for a in range(u.shape[0]):
                for at in range(0, u.shape[1], LANES):
                    store(cotangent, (a, at), splat(weights[j, a]))
            gradient = pull_back_features(predictor, j, z, slope, cotangent)
            for b in range(lesser(block, size - start)):
                mean[start + b, j], variance[start + b, j] = centre[b], spread[b]
                for k in range(width):
                    d_mean[start + b, j, k] = gradient[k, b] * stretch[k]
                    d_variance[start + b, j, k] = widening[k, b] * stretch[k]
    return mean, variance, d_mean, d_variance


@compiled
def linearise_mean(predictor: Predictor, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean (B, p) and its gradient (B, p, Q): O(N) a point, where the variance is O(N²)."""
    (size, width), block = points.shape, block_size(predictor)
    p, stretch = predictor.variance.size, predictor.stretch
    mean, d_mean = np.empty((size, p)), np.empty((size, p, width))
    for start in range(0, size, block):
        z = coordinates(predictor, points[start : start + block])
        for j in range(p):
            centre, gradient = _mean_and_gradient(predictor, j, z)
            for b in range(lesser(block, size - start)):
                mean[start + b, j] = centre[b]
                for k in range(width):
                    d_mean[start + b, j, k] = gradient[k, b] * stretch[k]
    return mean, d_mean


@compiled
def weighted_features(predictor: Predictor, points: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Σ_b pull[j, b] φ(point b), (p, N + T): the gradient of Σ pull * mean in the weights."""
    size, block = points.shape[0], block_size(predictor)
    out = np.zeros(predictor.weights.shape)
    for start in range(0, size, block):
        z = coordinates(predictor, points[start : start + block])
        own = np.empty(z.shape[1])
        for j in range(out.shape[0]):
            for b in range(own.size):
                own[b] = pull[j, start + b] if start + b < size else 0.0
            phi = features(predictor, j, z)[1]
            for a in range(out.shape[1]):
                products = splat(0.0)
                for at in range(0, own.size, LANES):
                    products += load(phi, (a, at)) * load(own, (at,))
                out[j, a] += lane_total(products)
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
        pair_slope = covariance_of(predictor, j, points.shape[0], z, signed_u, z, u)[1]
        pull_back_joint(predictor, j, z, signed_u, slope, pair_slope, d_mean[j], d_cov[j], out)
    return out
