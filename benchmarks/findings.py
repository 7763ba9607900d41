"""How often do the findings on modes and on the prior's part object to a sound, simulated study?

The posteriors come from closed forms and from the first tries' Gibbs sampler, so many are cheap.
"""

import numpy as np

import pymc_inverse as pmi
from pymc_inverse._compat import make_trace
from pymc_inverse.diagnostics.checks import modes, prior
from pymc_inverse.trace.layout import DIMS, dataset

from .common import print_table, quartiles, run_jobs
from .first_tries.problems import TRIES
from .first_tries.reference import BURN_IN, Chains

SEEDS, EXPERT_SEEDS = range(100, 105), range(100, 200)
N_SWEEPS, N_DRAWS = 150, 2000
SIZES = [(15, 2), (30, 2), (60, 2), (30, 4)]  # cases and inputs
EXPERT_LOG_ERROR = 0.25  # of each sd; each mean is off by about one sd


def judged(problem, simulator, values):
    idata = make_trace({"posterior": dataset(problem, values, DIMS)})
    result = pmi.Result(problem, simulator, idata)
    swings = result.prior_sensitivity["swing"]
    return {
        "modes": bool(modes.check(result)),
        "prior": any("prior decides" in text for _, text in prior.check(result)),
        "swing": swings[swings.index.str.startswith(prior.ANSWERS)].max(),
    }


def without_expert(name, seed):
    """On the true branch."""
    study = TRIES[name]
    chains, draws = Chains(study, seed), []
    for _ in range(BURN_IN + N_SWEEPS):
        chains.sweep()
        draws.append((chains.m.copy(), np.linalg.inv(chains.precision), chains.noise[:, 0, 0]))
    arrays = (np.stack(own, axis=1) for own in zip(*draws[BURN_IN:], strict=True))
    values = dict(zip(("m", "C", "noise_sd"), arrays, strict=True))
    return judged(study.problem(seed), study.simulator, values)


def with_expert(n, q, seed):
    """The inputs are measured all but exactly, so the posterior is conjugate."""
    rng = np.random.default_rng([n, q, seed])
    x = rng.standard_normal((n, q))
    expert = pmi.NIWPrior.from_expert(rng.standard_normal(q), rng.lognormal(0, EXPERT_LOG_ERROR, q))
    bounds = {f"x{k}": (-20, 20) for k in range(q)}
    problem = pmi.InverseProblem(x, noise_sd=1e-3, bounds=bounds, prior=expert)
    a, gap = expert.a + n, x.mean(axis=0) - expert.mu
    scale = expert.scale + (n - 1) * np.cov(x.T) + expert.a * n / a * np.outer(gap, gap)
    m, C = pmi.NIWPrior(expert.mu + n * gap / a, a, scale, expert.nu + n).draw(N_DRAWS, rng)
    return judged(problem, lambda x, d: x, {"m": m[None], "C": C[None]})


def row(label, function, jobs):
    found = [one for _, one in run_jobs(f"findings/{function.__name__}", function, jobs)]
    alarms = [sum(one[kind] for one in found) for kind in ("modes", "prior")]
    return [label, len(found), *alarms, quartiles([one["swing"] for one in found])]


def main():
    sound = [name for name, study in TRIES.items() if study.misfit is None]
    jobs = [(name, seed) for name in sound for seed in SEEDS]
    rows = [row("First tries without misfit", without_expert, jobs)]
    for n, q in SIZES:
        jobs = [(n, q, seed) for seed in EXPERT_SEEDS]
        rows.append(row(f"An expert, {n} cases, {q} inputs", with_expert, jobs))
    print_table(["Studies", "Number", "Modes", "The prior decides", "Largest swing"], rows)


if __name__ == "__main__":
    main()
