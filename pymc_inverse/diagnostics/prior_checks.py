"""What the data did, and did not do, to the prior."""

import numpy as np

from .._compat import Trace
from ..problem import InverseProblem
from ..trace import draws_of

# A posterior this wide, as a share of the prior's interquartile range, was hardly informed.
UNINFORMED = 0.7
# The prior probability, in either tail, below which a posterior median conflicts with it.
CONFLICT = 0.01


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
        for k, name in enumerate(problem.input_names):
            if min(level[k], 1 - level[k]) < CONFLICT:
                conflicting.append(f"{kind}[{name}]")
            elif after[k] > UNINFORMED * before[k] and 0.15 < level[k] < 0.85:
                uninformed.append(f"{kind}[{name}]")
    return uninformed, conflicting
