"""Simulation-based calibration of the default sampler: `python -m benchmarks.calibration`.

Each replicate draws (m, C) from the prior, then X, the emulator's error and the noise, on a
nonlinear problem with two inputs, one output and a rough emulator. The rank of the truth among the
posterior's draws must then be uniform.
"""

import sys
from functools import cache

import numpy as np
from scipy import stats

import pymc_inverse as pmi

from .common import print_table, run_jobs

N_REPLICATES, N_CASES, NOISE_SD, N_RANKS, THIN = 600, 12, 0.05, 100, 8
PRIOR = pmi.NIWPrior.from_expert([0.5, 0.5], [0.13, 0.13], a=3)
NAMES = ("m1", "m2", "sd1", "sd2", "corr")


def make_problem(observed):
    return pmi.InverseProblem(
        observed, noise_sd=NOISE_SD, bounds={"a": (0, 1), "b": (0, 1)}, prior=PRIOR
    )


@cache
def emulator():
    z = pmi.maximin_lhd(make_problem([0]), 10, random_seed=0)
    return pmi.Kriging().fit(z, np.sin(4 * z[:, 0]) + 2 * z[:, 0] * z[:, 1] ** 2)


def replicate(error, seed):
    rng = np.random.default_rng(seed)
    while True:  # The model rejects inputs outside the box, and with them their (m, C).
        (m,), (C,) = PRIOR.draw(1, rng)
        x = rng.multivariate_normal(m, C, N_CASES)
        if ((x > 0) & (x < 1)).all():
            break
    mean, cov = emulator().predict(x, return_cov=True)
    cov = cov if error == "joint" else np.diag(np.diag(cov))
    y = rng.multivariate_normal(mean, cov + NOISE_SD**2 * np.eye(N_CASES))
    options = {
        "chains": 1,
        "draws": THIN * (N_RANKS - 1),
        "max_draws": THIN * (N_RANKS - 1),
        "progressbar": False,
    }
    posterior = pmi.sample(
        make_problem(y), emulator(), emulator_error=error, random_seed=rng, **options
    ).posterior
    draws = np.column_stack([posterior["m"][0], posterior["sd"][0], posterior["corr"][0, :, 0, 1]])
    sd = np.sqrt(np.diag(C))
    return (draws[::THIN] < [*m, *sd, C[0, 1] / sd.prod()]).sum(axis=0).tolist()


def main(compute=True):
    rows = []
    for error in ("marginal", "joint"):
        jobs = [(error, seed) for seed in range(N_REPLICATES)]
        ranks = np.array([r for _, r in run_jobs("calibration", replicate, jobs, compute)]).T
        uniform = [stats.chisquare(np.bincount(r // 10, minlength=10)).pvalue for r in ranks]
        covered = ((ranks >= 5) & (ranks < 95)).mean(axis=1)
        rows.append(
            [
                error,
                ranks.shape[1],
                *(f"{c:.1%}, p = {p:.2f}" for c, p in zip(covered, uniform, strict=True)),
            ]
        )
    print_table(["Error", "Replicates", *NAMES], rows)
    low, high = np.array(stats.binom.interval(0.95, N_REPLICATES, 0.9)) / N_REPLICATES
    print(
        f"Coverage of 90% intervals (95% binomial range {low:.1%}–{high:.1%}); p of uniform ranks."
    )


if __name__ == "__main__":
    main("--report" not in sys.argv)
