"""Maximin Latin hypercube designs, by the simulated annealing of Morris and Mitchell (1995)."""

import numpy as np

from .._checks import Seed, count
from .._compiled import compiled, internal
from .._compiled.lanes import greater
from ..problem import InverseProblem, check_problem


def maximin_lhd(problem: InverseProblem, n_points: int, *, random_seed: Seed = None) -> np.ndarray:
    """A space-filling design of shape (n_points, q + q2): the inputs, then the conditions.

    Each column takes the centres of `n_points` equal slices of its range, on its working scale.
    """
    check_problem(problem)
    n_points = count(n_points, "n_points")
    varying = problem.upper > problem.lower
    unit = np.zeros((n_points, varying.size))
    unit[:, varying] = unit_lhd(n_points, int(varying.sum()), np.random.default_rng(random_seed))
    return problem.from_unit(unit)


def unit_lhd(n: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    levels = rng.permuted(np.tile(np.arange(n, dtype=float), (dim, 1)), axis=1).T.copy()
    if n > 2 and dim > 1:
        levels = _anneal(levels, rng.random((min(max(400 * n * dim, 60_000), 200_000), 4)))
    return (levels + 0.5) / n


@internal
def _repulsion(levels: np.ndarray, i: int, skip: int) -> float:
    """Σ distance^-32 from point i to the others: a smooth stand-in for the least distance."""
    total = 0.0
    for other in range(levels.shape[0]):
        if other != i and other != skip:
            squared = 0.0
            for k in range(levels.shape[1]):
                squared += (levels[i, k] - levels[other, k]) ** 2
            for _ in range(4):
                squared *= squared
            total += 1.0 / squared
    return total


@compiled
def _anneal(levels: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    n, dim = levels.shape
    best, lowest, energy, exact = levels.copy(), np.inf, 0.0, np.inf
    for t in range(uniform.shape[0]):
        # A running sum that has fallen by orders of magnitude is mostly rounding error.
        if energy < 1e-6 * exact:
            energy = 0.0
            for i in range(n):
                energy += 0.5 * _repulsion(levels, i, i)
            exact = energy
        exact = greater(exact, energy)
        if energy < lowest:
            best, lowest = levels.copy(), energy
        i, k = int(uniform[t, 0] * n), int(uniform[t, 1] * dim)
        other = (i + 1 + int(uniform[t, 2] * (n - 1))) % n
        change = -_repulsion(levels, i, other) - _repulsion(levels, other, i)
        levels[i, k], levels[other, k] = levels[other, k], levels[i, k]
        change += _repulsion(levels, i, other) + _repulsion(levels, other, i)
        temperature = 40.0 / n * 0.01 ** (t / uniform.shape[0])
        if change < energy * (uniform[t, 3] ** -temperature - 1):
            energy += change
        else:
            levels[i, k], levels[other, k] = levels[other, k], levels[i, k]
    return best
