"""Simulation-based calibration of the default sampler: `python -m benchmarks.calibration`.

Each replicate draws the parameters from the prior, then X, the emulator's error and the noise. The
rank of the truth among the posterior's draws must then be uniform. Name rows to run only those.
"""

import sys
from collections import Counter
from functools import cache, partial

import numpy as np
from scipy import stats

import pymc_inverse as pmi

from .common import print_table, run_jobs

NOISE_SD, N_RANKS, THIN = 0.05, 50, 6
PRIOR = pmi.NIWPrior.from_expert([0.5, 0.5], [0.13, 0.13], a=3)
BOUNDS = {"a": (0, 1), "b": (0, 1)}


def curved(z):
    return np.sin(4 * z[:, 0]) + 2 * z[:, 0] * z[:, 1] ** 2


def gentle(z):
    return z[:, 0] + 0.5 * z[:, 1] + 0.3 * np.sin(2 * z[:, 0] * z[:, 1])


def decay(z):
    return (1 + 2 * z[:, 0]) * np.exp(-z[:, 1] * z[:, 2])


@cache
def emulator_of(function, n_runs, width=2):
    z = stats.qmc.LatinHypercube(width, optimization="random-cd", rng=0).random(n_runs)
    return pmi.Kriging().fit(z, function(z))


def plain(function, n_runs, n_cases, error, rng):
    """Two inputs and one output."""
    while True:  # The model rejects inputs outside the box, and with them their (m, C).
        (m,), (C,) = PRIOR.draw(1, rng)
        x = rng.multivariate_normal(m, C, n_cases)
        if ((x > 0) & (x < 1)).all():
            break
    emulator, sd = emulator_of(function, n_runs), np.sqrt(np.diag(C))
    mean, cov = emulator.predict(x, return_cov=True)
    cov = cov if error == "joint" else np.diag(np.diag(cov))
    y = rng.multivariate_normal(mean, cov + NOISE_SD**2 * np.eye(n_cases))
    problem = pmi.InverseProblem(y, noise_sd=NOISE_SD, bounds=BOUNDS, prior=PRIOR)
    return problem, emulator, error, {"m": m, "sd": sd, "corr": C[0, 1] / sd.prod()}


def together(rng):
    """A shared input, the weak prior, a covariate, a discrepancy, and every option of the noise."""
    case, age = np.arange(8).repeat(3), np.linspace(-0.5, 0.5, 8)
    time = np.arange(24) * 7 % 24 / 23
    state = partial(
        pmi.InverseProblem,
        conditions=time,
        groups=case,
        bounds=BOUNDS,
        shared=["b"],
        covariates={"a": age[case]},
        discrepancy=pmi.Discrepancy(0.1, 1.0),
        noise_sd=NOISE_SD,
        relative_noise=pmi.NoisePrior(0.05, 0.5),
        noise_df=4,
        censored_below=1.1,
    )
    while True:
        m, sd, effect = rng.random(), abs(0.25 * rng.standard_t(2)), rng.standard_normal()
        x = rng.normal(m + effect * age, sd)
        if ((x > 0) & (x < 1)).all():
            break
    shared, relative, emulator = (
        rng.random(),
        rng.lognormal(np.log(0.05), 0.5),
        emulator_of(decay, 25, 3),
    )
    mean, error = emulator.predict(np.c_[x[case], np.full(24, shared), time], return_std=True)
    y = mean + np.sqrt(error**2 + NOISE_SD**2 + (relative * mean) ** 2) * rng.standard_t(4, 24)
    functions = state(y).discrepancy.columns(np.c_[time, 0 * time])[:, 0]
    y += functions @ rng.standard_normal(functions.shape[1])
    truth = {"m": m, "sd": sd, "effect": effect, "shared": shared, "relative_noise": relative}
    return state(y), emulator, "marginal", truth


# Each row's replicates, and their number.
ROWS = {
    "marginal": (partial(plain, curved, 10, 12, "marginal"), 100),
    "nearly_linear": (partial(plain, gentle, 15, 12, "marginal"), 100),
    "low_rank": (partial(plain, curved, 16, 40, "joint"), 100),
    "rough": (partial(plain, curved, 10, 12, "joint"), 100),
    "together": (together, 100),
}


def replicate(row, seed):
    rng, draws = np.random.default_rng(seed), THIN * (N_RANKS - 1)
    problem, emulator, error, truth = ROWS[row][0](rng)
    options = {"chains": 1, "draws": draws, "max_draws": draws, "progressbar": False}
    idata = pmi.sample(problem, emulator, emulator_error=error, random_seed=rng, **options)
    ranks, stats_ = [], idata.sample_stats
    for name, value in truth.items():
        values = idata.posterior[name].to_numpy()[0, ::THIN]
        ranks += ((values[:, :1, 1] if name == "corr" else values) < value).sum(axis=0).tolist()
    used = [name.removesuffix("_acceptance") for name in stats_ if stats_[name].notnull().any()]
    return {"ranks": ranks, "used": used + ["weights"] * bool(stats_.attrs.get("joint_rank"))}


def main(compute=True, names=()):
    rows = []
    for row in names or ROWS:
        jobs = [(row, seed) for seed in range(ROWS[row][1])]
        if not (found := [r for _, r in run_jobs("ranks", replicate, jobs, compute)]):
            continue
        ranks = np.transpose([r["ranks"] for r in found])
        uniform = [stats.chisquare(np.bincount(r // 5, minlength=10)).pvalue for r in ranks]
        covered = ((ranks >= 5) & (ranks < 45)).mean(axis=1)
        cells = [f"{c:.0%}, {p:.2f}" for c, p in zip(covered, uniform, strict=True)]
        used = Counter(name for r in found for name in r["used"])
        rows.append([row, len(found), *cells, dict(used)])
    print_table(["Row", "Replicates", *"12345", "Moves"], rows)
    print(
        "Coverage of 80% intervals, and p of uniform ranks. The five are m, sd and the correlation;"
        " for 'together' m, sd, the effect, the shared input and the relative noise."
    )


if __name__ == "__main__":
    main("--report" not in sys.argv, [name for name in sys.argv[1:] if name != "--report"])
