"""Do the bounds hold the population?"""

import numpy as np
from scipy.special import ndtr

from ...problem.box import box_mass
from ...trace.draws import draws_of, evenly
from ..fit import Finding, Fit

MAX_OUTSIDE = 0.1


def check(fit: Fit) -> list[Finding]:
    problem, m, C = fit.problem, fit.draws.m, fit.draws.C
    some, (low, high) = evenly(len(m), 64), problem.input_box
    outside = 1 - box_mass(m[some], np.linalg.cholesky(C[some]), low, high).mean()
    if problem.truncated or outside < MAX_OUTSIDE:
        verb = "cut off" if problem.truncated else "leave out"
        return [Finding(True, f"The bounds {verb} {outside:.1%} of N(m, C).")]
    sd = draws_of(fit.idata, problem, "sd")
    each = (ndtr((low - m) / sd) + ndtr((m - high) / sd)).mean(axis=0)
    text = (
        f"The fitted population puts {outside:.0%} of its mass outside the bounds, most of it for "
        f"{problem.varying_names[each.argmax()]!r}, so m and sd describe only the part inside. "
        "Widen the bounds, use a log or logit scale, or pass truncated=True."
    )
    return [Finding(False, text)]
