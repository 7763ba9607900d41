"""Choose among each case's candidates under dense error, given the other cases' inputs."""

import numpy as np

from ..._compiled import compiled, internal
from ..target import Target
from ..target.candidates import choose
from ..target.dense import Residuals


def choose_in_turn(
    given: Target, candidates: np.ndarray, log_weight: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """As `choose_each`, in random order. `log_weight` lacks the likelihood, and gains it."""
    every, size = Residuals.of(given, given.data.points(candidates)), log_weight.shape[1]
    value, precision = Residuals(every.gap[:, ::size], every.cov[:, ::size, ::size]).solved()
    order, uniform = rng.permutation(given.n_cases), rng.random((given.n_cases, 2))
    return _sweep(every, precision, given.data.first_site, log_weight, order, uniform), value


@compiled
def _sweep(
    every: Residuals,
    precision: np.ndarray,
    first_row: np.ndarray,
    log_weight: np.ndarray,
    order: np.ndarray,
    uniform: np.ndarray,
) -> np.ndarray:
    """Keeps the `precision` of the rows' current candidates up to date by rank one."""
    n_cases, size = log_weight.shape
    chosen, current = np.zeros(n_cases, np.int64), np.arange(precision.shape[1]) * size
    for g in order:
        first, last = first_row[g], first_row[g + 1]
        for j in range(len(precision)):
            for i in range(first, last):
                _add_outer(precision[j], precision[j, i].copy(), -1 / precision[j, i, i])
        for c in range(size):
            log_weight[g, c] += _put_back(every, precision.copy(), current, first, last, c)
        chosen[g] = best = choose(log_weight[g], uniform[g, 0], uniform[g, 1])
        _put_back(every, precision, current, first, last, best)
    return chosen


@internal
def _put_back(
    every: Residuals, precision: np.ndarray, current: np.ndarray, first: int, last: int, c: int
) -> float:
    """Add the rows from `first` to `last` at candidate c; their log-density given the others."""
    n, value = current.size, 0.0
    regression = np.empty(n)
    for i in range(first, last):
        own = current[i] = i * (every.gap.shape[1] // n) + c
        for j in range(len(precision)):
            gap, variance = every.gap[j, own], every.cov[j, own, own]
            for a in range(n):
                regression[a] = 0.0
            for b in range(n):
                for a in range(0 if i <= b < last else n):
                    regression[a] += precision[j, b, a] * every.cov[j, own, current[b]]
            for a in range(n):
                regression[a] = 0.0 if i <= a < last else regression[a]
                gap -= regression[a] * every.gap[j, current[a]]
                variance -= regression[a] * every.cov[j, own, current[a]]
            value -= (gap * gap / variance + np.log(variance)) / 2
            regression[i] = -1.0
            _add_outer(precision[j], regression, 1 / variance)
    return value


@internal
def _add_outer(matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    for a in range(vector.size):
        for b in range(vector.size):
            matrix[a, b] += factor * vector[a] * vector[b]
