"""The normal-inverse-Wishart law of (m, C), and its exact update given the inputs."""

from typing import NamedTuple

import numpy as np

from .._compiled import compiled, internal
from .._compiled.numerics import cholesky, invert_lower, precision_of
from .._compiled.stream import gamma, normals
from ..problem.weak_prior import DF, SCALE

# Rejected draws per accepted one beyond which a truncated population is given up.
MAX_REJECTIONS = 5000


class NIW(NamedTuple):
    mu: np.ndarray
    a: float
    scale: np.ndarray
    nu: float
    diagonal: bool = False  # C is; each variance then has the law that it would have alone

    def given(self, x: np.ndarray) -> "NIW":
        """The posterior after seeing the rows of x."""
        mu, scale = update(self.mu, self.a, self.scale, x)
        return NIW(mu, self.a + len(x), scale, self.nu + len(x), self.diagonal)

    def draw(self, x: np.ndarray, stream: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(m, C) given the rows of x, of which there may be none."""
        return draw_population(*self, x, stream)


def weak_prior(q: int, diagonal: bool) -> NIW:
    """Huang and Wand's prior given its auxiliary scales, which are left all but 0 here.

    With a = 0 the prior of m is flat, and its factor |C|^-1/2 takes one from `nu`.
    """
    return NIW(np.full(q, 0.5), 0.0, 1e-12 * np.eye(q), DF + (1 if diagonal else q) - 2, diagonal)


def with_fresh_scales(weak: NIW, C: np.ndarray, rng: np.random.Generator) -> NIW:
    """The Gibbs draw of those scales."""
    rate = DF * precision_of(C)[0].diagonal() + SCALE**-2
    shape = (DF + (1 if weak.diagonal else len(C))) / 2
    return weak._replace(scale=np.diag(2 * DF * rng.standard_gamma(shape, len(C)) / rate))


def log_weak(C: np.ndarray, diagonal: bool) -> np.ndarray:
    """The log-density of C with the scales integrated out, over leading axes."""
    q, rates = 1 if diagonal else C.shape[-1], DF * np.einsum("...kk->...k", np.linalg.inv(C))
    each = (DF + q) * np.log(rates + SCALE**-2).sum(axis=-1)
    return -((DF + 2 * q) * np.linalg.slogdet(C)[1] + each) / 2


@compiled
def update(
    mu: np.ndarray, a: float, scale: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, q = x.shape
    centre = np.empty(q)
    for k in range(q):
        centre[k] = a * mu[k]
    for i in range(n):
        for k in range(q):
            centre[k] += x[i, k]
    for k in range(q):
        centre[k] /= a + n
    spread = np.empty((q, q))
    for k in range(q):
        for h in range(k + 1):
            total = a * (mu[k] - centre[k]) * (mu[h] - centre[h])
            for i in range(n):
                total += (x[i, k] - centre[k]) * (x[i, h] - centre[h])
            spread[k, h] = spread[h, k] = scale[k, h] + total
    return centre, spread


@internal
def include(mu: np.ndarray, a: float, scale: np.ndarray, x: np.ndarray, sign: float) -> float:
    """`update` in place by one input, or with a sign of -1 take it out again. Returns the new a."""
    for k in range(mu.size):
        for h in range(mu.size):
            scale[k, h] += sign * a / (a + sign) * (x[k] - mu[k]) * (x[h] - mu[h])
    for k in range(mu.size):
        mu[k] += sign * (x[k] - mu[k]) / (a + sign)
    return a + sign


@internal
def add_predictive(
    mu: np.ndarray, a: float, scale: np.ndarray, nu: float, x: np.ndarray, out: np.ndarray
) -> None:
    """Add the Student log-density of a further input, up to a constant, for each column of x."""
    factor, z = cholesky(scale), np.empty(mu.size)
    for c in range(out.size):
        squared = 0.0
        for k in range(mu.size):
            gap = x[k, c] - mu[k]
            for h in range(k):
                gap -= factor[k, h] * z[h]
            z[k] = gap / factor[k, k]
            squared += z[k] * z[k]
        out[c] -= 0.5 * (nu + 1) * np.log(1 + a / (a + 1) * squared)


@compiled
def draw_population(
    mu: np.ndarray,
    a: float,
    scale: np.ndarray,
    nu: float,
    diagonal: bool,
    x: np.ndarray,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """By Bartlett's decomposition."""
    (n, q), (m, spread) = x.shape, update(mu, a, scale, x)
    normal, bartlett = normals(stream, (q + 1) * q), np.empty((q, q))
    for k in range(q):
        for h in range(k):
            bartlett[k, h] = 0.0 if diagonal else normal[k * q + h]
            spread[k, h] = 0.0 if diagonal else spread[k, h]
        bartlett[k, k] = np.sqrt(2 * gamma(stream, (nu + n - (0 if diagonal else k)) / 2))
    factor, inverse = cholesky(spread), invert_lower(bartlett)
    root, C = np.zeros((q, q)), np.zeros((q, q))
    for k in range(q):
        for h in range(q):
            for s in range(q):
                root[k, h] += factor[k, s] * inverse[h, s]
            m[k] += root[k, h] * normal[q * q + h] / np.sqrt(a + n)
        for h in range(k + 1):
            for s in range(q):
                C[k, h] += root[k, s] * root[h, s]
            C[h, k] = C[k, h]
    return m, C


def rejected_draws(m: np.ndarray, C: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """The draws of N(m, C) that miss the unit box before n have landed in it.

    Together with the inputs they form an untruncated sample, so the conjugate update applies
    to a truncated population (Rao, Lin and Dunson's augmentation).
    """
    root, missed, needed, size = cholesky(C), [], n, 2 * n + 8
    while size < 4 * MAX_REJECTIONS * max(n, 100):
        draws = m + rng.standard_normal((size, m.size)) @ root.T
        inside = ((draws >= 0) & (draws <= 1)).all(axis=1)
        hits = np.flatnonzero(inside)
        stop = hits[needed - 1] if hits.size >= needed else size
        missed.append(draws[:stop][~inside[:stop]])
        needed -= hits.size
        if needed <= 0:
            return np.concatenate(missed)
        size *= 2
    raise RuntimeError(
        "The truncated population has almost no mass within the bounds, so the data no longer pin "
        "m down; widen the bounds or raise the prior's a."
    )
