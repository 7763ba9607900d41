"""What the data did, and did not do, to the prior."""

import numpy as np

from ..._compat import Trace
from ...problem import InverseProblem
from ...trace.draws import draws_of
from ..fit import Finding, Fit

# A posterior this wide, as a share of the prior's interquartile range, was hardly informed.
UNINFORMED = 0.7
# The prior probability, in either tail, below which a posterior median conflicts with it.
CONFLICT = 0.01


def check(fit: Fit) -> list[Finding]:
    uninformed, conflicting = map(", ".join, compare_with_prior(fit.idata, fit.problem))
    return [
        Finding(False, f"The data hardly informed {uninformed}, which rest on the prior.")
        if uninformed
        else Finding(True, "The data informed every m and sd."),
        Finding(False, f"The data conflict with the prior of {conflicting}; check both.")
        if conflicting
        else Finding(True, "The prior and the data agree."),
    ]


def compare_with_prior(idata: Trace, problem: InverseProblem) -> tuple[list[str], list[str]]:
    """The parameters that the data hardly informed, and those in conflict with their prior."""
    variance = draws_of(idata, problem, "sd") ** 2
    quartiles = np.array([0.25, 0.75])
    uninformed, conflicting = [], []
    for kind, draws, law, scale in (
        ("m", draws_of(idata, problem, "m"), problem.prior.marginal("m"), np.asarray),
        ("sd", variance, problem.prior.marginal("variance"), np.log),
    ):
        after = np.ptp(scale(np.quantile(draws, quartiles, axis=0)), axis=0)
        before = np.ptp(scale(law.ppf(quartiles[:, None])), axis=0)
        level = law.cdf(np.median(draws, axis=0))
        for k, name in enumerate(problem.varying_names):
            if min(level[k], 1 - level[k]) < CONFLICT:
                conflicting.append(f"{kind}[{name}]")
            elif after[k] > UNINFORMED * before[k] and 0.15 < level[k] < 0.85:
                uninformed.append(f"{kind}[{name}]")
    return uninformed, conflicting
