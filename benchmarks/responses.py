"""Honest responses that are hard to tell from failure codes, and smooth ones to plant codes in.

All take two inputs on the unit square, and all data are simulated.
"""

import numpy as np

import pymc_inverse as pmi
from examples import toy


def _ramp(a, b):
    return np.maximum(0.7 - a + 0.2 * b, 0)


HONEST = {
    "toy": lambda a, b: toy.simulator(np.stack([a, b], axis=-1), None),
    "four decades": lambda a, b: 100 * np.exp(-(0.15 + 0.55 * a) * (0.5 + 23.5 * b)),
    "exponential": lambda a, b: np.exp(25 * a + b),
    "capped exponential": lambda a, b: np.minimum(np.exp(18 * a + b), 1e6),
    "pole on an edge": lambda a, b: (1 + b) / (1e-3 + a) ** 2,
    "round pole": lambda a, b: 1 / (1e-4 + a) + 0 * b,
    "pole inside": lambda a, b: np.tan(1.2 * a + 0.8 * b),
    "resonance": lambda a, b: 1 / np.hypot(1 - (0.3 + a) ** 2, 0.002 * (1 + b)),
    "narrow peak": lambda a, b: (
        1 + 0.1 * b + 500 * np.exp(-((a - 0.8) ** 2 + (b - 0.7) ** 2) / 0.01)
    ),
    "kink": lambda a, b: 1 + b + 40 * np.maximum(a - 0.75, 0),
    "step": lambda a, b: 1 + a * b + 100 * (a > 0.75),
    "step to a plateau": lambda a, b: np.where(a > 0.75, 5.0, 1 + a + b),
    "on or off": lambda a, b: 1.0 * (a + 0.3 * b < 0.9),
    "counts": lambda a, b: np.floor(5 * (1 - a) + b),
    "ramp to zero": _ramp,
    "weir": lambda a, b: 30 * _ramp(a, b) ** 1.5,
    "orifice": lambda a, b: (2 + b) * np.sqrt(_ramp(a, b)),
    "cliff to zero": lambda a, b: np.clip(5 * (0.85 - a), 0, 1) * (1 + b),
    "dome": lambda a, b: np.maximum(1 - 3 * (a - 0.4) ** 2 - 3 * (b - 0.5) ** 2, 0),
    "zero on the edges": lambda a, b: a * (1 - a) * np.sqrt(b),
    "printed to two decimals": lambda a, b: np.round(20 * np.exp(-10 * a - b), 2),
    "saturating at -1": lambda a, b: np.clip(2 - 4 * a + 0.5 * b, -1, 1),
}
SMOOTH = {
    "depth": lambda a, b: ((100 + 300 * b) / (25 + 55 * a)) ** 0.6,
    "waves": lambda a, b: 4 + np.sin(3 * a) + b * np.cos(2 * a),
    "pressure": lambda a, b: 1e5 + 2e4 * a * (1 + b),
    "negative": lambda a, b: -5 - np.exp(a + b),
}


def runs_of(response, n_runs, seed):
    """A problem, and runs like a campaign's: a Latin hypercube, the population and the edges."""
    rng = np.random.default_rng([seed, n_runs])
    cases = rng.normal([0.4, 0.5], 0.08, (20 + n_runs, 2)).clip(0.01, 0.99)
    y = response(*cases[:20].T)
    noise = 0.1 * y.std() + 1e-3 * np.abs(y).mean()
    problem = pmi.InverseProblem(
        rng.normal(y, noise),
        noise_sd=noise,
        bounds={"a": (0, 1), "b": (0, 1)},
        prior=pmi.NIWPrior.from_expert([0.4, 0.5], [0.1, 0.1]),
    )
    size = max(5, n_runs // 2)
    points = (rng.random((size, 2)) + rng.random((size, 2)).argsort(axis=0)) / size
    later = cases[20 + size :]
    later[::3] = rng.uniform(-0.3, 1.3, later[::3].shape).clip(0, 1)
    points = np.vstack([points, later])
    return problem, points, response(*points.T)[:, None]
