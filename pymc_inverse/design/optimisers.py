"""Maximise a criterion over the unit cube, in steps that are multiples of each column's `unit`."""

from collections.abc import Callable

import numpy as np

Objective = Callable[[np.ndarray], np.ndarray]


def refine(
    objective: Objective, starts: np.ndarray, rng: np.random.Generator, unit: np.ndarray | float = 1
) -> np.ndarray:
    """Score all the starts at once, then search ever closer around the best few."""
    points, values = starts, objective(starts)
    for radius in (0.12, 0.06, 0.03, 0.015):
        best = points[np.argsort(-values)[:4]].repeat(12, axis=0)
        trials = np.clip(best + radius * unit * rng.standard_normal(best.shape), 0, 1)
        points, values = np.vstack([points, trials]), np.append(values, objective(trials))
    return points[values.argmax()]


def anneal(
    objective: Objective, starts: np.ndarray, rng: np.random.Generator, unit: np.ndarray | float = 1
) -> np.ndarray:
    """The paper's 1,000 steps cooling by 0.99, scaled to the box and to the criterion."""
    values = objective(starts[:32])
    point, value = best, highest = starts[values.argmax()], values.max()
    temperature = max(values.clip(0).std(), 1e-300)
    for k in range(1000):
        trial = np.clip(point + 0.2 * 0.997**k * unit * rng.standard_normal(point.size), 0, 1)
        trial_value = objective(trial[None])[0]
        if trial_value - value > -temperature * 0.99**k * rng.exponential():
            point, value = trial, trial_value
        if value > highest:
            best, highest = point, value
    return best


OPTIMISERS = {"refine": refine, "annealing": anneal}
