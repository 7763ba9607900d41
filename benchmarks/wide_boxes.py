"""Does `calibrate` always return? `python -m benchmarks.wide_boxes [problems]`.

Each problem is random and small, with no prior, and is sampled briefly.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import pymc_inverse as pmi

from .common import print_table, run_jobs

N_PROBLEMS = 100
SHAPES = (np.positive, np.square, np.tanh, np.exp, np.sin, lambda z: np.log(np.abs(z) + 0.1))
SAMPLING = {"max_draws": 60, "chains": 2, "cores": 1, "tune": 112, "sweeps": 1}


def random_study(seed):
    """3 to 50 cases, correlations to 0.999, and a box up to 100 times too wide, off-centre."""
    rng = np.random.default_rng(seed)
    q, p = rng.integers(1, 4, 2)
    n = round(np.exp(rng.uniform(np.log(3), np.log(50))))
    correlation = 1 - 10 ** rng.uniform(-3, 0)
    sd = 10 ** rng.uniform(-3, 3, q) * rng.choice([-1, 1], q)
    mean = sd * rng.uniform(-30, 30, q)
    common, own = rng.standard_normal((n, 1)), rng.standard_normal((n, q))
    x = mean + sd * (np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own)

    width = 6 * np.abs(sd) * 10 ** rng.uniform(0, 2, q)
    low = mean - 3 * np.abs(sd) - rng.random(q) * (width - 6 * np.abs(sd))
    weights, shapes = rng.normal(0, 3, (q, p)), rng.choice(len(SHAPES), p)

    def simulator(x, d):
        mixed = ((x - low) / width - 0.4) @ weights
        return np.stack([SHAPES[k](mixed[..., j]) for j, k in enumerate(shapes)], axis=-1)

    exact = simulator(x, None)
    noise = (exact.std(axis=0) + 1e-9) * 10 ** rng.uniform(-3, 0, p)
    problem = pmi.InverseProblem(
        rng.normal(exact, noise),
        noise_sd=pmi.NoisePrior(noise, 1) if rng.random() < 0.5 else noise,
        bounds={f"x{k}": (low[k], low[k] + width[k]) for k in range(q)},
    )
    return problem, simulator, int(4 * q + 4)


def outcome(seed):
    problem, simulator, budget = random_study(seed)
    options = {"random_seed": seed, "progressbar": False, "sample_kwargs": SAMPLING}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            pmi.calibrate(problem, simulator, budget=budget, **options).summary()
        except Exception as error:
            return f"raised {type(error).__name__}: {error}"
    failures = [str(w.message) for w in caught if str(w.message).startswith("Steering failed")]
    return failures[0] if failures else "returned"


if __name__ == "__main__":
    seeds = [(seed,) for seed in range(int(sys.argv[1]) if sys.argv[1:] else N_PROBLEMS)]
    found = dict(run_jobs("wide_boxes", outcome, seeds))
    first = {text: seed for (seed,), text in reversed(found.items())}
    rows = [[text, count, first[text]] for text, count in Counter(found.values()).items()]
    print_table(["Outcome", "Problems", "First seed"], rows)
