"""What the data did, and did not do, to the prior."""

import numpy as np

from ..._compat import Trace
from ...problem import InverseProblem
from ...problem.weak_prior import WeakPrior
from ...trace.draws import draws_of, own_parameters
from ..fit import Finding, Fit

# A posterior this wide, as a share of the prior's interquartile range, was hardly informed.
UNINFORMED = 0.7
# The prior probability, in either tail, below which a posterior median conflicts with it.
CONFLICT = 0.01


def check(fit: Fit) -> list[Finding]:
    if own_parameters(fit.idata):
        return []  # its priors need not be the problem's
    every = "every m and sd" if not fit.problem.shared_names else "every input"
    uninformed, conflicting = map(", ".join, compare_with_prior(fit.idata, fit.problem))
    return [
        Finding(False, f"The data hardly informed {uninformed}, which rest on the prior.")
        if uninformed
        else Finding(True, f"The data informed {every}."),
        Finding(False, f"The data conflict with the prior of {conflicting}; check both.")
        if conflicting
        else Finding(True, "The prior and the data agree."),
    ]


def compare_with_prior(idata: Trace, problem: InverseProblem) -> tuple[list[str], list[str]]:
    """The parameters that the data hardly informed, and those in conflict with their prior."""
    variance = draws_of(idata, problem, "sd") ** 2
    quartiles = np.array([0.25, 0.75])
    uninformed, conflicting = [], []
    for kind, names, draws, prior, scale in (
        ("m", problem.varying_names, draws_of(idata, problem, "m"), "m", np.asarray),
        ("sd", problem.varying_names, variance, "variance", np.log),
        ("shared", problem.shared_names, draws_of(idata, problem, "shared"), "shared", np.asarray),
    ):
        if not names:
            continue
        law = problem.prior_of(prior)
        # A vague prior holds no opinion to conflict with.
        vague = problem.shared.uniform if kind == "shared" else isinstance(problem.prior, WeakPrior)
        after = np.ptp(scale(np.quantile(draws, quartiles, axis=0)), axis=0)
        before = np.ptp(scale(law.ppf(quartiles[:, None])), axis=0)
        level = law.cdf(np.median(draws, axis=0))
        conflict = (np.minimum(level, 1 - level) < CONFLICT) & np.logical_not(vague)
        for k, name in enumerate(names):
            if conflict[k]:
                conflicting.append(f"{kind}[{name}]")
            elif after[k] > UNINFORMED * before[k] and 0.15 < level[k] < 0.85:
                uninformed.append(f"{kind}[{name}]")
    return uninformed, conflicting
