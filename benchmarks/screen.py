"""Screen emulators on the tuning problems, without sampling: `python -m benchmarks.screen`.

The measure is the first-order shift of m and log sd that an emulator's actual errors cause. All
variants are fitted to the same runs, which plain kriging chose.
"""

import sys

import numpy as np
from scipy.stats import gmean

import pymc_inverse as pmi
from pymc_inverse.campaign.steering.rounds import STEERING
from pymc_inverse.emulator.matching import fitted, for_problem
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.run import Run
from pymc_inverse.trace.draws import Draws
from pymc_inverse.trace.influence import Influence

from .common import print_table, run_jobs
from .suite import PROBLEMS, TUNING, smooth

SEEDS = range(105, 108)
VARIANTS = {
    "Plain": pmi.Kriging(nugget="auto"),
    "Learned kernel": pmi.Kriging.learned(transforms=False),
    "Learned transforms": pmi.Kriging.learned(kernel="matern52"),
    "Both, but not of the outputs": pmi.Kriging.learned(transforms="inputs"),
    "Both": pmi.Kriging.learned(),
}


def screen(name, seed):
    """For each variant, the shift and the share of the errors within its 90% band."""
    make, budget = PROBLEMS[name]
    (problem, simulator), rng = make(seed), np.random.default_rng(seed)
    q, first = len(problem.input_names), min(budget // 2, 2 * len(problem.lower) + 1)

    def run(points, function=simulator):
        return function(points[:, :q], points[:, q:]).reshape(len(points), -1)

    campaign = pmi.Campaign(problem, n_initial=first, emulator=VARIANTS["Plain"], random_seed=seed)
    while (done := len(campaign.runs)) < budget:
        points = campaign.ask(min(budget - done, budget // 5) if done else first)
        campaign.tell(points, run(points))
    design = campaign.runs[list(problem.point_names)].to_numpy()
    study = Study(problem, smooth(simulator))
    influence = Influence.of(Draws(study, Run(study, STEERING, rng).converge()[0]), rng)
    points, found = study.natural(influence.points), []
    truth = run(points, smooth(simulator))
    for template in VARIANTS.values():
        emulator = fitted(problem, for_problem(problem, template), design, run(design))
        mean, sd = (v.reshape(truth.shape) for v in emulator.predict(points, return_std=True))
        shift = np.abs(np.einsum("jtb,bj->t", influence.effect, mean - truth)).mean()
        found.append([shift, (np.abs(mean - truth) < 1.645 * sd).mean()])
    return found


if __name__ == "__main__":
    jobs = [(make.__name__, seed) for seed in SEEDS for make in TUNING]
    found = [result for _, result in run_jobs("screen", screen, jobs, "--report" not in sys.argv)]
    shift, covered = np.transpose(found)
    ratios = gmean(shift / shift[0], axis=1)
    rows = [
        [k, f"{r:.2f}", f"{c:.0%}"]
        for k, r, c in zip(VARIANTS, ratios, covered.mean(axis=1), strict=True)
    ]
    print_table([f"Emulator, {len(found)} datasets", "Shift over plain", "Within the band"], rows)
