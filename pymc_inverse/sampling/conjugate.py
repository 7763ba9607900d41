"""The normal-inverse-Wishart law of (m, C), and its exact update given the inputs."""

from typing import NamedTuple

import numpy as np

from .._numerics import cholesky, compiled, invert_lower

# Rejected draws per accepted one beyond which a truncated population is given up.
MAX_REJECTIONS = 5000


class NIW(NamedTuple):
    mu: np.ndarray
    a: float
    scale: np.ndarray
    nu: float

    def given(self, x: np.ndarray) -> "NIW":
        """The posterior after seeing the rows of x."""
        mu, scale = update(self.mu, self.a, self.scale, x)
        return NIW(mu, self.a + len(x), scale, self.nu + len(x))

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        q = self.mu.size
        # Scalar calls: the array form of chisquare spends 10 µs checking its argument.
        chi2 = np.array([rng.chisquare(self.nu - k) for k in range(q)])
        return _draw(self.mu, self.a, self.scale, chi2, rng.standard_normal((q + 1, q)))


@compiled
def update(
    mu: np.ndarray, a: float, scale: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, q = x.shape
    centre = a * mu
    for i in range(n):
        for k in range(q):
            centre[k] += x[i, k]
    for k in range(q):
        centre[k] /= a + n
    spread = scale.copy()
    for k in range(q):
        for h in range(k + 1):
            total = a * (mu[k] - centre[k]) * (mu[h] - centre[h])
            for i in range(n):
                total += (x[i, k] - centre[k]) * (x[i, h] - centre[h])
            spread[k, h] += total
            spread[h, k] = spread[k, h]
    return centre, spread


@compiled
def _draw(
    mu: np.ndarray, a: float, scale: np.ndarray, chi2: np.ndarray, normal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    q = mu.size
    bartlett = normal[:q].copy()
    for k in range(q):
        bartlett[k, k] = np.sqrt(chi2[k])
    root = np.dot(cholesky(scale), invert_lower(bartlett).T)
    m = mu.copy()
    for k in range(q):
        for h in range(q):
            m[k] += root[k, h] * normal[q, h] / np.sqrt(a)
    return m, np.dot(root, root.T)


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
