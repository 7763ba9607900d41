"""Can the discrepancy be told from the inputs, and is it as small as was stated?"""

import numpy as np
from scipy import special

from ...trace.influence import quantities
from ..fit import Finding, Fit
from ..residuals.wording import listed

# The share of a parameter's posterior variance that may be owed to the discrepancy.
MAX_SHARE = 0.5
LEVEL = 0.001


def check(fit: Fit) -> list[Finding]:
    if fit.problem.discrepancy is None:
        return []
    draws = fit.main_mode
    further, q = draws.globals(), fit.problem.varying.size
    weights = further["discrepancy_weights"].reshape(len(draws.m), -1)
    values = np.hstack([draws.m, *(further[k] for k in ("shared", "effect") if k in further)])
    names = np.delete(quantities(fit.problem), np.arange(q, 2 * q))
    design = np.column_stack([np.ones(len(weights)), weights])
    left = ((values - design @ np.linalg.lstsq(design, values)[0]) ** 2).sum(axis=0)
    share = 1 - left / max(len(design) - design.shape[1], 1) / values.var(axis=0)
    findings = [Finding(True, "The discrepancy can be told from the inputs.")]
    if (confused := share > MAX_SHARE).any():
        text = (
            f"The discrepancy cannot be told from {listed(names[confused].tolist())}: it accounts "
            f"for up to {share.max():.0%} of their posterior variance, so its sd decides how well "
            "they are known. Predictions that include it are not harmed."
        )
        findings = [Finding(False, text)]
    if special.chdtrc(weights.shape[1], (weights**2).sum(axis=1).mean()) < LEVEL:
        text = "The discrepancy is larger or rougher than its prior allows; raise its sd."
        findings.append(Finding(False, text))
    return findings
