"""Does the posterior lie where runs failed?"""

import numpy as np

from ...design.failures import success_chance
from ...trace.draws import has_inputs
from ..fit import Finding, Fit

# The share of the posterior's inputs that may lie nearer a failed run than a good one.
MAX_NEAR_FAILURES = 0.05


def check(fit: Fit) -> list[Finding]:
    problem, runs = fit.problem, fit.runs
    good, failed = (
        problem.to_unit(runs.loc[runs["status"] == s, list(problem.point_names)].to_numpy())
        for s in ("done", "failed")
    )
    if not len(failed) or not has_inputs(fit.idata):
        return []
    points = fit.draws.natural_points(4000, np.random.default_rng(0))
    share = (success_chance(problem.to_unit(points), good, failed) < 0.5).mean()
    text = (
        f"About {share:.0%} of the posterior's inputs lie where runs failed, so the emulator is "
        "guessing there. Mend the simulator, or narrow the bounds."
    )
    return [Finding(False, text)] if share > MAX_NEAR_FAILURES else []
