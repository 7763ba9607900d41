"""The log-likelihood of all the inputs at once, with the derivatives that the moves need."""

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import LOG_2PI
from ...emulator.gradients import linearise_mean
from ...emulator.predictor import Predictor, covariance
from ...emulator.response import Emulated
from ...emulator.thinning import thinned
from ...trace.draws import evenly
from ..proposals.level_sets import information
from ..target import State, Target, as_candidates
from . import dense as joint

# The variance that a thinned emulator may add to the log-likelihood, and the points that fit it.
THINNING_MISMATCH, THINNING_POINTS = 0.3, 4000


def log_likelihood(target: Target, x: np.ndarray, log_noise: np.ndarray) -> float:
    if target.joint:
        return joint.log_likelihoods(*_joint_arguments(target, x, log_noise))[0]
    return target.site_log_likelihood(as_candidates(x), target.noise_variance(log_noise)).sum()


def coupling(target: Target, state: State) -> float:
    """What joint emulator error adds to the marginal log-likelihood."""
    value, marginal = joint.log_likelihoods(*_joint_arguments(target, state.x, state.log_noise))
    return value - marginal


def gradient(
    target: Target, x: np.ndarray, log_noise: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, and its gradients in each row's point (n, q + q2) and the log-noise."""
    if target.joint:
        return joint.gradient(*_joint_arguments(target, x, log_noise))[:3]
    terms = target.response.linearise(target.points_at(x))
    return _marginal_gradient(target.observed, target.noise_variance(log_noise), *terms)


def curvature(target: Target, state: State) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton information about each case's inputs (G, q, q), and each log-noise."""
    x, noise = as_candidates(state.x), target.noise_variance(state.log_noise)
    mean, variance, d_mean, _ = target.response.linearise(target.points(x))
    if target.joint:
        precision = joint.gradient(*_joint_arguments(target, state.x, state.log_noise))[3]
        variance = np.maximum(1 / np.where(precision > 0, precision, 1.0) - noise, 0)
    info = information(target.case, target.observed, noise, mean, variance, d_mean, x)[0]
    share = np.where(np.isnan(target.observed), 0, noise / (noise + variance))
    return info[:, 0], 2 * (share**2).sum(axis=0)


class FrozenError:
    """The likelihood with the emulator's error covariance fixed at its average over some states.

    Its gradient needs only the emulator's mean, and often only some of its runs, so it is a cheap
    force for Hamiltonian moves. `mismatch` is the variance, over those states, of the
    log-likelihood that it leaves out.
    """

    def __init__(self, target: Target, states: list[State]) -> None:
        assert isinstance(target.response, Emulated)
        self.target, self.predictor = target, target.response.predictor
        points = [target.points_at(state.x) for state in states]
        noise, seen = target.noise_variance(states[0].log_noise).T, ~np.isnan(target.observed.T)
        if target.joint:
            cov = np.mean([covariance(self.predictor, z, z) for z in points], axis=0)
            both = seen[:, :, None] & seen[:, None, :]
            self.precision = both * np.linalg.inv(both * cov + noise[:, None] * np.eye(len(cov.T)))
        else:
            variance = np.mean([target.response.moments(z)[1] for z in points], axis=0)
            self.precision = np.ascontiguousarray(seen / (variance.T + noise))[:, :, None]
        self.predictor = self._thinned(np.array(points))
        left_out = [
            log_likelihood(target, s.x, s.log_noise) - self(s.x, s.log_noise)[0] for s in states
        ]
        self.mismatch = float(np.var(left_out))

    def _thinned(self, points: np.ndarray) -> Predictor:
        (count, n, width), q = points.shape, self.target.q
        # The chains will stray further than these states.
        x = points[..., :q]
        points[..., :q] = np.clip(x + 0.3 * (x - x.mean(axis=(0, 1))), 0, 1)
        some = evenly(count * n, THINNING_POINTS)
        each = np.einsum("jii->ij", self.precision) if self.target.joint else self.precision.T[0]
        weight = each[some % n] * n / some.size / THINNING_MISMATCH
        return thinned(self.predictor, points.reshape(-1, width)[some], weight)

    def __call__(
        self, x: np.ndarray, log_noise: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        points = self.target.points_at(x)
        value, d_points = _frozen_gradient(
            self.predictor, points, self.target.observed, self.precision
        )
        return value, d_points, log_noise


@compiled
def _frozen_gradient(
    predictor: Predictor, points: np.ndarray, observed: np.ndarray, precision: np.ndarray
) -> tuple[float, np.ndarray]:
    """`precision` is (p, n, n), or (p, n, 1) for its diagonal."""
    mean, d_mean = linearise_mean(predictor, points)
    n, p = observed.shape
    value, d_points, gap = 0.0, np.zeros(points.shape), np.empty(n)
    for j in range(p):
        for i in range(n):
            gap[i] = 0.0 if np.isnan(observed[i, j]) else observed[i, j] - mean[i, j]
        for i in range(n):
            pull, first = 0.0, 0 if precision.shape[2] == n else i
            for h in range(precision.shape[2]):
                pull += precision[j, i, h] * gap[first + h]
            value -= 0.5 * pull * gap[i]
            for k in range(points.shape[1]):
                d_points[i, k] += pull * d_mean[i, j, k]
    return value, d_points


def _joint_arguments(
    target: Target, x: np.ndarray, log_noise: np.ndarray
) -> tuple[Predictor, np.ndarray, np.ndarray, np.ndarray]:
    assert isinstance(target.response, Emulated)
    points, noise = target.points_at(x), target.noise_variance(log_noise)
    return target.response.predictor, points, target.observed, noise


@compiled
def _marginal_gradient(
    observed: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    d_mean: np.ndarray,
    d_variance: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    n, p, width = d_mean.shape
    value, d_points, d_noise = 0.0, np.zeros((n, width)), np.zeros(p)
    for i in range(n):
        for j in range(p):
            if np.isnan(observed[i, j]):
                continue
            total, gap = variance[i, j] + noise[i, j], observed[i, j] - mean[i, j]
            pull = gap / total
            widen = 0.5 * (pull * pull - 1 / total)
            value -= 0.5 * (gap * pull + np.log(total) + LOG_2PI)
            d_noise[j] += 2 * noise[i, j] * widen
            for k in range(width):
                d_points[i, k] += pull * d_mean[i, j, k] + widen * d_variance[i, j, k]
    return value, d_points, d_noise
