"""The likelihood with joint emulator error: per output, y ~ N(mean, kriging covariance + noise)."""

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import LANES, greater, load, splat, store, total
from ..._compiled.numerics import LOG_2PI, UPPER, add_product, padded
from ...emulator.gradients import pull_back_joint
from ...emulator.predictor import Predictor, coordinates, covariance_of, expand, signed


@internal
def factorise(
    cov: np.ndarray, mean: np.ndarray, observed: np.ndarray, noise: np.ndarray, j: int
) -> tuple[np.ndarray, float, float]:
    """Overwrite `cov` with the upper Cholesky factor of cov + noise.

    Returns the residuals, their log-density, and its value if they were independent. An unmeasured
    row gets a residual of 0 and a row of the identity.
    """
    n, width = cov.shape
    residual, value, independent = np.zeros(width), 0.0, 0.0
    for i in range(n):
        if np.isnan(observed[i, j]):
            for h in range(n):
                cov[i, h] = cov[h, i] = 0.0
            cov[i, i] = 1.0
        else:
            cov[i, i] = greater(cov[i, i], 0.0) + noise[i, j]
            residual[i] = observed[i, j] - mean[i]
            value -= 0.5 * LOG_2PI
            independent -= 0.5 * (LOG_2PI + residual[i] ** 2 / cov[i, i] + np.log(cov[i, i]))
    left = np.empty(width)
    for at in range(0, width, LANES):
        store(left, (at,), load(residual, (at,)))
    for i in range(n):
        first = i - i % LANES
        for at in range(first, width, LANES):
            even, odd = load(cov, (i, at)), splat(0.0)
            for k in range(0, i - 1, 2):
                even -= cov[k, i] * load(cov, (k, at))
                odd -= cov[k + 1, i] * load(cov, (k + 1, at))
            if i % 2:
                odd -= cov[i - 1, i] * load(cov, (i - 1, at))
            store(cov, (i, at), even + odd)
        scale = 1 / np.sqrt(cov[i, i])
        white = left[i] * scale
        value += np.log(scale) - 0.5 * white * white
        for h in range(first, i):
            cov[i, h] = 0.0
        for at in range(first, width, LANES):
            row = scale * load(cov, (i, at))
            store(cov, (i, at), row)
            store(left, (at,), load(left, (at,)) - white * row)
    return residual, value, independent


@internal
def invert(factor: np.ndarray, observed: np.ndarray, j: int, precision: np.ndarray) -> None:
    """Fill the zeros `precision` from `factorise`'s factor; unmeasured rows stay 0."""
    n = factor.shape[0]
    root = np.zeros(factor.shape)
    for i in range(n):
        if np.isnan(observed[i, j]):
            continue
        root[i, i], scale = 1.0, 1 / factor[i, i]
        for at in range(0, i + 1, LANES):
            row = load(root, (i, at))
            for k in range(at, i):
                row -= factor[k, i] * load(root, (k, at))
            store(root, (i, at), scale * row)
    add_product(root.T, root, 1.0, UPPER, precision)


@compiled
def log_likelihoods(
    predictor: Predictor, points: np.ndarray, observed: np.ndarray, noise: np.ndarray
) -> tuple[float, float]:
    """With joint error, and with marginal error."""
    z, value, independent = coordinates(predictor, points), 0.0, 0.0
    for j in range(observed.shape[1]):
        mean, u, _ = expand(predictor, j, z)
        cov = covariance_of(predictor, j, observed.shape[0], z, signed(predictor, u), z, u)[0]
        terms = factorise(cov, mean, observed, noise, j)
        value, independent = value + terms[1], independent + terms[2]
    return value, independent


@compiled
def gradient(
    predictor: Predictor, points: np.ndarray, observed: np.ndarray, noise: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, and its gradients in the points (n, Q) and each log-noise (p,)."""
    n, p = observed.shape
    z = coordinates(predictor, points)
    value, d_points, d_noise = 0.0, np.zeros(points.shape), np.zeros(p)
    alpha, d_log_gain = np.zeros(padded(n)), np.empty(n)
    for j in range(p):
        mean, u, slope = expand(predictor, j, z)
        signed_u = signed(predictor, u)
        cov, pair_slope = covariance_of(predictor, j, n, z, signed_u, z, u)
        residual, term, _ = factorise(cov, mean, observed, noise, j)
        value += term
        precision = np.zeros(cov.shape)
        invert(cov, observed, j, precision)
        for i in range(n):
            pull = splat(0.0)
            for at in range(0, n, LANES):
                pull += load(precision, (i, at)) * load(residual, (at,))
            alpha[i] = total(pull)
        for i in range(n):
            for at in range(0, n, LANES):
                d_cov = alpha[i] * load(alpha, (at,)) - load(precision, (i, at))
                store(cov, (i, at), 0.5 * d_cov)
            own = 2 * noise[i, j] * cov[i, i]
            d_noise[j] += own
            # Scaling a row's whole covariance has a closed form; the noise's part is taken out.
            d_log_gain[i] = 0.0 if np.isnan(observed[i, j]) else alpha[i] * residual[i] - 1 - own
        pull_back_joint(
            predictor, j, z, signed_u, slope, pair_slope, alpha, cov, d_log_gain, d_points
        )
    return value, d_points, d_noise
