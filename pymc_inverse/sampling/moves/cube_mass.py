"""The mass of N(m, C) in the unit cube, by quadrature, for up to three inputs."""

import math

import numpy as np

from ..._compiled import compiled, internal

MAX_INPUTS = 3
NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
PANEL, MAX_PANELS = 3.0, 64  # a panel's width, in sds of the narrowest feature
REACH = 6.0


@internal
def _nodes(m: np.ndarray, root: np.ndarray, k: int, offset: float) -> np.ndarray:
    """Gaps of input k from its mean, and their weights, given the earlier inputs' `offset`."""
    low, high = offset - root[k, k] * m[k], offset + root[k, k] * (1 - m[k])
    reach, steep = math.hypot(max(low, -high, 0.0), REACH), 1.0
    low, high = max(low, -reach), min(high, reach)
    for later in range(k + 1, m.size):
        steep += abs(root[later, k]) / root[k, k]
    count = int(min((high - low) * steep / PANEL + 1, MAX_PANELS))
    half, out = (high - low) / count / 2, np.empty((count * NODES.size, 2))
    for a in range(len(out)):
        z = low + half * (2 * (a // NODES.size) + 1 + NODES[a % NODES.size])
        out[a, 0] = (z - offset) / root[k, k]
        out[a, 1] = half * WEIGHTS[a % NODES.size] * math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return out


@internal
def _last(m: np.ndarray, root: np.ndarray, offset: float) -> float:
    low, high = offset - root[-1, -1] * m[-1], offset + root[-1, -1] * (1 - m[-1])
    if high < 0:  # the upper tail is the one that keeps its digits
        low, high = -high, -low
    return (math.erfc(low / math.sqrt(2)) - math.erfc(high / math.sqrt(2))) / 2


@compiled
def cube_mass(m: np.ndarray, root: np.ndarray) -> float:
    """`root` is the inverse of C's lower Cholesky factor."""
    if m.size == 1:
        return _last(m, root, 0.0)
    first, mass = _nodes(m, root, 0, 0.0), 0.0
    for a in range(len(first)):
        if m.size == 2:
            mass += first[a, 1] * _last(m, root, root[1, 0] * first[a, 0])
            continue
        second = _nodes(m, root, 1, root[1, 0] * first[a, 0])
        for b in range(len(second)):
            offset = root[2, 0] * first[a, 0] + root[2, 1] * second[b, 0]
            mass += first[a, 1] * second[b, 1] * _last(m, root, offset)
    return mass
