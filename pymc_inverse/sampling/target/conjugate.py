"""The normal-inverse-Wishart law of (m, C), and its exact update given the inputs."""

from typing import NamedTuple

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import cholesky, invert_lower, precision_of
from ..._compiled.stream import gamma, normals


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


class Collapsed(NamedTuple):
    """The law of all the inputs with m integrated out, and C too unless it is known.

    With S the scale of `prior.given(x)`, its density is |S|^-(nu + n)/2, or exp(-tr(C⁻¹S) / 2).
    """

    prior: NIW
    scale_is_C: bool = False

    @classmethod
    def given(cls, prior: NIW, C: np.ndarray) -> "Collapsed":
        return cls(prior._replace(scale=C), True)

    def log_density(self, x: np.ndarray, shift: np.ndarray) -> tuple[float, np.ndarray]:
        """Of x less `shift`, up to a constant; and its gradient in `shift`."""
        return _collapsed(*self.prior, self.scale_is_C, x, shift)


@compiled
def _collapsed(
    mu: np.ndarray,
    a: float,
    scale: np.ndarray,
    nu: float,
    diagonal: bool,
    scale_is_C: bool,
    x: np.ndarray,
    shift: np.ndarray,
) -> tuple[float, np.ndarray]:
    n, q = x.shape
    centred = np.empty(x.shape)
    for g in range(n):
        for k in range(q):
            centred[g, k] = x[g, k] - shift[g, k]
    centre, spread = update(mu, a, scale, centred)
    for k in range(q if diagonal and not scale_is_C else 0):
        for h in range(k):
            spread[k, h] = 0.0

    precision, log_det = precision_of(scale if scale_is_C else spread)
    value, weight = -0.5 * (nu + n) * log_det, nu + n
    if scale_is_C:
        value, weight = 0.0, 1.0
        for k in range(q):
            for h in range(q):
                value -= 0.5 * precision[k, h] * spread[k, h]

    gradient = np.empty(x.shape)
    for g in range(n):
        for k in range(q):
            total = 0.0
            for h in range(q):
                total += precision[k, h] * (centred[g, h] - centre[h])
            gradient[g, k] = weight * total
    return value, gradient


@compiled
def update(
    mu: np.ndarray, a: float, scale: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centre c = (a mu + Σ x) / (a + n), and scale + a (mu - c)² + Σ (x - c)²."""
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
    """By Bartlett's decomposition: C = L (A A')⁻¹ L', for L L' the updated scale."""
    n, q = x.shape
    m, spread = update(mu, a, scale, x)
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
