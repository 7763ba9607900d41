"""Candidates for the inputs of all G cases, held as arrays (q, G, K): weigh them and pick one."""

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.numerics import cholesky, invert_lower

# A candidate this far below the best, in log-weight, is never chosen.
HOPELESS = 100.0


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
def summed_by_case(candidates: np.ndarray, case: np.ndarray, by_site: np.ndarray) -> np.ndarray:
    """From log-likelihoods (sites, K) to (G, K), with the `support` added."""
    out = support(candidates)
    for i in range(case.size):
        for c in range(out.shape[1]):
            out[case[i], c] += by_site[i, c]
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
def normal_log_density(
    candidates: np.ndarray, shift: np.ndarray, m: np.ndarray, C: np.ndarray
) -> np.ndarray:
    """log N(x | m + shift, C) for each candidate, up to a term that does not depend on x."""
    q, n_cases, size = candidates.shape
    root, out = invert_lower(cholesky(C)), np.zeros((n_cases, size))
    z = np.empty(size)
    for g in range(n_cases):
        for k in range(q):
            for c in range(size):
                z[c] = 0.0
            for h in range(k + 1):
                weight, centre = root[k, h], m[h] + shift[g, h]
                for c in range(size):
                    z[c] += weight * (candidates[h, g, c] - centre)
            for c in range(size):
                out[g, c] -= 0.5 * z[c] * z[c]
    return out


@internal
def choose(log_weight: np.ndarray, first: float, second: float) -> int:
    """Move from candidate 0 to one of the others by Liu's (1996) Metropolised Gibbs step.

    `first` and `second` are uniforms. With one other candidate it is the Metropolis-Hastings rule.
    """
    if log_weight.size == 2:
        return int(np.log(second) < log_weight[1] - log_weight[0])
    top = -np.inf
    for value in log_weight:
        top = value if value > top else top
    weight, others = np.empty(log_weight.size), 0.0
    for c in range(weight.size):
        weight[c] = np.exp(log_weight[c] - top) if log_weight[c] > top - HOPELESS else 0.0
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
