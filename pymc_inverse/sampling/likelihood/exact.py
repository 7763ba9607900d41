"""The target's log-likelihood, with the derivatives that the moves need."""

from typing import Any

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import LOG_2PI
from ...emulator.predictor import Predictor, covariance
from ..candidates import as_candidates
from ..target import State, Target
from . import dense, laws


def log_likelihood(target: Target, x: np.ndarray, log_noise: np.ndarray) -> float:
    """The target must have been `given` its globals."""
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
    state, population = target.state_of(x, None, None, values), np.zeros(target.shifted.size)
    if target.dense:
        value, d_points, d_noise = dense.gradient(*_dense_arguments(target, x, state.log_noise))
        return value, d_points, np.append(d_noise[: target.n_free_noise], population)
    given, noise = target.given(state), target.noise_variance(state.log_noise)
    terms = given.response.linearise(points := given.points_at(x))
    if target.law is None:
        value, d_points, d_noise, pull = _marginal_gradient(given.observed, noise, *terms)
        d_relative = d_noise
    else:
        value, d_points, d_noise, d_relative, pull = _law_gradient(given, noise, *terms)
    if not values.size:
        return value, d_points, values
    d_noise, d_relative = (
        v.reshape(target.n_outputs, -1).sum(axis=1) for v in (d_noise, d_relative)
    )
    if target.n_free_noise and (leftover := target.sites.leftover) is not None:
        value += leftover.log_likelihood(state.log_noise).sum()
        d_noise += leftover.gradient(state.log_noise)
    parts = [d_noise[: target.n_free_noise], d_relative[: state.log_relative.size]]
    if target.n_shared:
        on_shared = d_points[:, target.q : target.q + target.n_shared].sum(axis=0)
        parts.append(on_shared * target.problem.shared.from_normal(state.shared)[1])
    if target.rank:
        parts.append(weights_gradient(target, points, pull))
    return value, d_points, np.concatenate([*parts, population])


def weights_gradient(target: Target, points: np.ndarray, pull: Any) -> np.ndarray:
    """From the gradient `pull`, (p, n), in the response's mean.

    Relative noise does not follow the discrepancy, which then has its own, in a pair before that.
    """
    (direct, pull), size, parts = (
        pull if type(pull) is tuple else (pull, pull),
        target.n_outputs,
        [],
    )
    if target.n_functions:
        by_output = direct.reshape(size, -1, len(points))
        parts.append(np.einsum("jpn,njpr->jr", by_output, target.sites.discrepancy))
    if target.basis is not None:
        parts.append(target.basis.pull_back(target.response, points, pull).reshape(size, -1))
    return np.hstack(parts).ravel()


def _law_gradient(
    target: Target,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    d_mean: np.ndarray,
    d_variance: np.ndarray,
) -> tuple[Any, ...]:
    """As `_marginal_gradient`, with that in the log-relative noise before the last."""
    assert target.law is not None and target.sites.side is not None
    total, share = (
        target.total_variance(mean, variance, noise),
        target.by_entry(target.relative) ** 2,
    )
    given = target.observed - mean, total, target.sites.side, target.law.df
    direct, widen = laws.slopes(*given)
    pull = direct + 2 * widen * share * mean
    d_points = (pull[:, None] @ d_mean + widen[:, None] @ d_variance)[:, 0]
    d_noises = (2 * (widen * part).sum(axis=0) for part in (noise, share * mean**2))
    return laws.log_density(*given).sum(), d_points, *d_noises, (direct.T.copy(), pull.T.copy())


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
