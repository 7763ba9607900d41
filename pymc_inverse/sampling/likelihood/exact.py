"""The target's log-likelihood, with the derivatives that the moves need."""

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import LOG_2PI
from ...emulator.predictor import Predictor, covariance
from ..candidates import as_candidates
from ..target import State, Target
from . import dense


def log_likelihood(target: Target, x: np.ndarray, log_noise: np.ndarray) -> float:
    """A target with a basis must first be `given` its weights."""
    if target.dense:
        return dense.log_likelihoods(*_dense_arguments(target, x, log_noise))[0]
    value = target.site_log_likelihood(as_candidates(x), target.noise_variance(log_noise)).sum()
    leftover = target.sites.leftover
    return value if leftover is None else value + leftover.log_likelihood(log_noise).sum()


def coupling(target: Target, state: State) -> float:
    """What dense error adds to the marginal log-likelihood."""
    value, marginal = dense.log_likelihoods(*_dense_arguments(target, state.x, state.log_noise))
    return value - marginal


def gradient(
    target: Target, x: np.ndarray, values: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood up to a constant, and its gradients in the points and in `values`."""
    log_noise, weights = target.split_globals(values)
    if target.dense:
        value, d_points, d_noise = dense.gradient(*_dense_arguments(target, x, log_noise))
        return value, d_points, d_noise[: values.size]
    points, noise = target.points_at(x), target.noise_variance(log_noise)
    terms = target.given(weights).response.linearise(points)
    value, d_points, d_noise, pull = _marginal_gradient(target.observed, noise, *terms)
    d_globals = d_noise.reshape(target.n_outputs, -1).sum(axis=1)[: target.n_free_noise]
    if target.n_free_noise and (leftover := target.sites.leftover) is not None:
        value += leftover.log_likelihood(log_noise).sum()
        d_globals += leftover.gradient(log_noise)
    if target.rank:
        d_globals = np.append(d_globals, weights_gradient(target, points, pull))
    return value, d_points, d_globals


def weights_gradient(target: Target, points: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """From the gradient `pull`, (p, n), in the response's mean."""
    assert target.basis is not None
    return target.basis.pull_back(target.response, points, pull)


def dense_precision(target: Target, *states: State) -> np.ndarray:
    """Of each output's measurements, (p, n, n), from their mean covariance at these states."""
    points = [target.points_at(state.x) for state in states]
    cov = np.mean([covariance(target.predictor, z, z) for z in points], axis=0)
    noise, seen = target.noise_variance(states[0].log_noise).T, ~np.isnan(target.observed.T)
    both = seen[:, :, None] & seen[:, None, :]
    return both * np.linalg.inv(both * cov + noise[:, None] * np.eye(len(cov.T)))


def _dense_arguments(
    target: Target, x: np.ndarray, log_noise: np.ndarray
) -> tuple[Predictor, np.ndarray, np.ndarray, np.ndarray]:
    return target.predictor, target.points_at(x), target.observed, target.noise_variance(log_noise)


@compiled
def _marginal_gradient(
    observed: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    d_mean: np.ndarray,
    d_variance: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    n, p, width = d_mean.shape
    value, d_points, d_noise = 0.0, np.zeros((n, width)), np.zeros(p)
    pulls = np.zeros((p, n))
    for i in range(n):
        for j in range(p):
            if np.isnan(observed[i, j]):
                continue
            total, gap = variance[i, j] + noise[i, j], observed[i, j] - mean[i, j]
            pull = pulls[j, i] = gap / total
            widen = 0.5 * (pull * pull - 1 / total)
            value -= 0.5 * (gap * pull + np.log(total) + LOG_2PI)
            d_noise[j] += 2 * noise[i, j] * widen
            for k in range(width):
                d_points[i, k] += pull * d_mean[i, j, k] + widen * d_variance[i, j, k]
    return value, d_points, d_noise, pulls
