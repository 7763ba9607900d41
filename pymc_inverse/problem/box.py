"""A multivariate normal and a box: the mass inside it, and draws restricted to it."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc, truncnorm

NUMPY = SimpleNamespace(erfc=special.erfc, erfcinv=special.erfcinv, clip=np.clip)
MAX_ATTEMPTS = 50_000


def box_mass(m: Any, factor: Any, low: np.ndarray, high: np.ndarray, xp: Any = NUMPY) -> Any:
    """P(low < X < high) for X ~ N(m, factor factor'), over leading axes of m and factor.

    Genz's separation of variables, on fixed points so that the result is smooth in its arguments;
    `xp=pytensor.tensor` builds a graph.
    """
    q = len(low)
    nodes = qmc.Sobol(q, rng=0).random(1024)
    mass: Any = 1.0
    normals: list[Any] = []
    for k in range(q):
        centre = m[..., k, None] + sum(factor[..., k, h, None] * normals[h] for h in range(k))
        below, above = (
            xp.erfc((centre - side[k]) / (factor[..., k, k, None] * np.sqrt(2))) / 2
            for side in (low, high)
        )
        mass = mass * (above - below)
        level = xp.clip(below + nodes[:, k] * (above - below), 1e-15, 1 - 1e-15)
        normals.append(-np.sqrt(2) * xp.erfcinv(2 * level))
    return mass.mean(axis=-1)


def draw_within(
    m: np.ndarray, C: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One draw of N(m, C) restricted to the box for each row of m, (B, q), and C, (B, q, q)."""
    factor, x = np.linalg.cholesky(C), np.empty(m.shape)
    todo, tries = np.arange(len(m)), 1
    while todo.size and tries * todo.size < max(MAX_ATTEMPTS, 2 * len(m)):
        trial = m[todo] + (factor[todo] @ rng.standard_normal((tries, *m[todo].shape, 1)))[..., 0]
        inside = ((trial >= low) & (trial <= high)).all(axis=-1)
        x[todo] = trial[inside.argmax(axis=0), np.arange(todo.size)]
        todo, tries = todo[~inside.any(axis=0)], tries * 4
    if todo.size:
        x[todo] = _gibbs_within(m[todo], C[todo], low, high, rng)
    return x


def _gibbs_within(
    m: np.ndarray, C: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For populations that rejection cannot reach, as a wide prior now and then draws."""
    precision, x = np.linalg.inv(C), np.clip(m, low, high)
    for _ in range(20):
        for k in range(len(low)):
            sd = precision[:, k, k] ** -0.5
            centre = x[:, k] - (precision[:, k] * (x - m)).sum(axis=1) * sd**2
            limits = (low[k] - centre) / sd, (high[k] - centre) / sd
            x[:, k] = truncnorm.rvs(*limits, centre, sd, random_state=rng)
    return np.clip(x, low, high)
