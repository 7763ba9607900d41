"""Does the posterior lie where runs failed?"""

import numpy as np

from ...trace.draws import has_inputs
from ..fit import Finding, Fit, chance_of_success

# The share of the posterior's inputs that may lie nearer a failed run than a good one.
MAX_NEAR_FAILURES = 0.05


def check(fit: Fit) -> list[Finding]:
    if not (fit.runs["status"] == "failed").any() or not has_inputs(fit.idata):
        return []
    share, experiment = 0.0, fit.problem.experiment_index[fit.study.sites.rows]
    for e in range(len(fit.problem.parts)):
        points = fit.draws.natural_points(4000, np.random.default_rng(0), e)
        share += (chance_of_success(fit, points, e) < 0.5).mean() * (experiment == e).mean()
    text = (
        f"About {share:.0%} of the posterior's inputs lie where runs failed, so the emulator is "
        "guessing there. Mend the simulator, or narrow the bounds."
    )
    return [Finding(False, text)] if share > MAX_NEAR_FAILURES else []
