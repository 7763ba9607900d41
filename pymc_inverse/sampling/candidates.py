"""Candidates for the inputs of all G cases, held as arrays (q, G, K): weigh them and pick one."""

from typing import NamedTuple

import numpy as np

from .._compiled import compiled, internal
from .._compiled.lanes import LANES, load, store
from .._compiled.numerics import LOG_2PI, cholesky, invert_lower, log_positive, padded


class Rows(NamedTuple):
    """The measurements as compiled moves take them."""

    case: np.ndarray  # (n,)
    first_row: np.ndarray  # (G + 1,)
    conditions: np.ndarray  # (n, q2)
    observed: np.ndarray  # (n, p)
    noise: np.ndarray  # (n, p) variances


def as_candidates(x: np.ndarray) -> np.ndarray:
    return x.T[..., None].copy()


@compiled
def put_first(x: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    for g in range(x.shape[0]):
        for k in range(x.shape[1]):
            candidates[k, g, 0] = x[g, k]
    return candidates


@compiled
def take(candidates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    x = np.empty((chosen.size, candidates.shape[0]))
    for g in range(x.shape[0]):
        for k in range(x.shape[1]):
            x[g, k] = candidates[k, g, chosen[g]]
    return x


@compiled
def points_of(candidates: np.ndarray, case: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    q, _, size = candidates.shape
    points = np.empty((case.size * size, q + conditions.shape[1]))
    for i in range(case.size):
        for k in range(q):
            for c in range(size):
                value = candidates[k, case[i], c]
                points[i * size + c, k] = 0.0 if value < 0 else 1.0 if value > 1 else value
        for k in range(conditions.shape[1]):
            for c in range(size):
                points[i * size + c, q + k] = conditions[i, k]
    return points


@compiled
def site_log_likelihood(
    candidates: np.ndarray,
    case: np.ndarray,
    observed: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    out = support(candidates)
    size = candidates.shape[2]
    log_total, inverse = np.zeros(padded(case.size * size)), np.empty(padded(case.size * size))
    for j in range(observed.shape[1]):
        for i in range(case.size):
            for c in range(size):
                log_total[i * size + c] = variance[i * size + c, j] + noise[i, j]
        for at in range(0, case.size * size, LANES):
            store(inverse, (at,), 1.0 / load(log_total, (at,)))
            store(log_total, (at,), log_positive(load(log_total, (at,))))
        for i in range(case.size):
            g, value = case[i], observed[i, j]
            for c in range(0 if np.isnan(value) else size):
                b = i * size + c
                out[g, c] -= 0.5 * ((value - mean[b, j]) ** 2 * inverse[b] + log_total[b] + LOG_2PI)
    return out


@compiled
def support(candidates: np.ndarray) -> np.ndarray:
    """0 for a candidate inside the box and -inf outside, (G, K)."""
    q, n_cases, size = candidates.shape
    out = np.zeros((n_cases, size))
    for k in range(q):
        for g in range(n_cases):
            for c in range(size):
                if not 0.0 <= candidates[k, g, c] <= 1.0:
                    out[g, c] = -np.inf
    return out


@compiled
def population(candidates: np.ndarray, m: np.ndarray, C: np.ndarray) -> np.ndarray:
    """log N(x | m, C) for each candidate, up to a term that does not depend on x."""
    q, n_cases, size = candidates.shape
    root, out = invert_lower(cholesky(C)), np.zeros((n_cases, size))
    z = np.empty(size)
    for g in range(n_cases):
        for k in range(q):
            for c in range(size):
                z[c] = root[k, 0] * (candidates[0, g, c] - m[0])
            for h in range(1, k + 1):
                weight, centre = root[k, h], m[h]
                for c in range(size):
                    z[c] += weight * (candidates[h, g, c] - centre)
            for c in range(size):
                out[g, c] -= 0.5 * z[c] * z[c]
    return out


@internal
def choose(log_weight: np.ndarray, first: float, second: float) -> int:
    """Move from candidate 0 to one of the others by Metropolised Gibbs, given two uniforms.

    With a single other candidate this is the Metropolis-Hastings rule.
    """
    if log_weight.size == 2:
        return int(np.log(second) < log_weight[1] - log_weight[0])
    top = -np.inf
    for value in log_weight:
        top = value if value > top else top
    weight, others = np.empty(log_weight.size), 0.0
    for c in range(weight.size):
        weight[c] = np.exp(log_weight[c] - top) if log_weight[c] > top - 100 else 0.0
        others += weight[c] if c else 0.0
    left = first * others
    for c in range(1, weight.size):
        left -= weight[c]
        if left < 0:
            return c if second * (others - weight[c] + weight[0]) < others else 0
    return 0


@compiled
def choose_each(log_weight: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, float]:
    """`choose` for each case; also the summed log-weight of the current inputs."""
    chosen, value = np.empty(log_weight.shape[0], np.int64), 0.0
    for g in range(chosen.size):
        chosen[g] = choose(log_weight[g], uniform[2 * g], uniform[2 * g + 1])
        value += log_weight[g, 0]
    return chosen, value


@compiled
def pick_each(weight: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """A candidate of each case, in proportion to its weight."""
    n_cases, size = weight.shape
    chosen = np.empty(n_cases, np.int64)
    for g in range(n_cases):
        left = 0.0
        for c in range(size):
            left += weight[g, c]
        left *= uniform[g]
        c = size - 1
        while c > 0 and not left < weight[g, c]:
            left -= weight[g, c]
            c -= 1
        chosen[g] = c
    return chosen
