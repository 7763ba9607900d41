"""Gradients of the predictor with respect to the points, in the notation of `moments`."""

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import LANES, lesser, load, splat, store
from ..._compiled.lanes import total as lane_total
from ..._compiled.numerics import FULL, UPPER, add_product
from .moments import (
    Predictor,
    block_size,
    coordinates,
    covariance_of,
    expand,
    features,
    mean_of,
    signed,
    variance_of,
)
from .surface import add_pulls, copy_of, mean_and_gradient, trend_gradient


@internal
def _times(slope: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
    """Multiply the leading rows of `cotangent` by `slope`, in place, and return them."""
    for a in range(slope.shape[0]):
        for at in range(0, slope.shape[1], LANES):
            store(cotangent, (a, at), load(cotangent, (a, at)) * load(slope, (a, at)))
    return cotangent[: slope.shape[0]]


@internal
def pull_back_features(
    predictor: Predictor, j: int, z: np.ndarray, slope: np.ndarray, cotangent: np.ndarray
) -> np.ndarray:
    """The gradient (Q, B), with respect to z, of Σ cotangent * φ(z); spoils `cotangent`."""
    out = trend_gradient(predictor.terms, predictor.stretch.size, z, cotangent[slope.shape[0] :])
    add_pulls(predictor, j, predictor.design, z, _times(slope, cotangent), out)
    return out


@compiled
def linearise(
    predictor: Predictor, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`moments`, followed by their gradients, both (B, p, Q)."""
    (size, width), block = points.shape, block_size(predictor)
    p, stretch, weights = predictor.variance.size, predictor.stretch, predictor.weights
    bends, error = predictor.bend, predictor.error
    mean, variance = np.empty((size, p)), np.empty((size, p))
    d_mean, d_variance = np.empty((size, p, width)), np.empty((size, p, width))
    for start in range(0, size, block):
        z = coordinates(predictor, points[start : start + block])
        for j in range(p):
            centre, u, slope = expand(predictor, j, z)
            spread, last = variance_of(predictor, j, u), weights.shape[1]
            of_mean, of_spread = np.empty((last, u.shape[1])), np.zeros((last, u.shape[1]))
            factor, bend, origin = -2.0 * predictor.variance[j], bends[j, 0], bends[j, 1]
            add_product(predictor.whiten[j].T, signed(predictor, u), factor, UPPER, of_spread)
            share, feature, row = copy_of(predictor, j)
            for at in range(0, u.shape[1], LANES):
                rest = load(centre, (at,)) - origin - share * load(z, (row, at))
                gain, steep = load(u, (last, at)), 1.0 + bend * rest
                growth = 2.0 * bend * load(spread, (at,))
                for a in range(last):
                    store(of_mean, (a, at), weights[j, a] * steep + error[j, a] * gain)
                    own = gain * gain * load(of_spread, (a, at))
                    store(of_spread, (a, at), own + weights[j, a] * growth)
                store(of_mean, (feature, at), load(of_mean, (feature, at)) + share)
            widening = pull_back_features(predictor, j, z, slope, of_spread)
            gradient = pull_back_features(predictor, j, z, slope, of_mean)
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
            centre, gradient = mean_and_gradient(predictor, j, z)
            for b in range(lesser(block, size - start)):
                mean[start + b, j] = centre[b]
                for k in range(width):
                    d_mean[start + b, j, k] = gradient[k, b] * stretch[k]
    return mean, d_mean


@internal
def weighted_features(predictor: Predictor, points: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Σ_b pull[j, k, b] g φ at point b, (p, K, N + T): the gradient of Σ pull · mean in `error`."""
    size, block = points.shape[0], block_size(predictor)
    out = np.zeros((pull.shape[0], pull.shape[1], predictor.weights.shape[1]))
    for start in range(0, size, block):
        z = coordinates(predictor, points[start : start + block])
        gain, weight = np.empty(z.shape[1]), np.empty(z.shape[1])
        for j in range(out.shape[0]):
            phi = features(predictor, j, z)[0]
            mean_of(predictor, j, phi, gain)
            for k in range(out.shape[1]):
                for b in range(weight.size):
                    weight[b] = gain[b] * pull[j, k, start + b] if start + b < size else 0.0
                for a in range(out.shape[2]):
                    products = splat(0.0)
                    for at in range(0, weight.size, LANES):
                        products += load(phi, (a, at)) * load(weight, (at,))
                    out[j, k, a] += lane_total(products)
    return out


@compiled
def pull_back(
    predictor: Predictor, points: np.ndarray, d_mean: np.ndarray, d_cov: np.ndarray
) -> np.ndarray:
    """The gradient (B, Q) of Σ d_mean * mean + Σ d_cov * cov; (p, B) and (p, B, B)."""
    z = coordinates(predictor, points)
    out, size, last = np.zeros(points.shape), points.shape[0], predictor.weights.shape[1]
    for j in range(predictor.variance.size):
        mean, u, slope = expand(predictor, j, z)
        signed_u, gain = signed(predictor, u), u[last]
        bend, origin = predictor.bend[j, 0], predictor.bend[j, 1]
        cov, pair_slope = covariance_of(predictor, j, size, z, signed_u, z, u)
        # The gradients in the latent mean, in error · φ, and in k - Σ s u u' between each pair.
        on_latent, on_error = np.zeros(z.shape[1]), np.zeros(z.shape[1])
        on_pairs = np.zeros(pair_slope.shape)
        share, feature, row = copy_of(predictor, j)
        for a in range(size):
            on_latent[a] = (1.0 + bend * (mean[a] - origin - share * z[row, a])) * d_mean[j, a]
            on_error[a] = gain[a] * d_mean[j, a]
            for b in range(size):
                both = d_cov[j, a, b] + d_cov[j, b, a]
                on_latent[a] += bend * both * cov[a, b]
                on_pairs[a, b] = predictor.variance[j] * gain[a] * gain[b] * both

        on_u, on_features = np.zeros((last, z.shape[1])), np.empty((last, z.shape[1]))
        add_product(signed_u, on_pairs, -1.0, FULL, on_u)
        for a in range(last):
            for at in range(0, z.shape[1], LANES):
                pull = predictor.weights[j, a] * load(on_latent, (at,))
                store(on_features, (a, at), pull + predictor.error[j, a] * load(on_error, (at,)))
        for a in range(size):
            on_features[feature, a] += share * d_mean[j, a]
        add_product(predictor.whiten[j].T, on_u, 1.0, UPPER, on_features)
        gradient = pull_back_features(predictor, j, z, slope, on_features)
        add_pulls(predictor, j, z, z, _times(pair_slope, on_pairs), gradient)
        for b in range(size):
            for k in range(out.shape[1]):
                out[b, k] += gradient[k, b] * predictor.stretch[k]
    return out
