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
        cov = np.cov(history.T)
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
    """m, then row by row each input's regression on the earlier ones and its log-precision/2."""
    q = m.size
    root = invert_lower(cholesky(C))
    theta, at = np.empty(2 * q if diagonal else q + q * (q + 1) // 2), q
    for k in range(q):
        theta[k] = m[k]
        for h in range(k if diagonal else 0, k + 1):
            theta[at] = root[k, h] / root[k, k] if h < k else np.log(root[k, k])
            at += 1
    return theta


@compiled
def unpack(theta: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray]:
    lower, m, C = invert_lower(root_of(theta, q)), np.empty(q), np.empty((q, q))
    for k in range(q):
        m[k] = theta[k]
        for h in range(k + 1):
            total = 0.0
            for s in range(h + 1):
                total += lower[k, s] * lower[h, s]
            C[k, h] = C[h, k] = total
    return m, C


def log_jacobian(C: np.ndarray, diagonal: bool) -> float:
    """Of C in theta, up to a constant."""
    powers = 2 if diagonal else 2 * np.arange(len(C), 0, -1)
    return float((powers * np.log(cholesky(C).diagonal())).sum())


@internal
def root_of(theta: np.ndarray, q: int) -> np.ndarray:
    """The lower triangular root, with C⁻¹ = root' root."""
    root, at = np.zeros((q, q)), q
    for k in range(q):
        earlier = k if theta.size > 2 * q else 0  # a diagonal C has no regressions
        root[k, k] = np.exp(theta[at + earlier])
        for h in range(earlier):
            root[k, h] = theta[at + h] * root[k, k]
        at += earlier + 1
    return root


@internal
def log_prior(theta: np.ndarray, root: np.ndarray, prior: NIW, n_cases: int) -> float:
    """With `pack`'s Jacobian, and the population's normaliser for `n_cases` inputs."""
    mu, a, scale, nu, diagonal = prior
    q, value = root.shape[0], 0.0
    for k in range(q):
        value += (nu + (1 if diagonal else 2 * (k + 1) - q) + n_cases) * np.log(root[k, k])
        for h in range(k + 1):
            for s in range(k + 1):
                spread = scale[h, s] + a * (theta[h] - mu[h]) * (theta[s] - mu[s])
                value -= 0.5 * root[k, h] * spread * root[k, s]
    return value
