"""Metropolis-Hastings proposals for (m, C), as one unconstrained vector theta."""

from typing import NamedTuple

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.numerics import cholesky, invert_lower
from ..._compiled.stream import normals, uniforms
from ..target.conjugate import NIW

WALK_SHARE, WALK_STEP = 0.3, 1.5
DF = 8  # of the independent proposal; even, so that its chi-square is a product of uniforms


class Proposal(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray  # lower triangular

    @classmethod
    def of(cls, history: np.ndarray) -> "Proposal":
        """Fitted to draws of theta."""
        size, dim = history.shape
        cov = np.atleast_2d(np.cov(history.T))
        # Short histories overfit the correlations and underestimate the spread.
        shrink = dim / (dim + size)
        cov = (1 - shrink) * cov + np.diag(shrink * np.diag(cov) + 1e-14)
        return cls(history.mean(axis=0), (1.05 + 2 / np.sqrt(size)) * np.linalg.cholesky(cov))


@internal
def next_trial(
    proposal: Proposal, theta: np.ndarray, stream: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """A trial, the rise in log-density that accepts it, and whether it was a random walk.

    The random choice between a walk and an independent Student draw keeps a run of them reversible.
    """
    centre, factor = proposal
    dim = theta.size
    step = WALK_STEP / np.sqrt(dim)
    uniform, normal = uniforms(stream, 2 + DF // 2), normals(stream, dim)
    walk, product = uniform[0] < WALK_SHARE, 1.0
    for k in range(DF // 2):
        product *= uniform[2 + k]
    radius = np.sqrt(-0.5 * DF / np.log(product))
    z, trial, before, after = np.empty(dim), np.empty(dim), 0.0, 0.0
    for k in range(dim):
        gap = theta[k] - centre[k]
        for h in range(k):
            gap -= factor[k, h] * z[h]
        z[k] = gap / factor[k, k]
        normal[k] = z[k] + step * normal[k] if walk else radius * normal[k]
        before += z[k] * z[k]
        after += normal[k] * normal[k]
        value = centre[k]
        for h in range(k + 1):
            value += factor[k, h] * normal[h]
        trial[k] = value
    correction = 0.0 if walk else 0.5 * (DF + dim) * np.log((DF + after) / (DF + before))
    return trial, np.log(uniform[1]) - correction, walk


@compiled
def pack(m: np.ndarray, C: np.ndarray, diagonal: bool) -> np.ndarray:
    """m, each log sd, and Fisher's z of each partial correlation given the earlier inputs.

    Their posterior stays close to normal both along a thin ridge and as an sd nears zero.
    """
    q, lower = m.size, cholesky(C)
    theta, at = np.empty(2 * q if diagonal else q + q * (q + 1) // 2), 2 * q
    for k in range(q):
        theta[k], theta[q + k] = m[k], np.log(C[k, k]) / 2
        for h in range(0 if diagonal else k):
            later = 0.0
            for s in range(h + 1, k + 1):
                later += lower[k, s] ** 2
            theta[at] = np.arcsinh(lower[k, h] / np.sqrt(later))
            at += 1
    return theta


@compiled
def unpack(theta: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray]:
    lower, m, C = _factor_of(theta, q), np.empty(q), np.empty((q, q))
    for k in range(q):
        m[k] = theta[k]
        for h in range(k + 1):
            total = 0.0
            for s in range(h + 1):
                total += lower[k, s] * lower[h, s]
            C[k, h] = C[h, k] = total
    return m, C


@internal
def _factor_of(theta: np.ndarray, q: int) -> np.ndarray:
    """Cholesky's, of C."""
    lower, at = np.zeros((q, q)), 2 * q
    for k in range(q):
        left = np.exp(theta[q + k])
        for h in range(k if theta.size > 2 * q else 0):  # a diagonal C has no correlations
            lower[k, h] = left * np.tanh(theta[at])
            left /= np.cosh(theta[at])
            at += 1
        lower[k, k] = left
    return lower


@internal
def root_of(theta: np.ndarray, q: int) -> np.ndarray:
    """The lower triangular root, with C⁻¹ = root' root."""
    return invert_lower(_factor_of(theta, q))


@compiled
def log_jacobian(theta: np.ndarray, q: int) -> float:
    """Of C in theta, up to a constant (Lewandowski, Kurowicka and Joe, 2009)."""
    correlated, value, at = theta.size > 2 * q, 0.0, 2 * q
    for k in range(q):
        value += (q + 1 if correlated else 2) * theta[q + k]
        for h in range(k if correlated else 0):
            value -= (q - h) * np.log(np.cosh(theta[at]))
            at += 1
    return value


@internal
def log_prior(theta: np.ndarray, root: np.ndarray, prior: NIW, n_cases: int) -> float:
    """Of theta, with the population's normaliser for `n_cases` inputs."""
    mu, a, scale, nu, diagonal = prior
    q = root.shape[0]
    value = log_jacobian(theta, q)
    for k in range(q):
        value += (nu + (1 if diagonal else q) + 2 + n_cases) * np.log(root[k, k])
        for h in range(k + 1):
            for s in range(k + 1):
                spread = scale[h, s] + a * (theta[h] - mu[h]) * (theta[s] - mu[s])
                value -= 0.5 * root[k, h] * spread * root[k, s]
    return value
