"""The likelihood with joint emulator error: per output, y ~ N(mean, kriging covariance + noise)."""

import numpy as np

from .._numerics import LOG_2PI, compiled, precision_of
from ..emulator.kernels import correlate
from ..emulator.predictor import (
    Predictor,
    coordinates,
    covariance_of,
    expand,
    pull_back_joint,
    signed,
)


@compiled
def _solve(
    cov: np.ndarray, mean: np.ndarray, observed: np.ndarray, noise: np.ndarray, j: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The precision, the residual, their product and the log-density. Unmeasured rows get zeros."""
    n = mean.size
    residual, measured = np.zeros(n), 0
    for i in range(n):
        if np.isnan(observed[i, j]):
            for h in range(n):
                cov[i, h] = cov[h, i] = 0.0
            cov[i, i] = 1.0
        else:
            cov[i, i] += noise[i, j]
            residual[i] = observed[i, j] - mean[i]
            measured += 1
    precision, log_det = precision_of(cov)
    alpha, misfit = np.zeros(n), 0.0
    for i in range(n):
        if np.isnan(observed[i, j]):
            precision[i, i] = 0.0
        total = 0.0
        for h in range(n):
            total += precision[i, h] * residual[h]
        alpha[i] = total
        misfit += total * residual[i]
    return precision, residual, alpha, -0.5 * (misfit + log_det + measured * LOG_2PI)


@compiled
def log_likelihood(
    predictor: Predictor, points: np.ndarray, observed: np.ndarray, noise: np.ndarray, slopes: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The log-likelihood; with `slopes`, its gradients in the points (n, Q) and in each output's
    log-noise (p,); and the precision (n, p) of each measurement given all others."""
    n, p = observed.shape
    z = coordinates(predictor, points)
    value, d_points, d_noise = 0.0, np.zeros(points.shape), np.zeros(p)
    conditional = np.empty((n, p))
    for j in range(p):
        mean, u, slope = expand(predictor, j, z)
        signed_u = signed(predictor, u)
        cov, pair_slope = covariance_of(predictor, j, z, signed_u, z, u)
        precision, _, alpha, term = _solve(cov, mean, observed, noise, j)
        value += term
        for i in range(n):
            conditional[i, j] = precision[i, i]
        if slopes:
            for i in range(n):
                for h in range(n):
                    cov[i, h] = 0.5 * (alpha[i] * alpha[h] - precision[i, h])
                d_noise[j] += 2 * noise[i, j] * cov[i, i]
            pull_back_joint(predictor, j, z, signed_u, slope, pair_slope, alpha, cov, d_points)
    return value, d_points, d_noise, conditional


@compiled
def _rank_one(matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    for i in range(vector.size):
        weight = factor * vector[i]
        for h in range(vector.size):
            matrix[i, h] += weight * vector[h]


@compiled
def _remove(precision: np.ndarray, i: int) -> None:
    if precision[i, i] != 0.0:
        _rank_one(precision, precision[i].copy(), -1.0 / precision[i, i])
        for h in range(precision.shape[0]):
            precision[i, h] = precision[h, i] = 0.0


@compiled
def _add_conditional(
    predictor: Predictor,
    j: int,
    z: np.ndarray,
    u: np.ndarray,
    cross: np.ndarray,
    gain: np.ndarray,
    gap: np.ndarray,
    noise: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` the log-density of one case's residuals `gap` given the other cases.

    Columns run over the case's rows, then its K candidates. `factors`, (rows, rows, K), receives
    the LDL' factors of each candidate's conditional covariance. A NaN gap is not measured.
    """
    size, n_runs = out.size, predictor.design.shape[1]
    entry, scratch = np.empty(size), np.empty(size)
    for a in range(factors.shape[0]):
        if np.isnan(gap[a * size]):
            continue
        for b in range(a + 1):
            if np.isnan(gap[b * size]):
                continue
            left, right = slice(a * size, (a + 1) * size), slice(b * size, (b + 1) * size)
            entry[:] = 0.0
            for k in range(z.shape[0]):
                step = z[k, a * size] - z[k, b * size]
                for c in range(size):
                    entry[c] += (step * predictor.inverse_length[j, k]) ** 2
            correlate(predictor.kind[j], entry, scratch)
            for s in range(u.shape[0]):
                sign, first, second = 1.0 if s < n_runs else -1.0, u[s, left], u[s, right]
                for c in range(size):
                    entry[c] -= sign * first[c] * second[c]
            for c in range(size):
                entry[c] *= predictor.variance[j]
            for i in range(cross.shape[0]):
                first, second = cross[i, left], gain[i, right]
                for c in range(size):
                    entry[c] -= first[c] * second[c]
            for s in range(b):
                for c in range(size):
                    entry[c] -= factors[a, s, c] * factors[b, s, c] * factors[s, s, c]
            for c in range(size):
                if b < a:
                    factors[a, b, c] = entry[c] / factors[b, b, c]
                    gap[a * size + c] -= factors[a, b, c] * gap[b * size + c]
                else:
                    factors[a, a, c] = total = max(entry[c], 0.0) + noise[a, j]
                    out[c] -= 0.5 * (gap[a * size + c] ** 2 / total + np.log(total))


@compiled
def choose(log_weight: np.ndarray, first: float, second: float) -> int:
    """Move from candidate 0 to one of the others by Metropolised Gibbs, given two uniforms.

    With a single other candidate this is the Metropolis-Hastings rule.
    """
    top = -np.inf
    for value in log_weight:
        top = max(top, value)
    weight, others = np.empty(log_weight.size), 0.0
    for c in range(weight.size):
        weight[c] = np.exp(log_weight[c] - top)
        others += weight[c] if c else 0.0
    left = first * others
    for c in range(1, weight.size):
        left -= weight[c]
        if left < 0:
            return c if second * (others - weight[c] + weight[0]) < others else 0
    return 0


@compiled
def sweep(
    predictor: Predictor,
    points: np.ndarray,
    first_row: np.ndarray,
    observed: np.ndarray,
    noise: np.ndarray,
    log_weight: np.ndarray,
    order: np.ndarray,
    uniform: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Update the cases in turn, keeping each output's precision matrix current by rank one.

    `points`, (n K, Q), holds each row's K candidates, the current one first. `log_weight`, (G, K),
    comes with the population and proposal terms and leaves with the likelihood added. Returns the
    chosen candidates and the log-likelihood before the sweep.
    """
    (n, p), size = observed.shape, log_weight.shape[1]
    n_features = predictor.weights.shape[1]
    z_now = coordinates(predictor, points[::size].copy())
    signed_now, precisions = np.empty((p, n_features, n)), np.empty((p, n, n))
    residuals, value = np.empty((p, n)), 0.0
    for j in range(p):
        mean, u, _ = expand(predictor, j, z_now)
        signed_u = signed(predictor, u)
        cov = covariance_of(predictor, j, z_now, signed_u, z_now, u)[0]
        precision, residual, _, term = _solve(cov, mean, observed, noise, j)
        value += term
        for i in range(n):
            residuals[j, i] = residual[i]
            for h in range(n):
                precisions[j, i, h] = precision[i, h]
            for s in range(n_features):
                signed_now[j, s, i] = signed_u[s, i]

    chosen = np.zeros(order.size, np.int64)
    for g in order:
        top, end = first_row[g], first_row[g + 1]
        z = coordinates(predictor, points[top * size : end * size])
        factors = np.zeros((p, end - top, end - top, size))
        kept = []
        for j in range(p):
            for i in range(top, end):
                _remove(precisions[j], i)
            mean, u, _ = expand(predictor, j, z)
            cross = covariance_of(predictor, j, z_now, signed_now[j], z, u)[0]
            gain = np.dot(precisions[j], cross)
            gap = np.empty(mean.size)
            for a in range(end - top):
                for c in range(size):
                    gap[a * size + c] = observed[top + a, j] - mean[a * size + c]
            for i in range(n):
                weight = residuals[j, i]
                for b in range(gap.size):
                    gap[b] -= weight * gain[i, b]
            _add_conditional(
                predictor, j, z, u, cross, gain, gap, noise[top:end], factors[j], log_weight[g]
            )
            kept.append((mean, u, gain))

        chosen[g] = c = choose(log_weight[g], uniform[g, 0], uniform[g, 1])
        directions = np.zeros((end - top, n))
        for j in range(p):
            mean, u, gain = kept[j]
            for a in range(end - top):
                i, column = top + a, a * size + c
                for k in range(z.shape[0]):
                    z_now[k, i] = z[k, column]
                for s in range(n_features):
                    signed_now[j, s, i] = u[s, column] * (
                        1 if s < predictor.design.shape[1] else -1
                    )
                if np.isnan(observed[i, j]):
                    continue
                residuals[j, i] = observed[i, j] - mean[column]
                for h in range(n):
                    directions[a, h] = gain[h, column] - (h == i)
                    for b in range(a):
                        directions[a, h] -= factors[j, a, b, c] * directions[b, h]
                _rank_one(precisions[j], directions[a], 1.0 / factors[j, a, a, c])
    return chosen, value
