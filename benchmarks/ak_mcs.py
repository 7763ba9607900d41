"""UQpy's AK-MCS on the events of `benchmarks.tails`, which reports the comparison.

    python -m benchmarks.ak_mcs [seeds]

UQpy pins an old NumPy, so run this in an environment of its own. It has twelve first runs, a
squared exponential kernel, and the U function with its stopping rule, on standard normal scores.
"""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from UQpy import AdaptiveKriging, Normal, RunModel, UFunction

from .rare_events import HELD_OUT, TUNING

FOLDER = Path(os.environ.get("BENCHMARK_CACHE", "output/benchmarks")) / "ak-mcs"
N_FIRST, BUDGET = 12, 150
# Drawn from the inputs' own law, the first runs often see no failure, and it stops at once.
FIRST_SDS = 4
# Far fewer than a 5% error needs. That makes it stop sooner, so the comparison favours it.
N_LEARNING = 20_000
N_COUNTED = 1_000_000


class Surrogate(GaussianProcessRegressor):
    """UQpy accepts scikit-learn's, but passes its own argument to `fit`."""

    def fit(self, X, y, optimizations_number=None):
        return super().fit(X, np.ravel(y))


class Model(RunModel):
    """Calls the event directly, where UQpy's own needs a script in the working directory."""

    def __init__(self, event):
        self.event, self.qoi_list = event, []

    def run(self, samples, append_samples=True):
        for scores in np.atleast_2d(samples):
            chances = stats.norm.cdf(scores)
            x = [law.ppf(chance) for law, chance in zip(self.event.laws, chances, strict=True)]
            self.qoi_list.append(float(self.event.margin(*x)))


def trial(event, seed):
    width, rng = len(event.laws), np.random.default_rng(seed)
    kernel = ConstantKernel(1, (1e-2, 1e6)) * RBF(np.full(width, 2.0), (1e-1, 1e3))
    surrogate = Surrogate(kernel, alpha=1e-8, normalize_y=True, random_state=seed)
    first = FIRST_SDS * (2 * stats.qmc.LatinHypercube(width, seed=seed).random(N_FIRST) - 1)
    method = AdaptiveKriging(
        [Normal() for _ in range(width)],
        Model(event),
        surrogate,
        UFunction(),
        samples=first,
        nsamples=BUDGET,
        learning_nsamples=N_LEARNING,
        random_state=seed,
    )
    batches = np.split(rng.standard_normal((N_COUNTED, width)), 50)
    share = np.mean([(surrogate.predict(batch) < 0).mean() for batch in batches])
    return {"runs": len(method.samples), "probability": share / event.probability}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 10):
        for name, event in (TUNING | HELD_OUT).items():
            if not (path := FOLDER / f"{name.replace(' ', '_')}-{seed}.json").exists():
                path.write_text(json.dumps(trial(event, seed)))
                print(name, seed, path.read_text(), flush=True)
