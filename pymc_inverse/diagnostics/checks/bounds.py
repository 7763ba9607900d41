"""Do the bounds hold the population, and the shared inputs?"""

import numpy as np
from scipy.special import ndtr

from ...problem.box import box_mass
from ...trace.draws import draws_of, evenly, has_population
from ..fit import Finding, Fit

MAX_OUTSIDE = 0.1


def check(fit: Fit) -> list[Finding]:
    is_normal = fit.problem.varying.size and has_population(fit.idata, fit.problem)
    return (_population(fit) if is_normal else []) + _shared(fit)


def _shared(fit: Fit) -> list[Finding]:
    shared, draws = fit.problem.shared, draws_of(fit.main_mode.idata, fit.problem, "shared")
    room = np.minimum(draws.mean(axis=0) - shared.low, shared.high - draws.mean(axis=0))
    # Against a wall the mean is at most 1.3 sds away, and for a uniform law 1.7.
    names = [
        k
        for k, own in zip(fit.problem.shared_names, room < 1.4 * draws.std(axis=0), strict=True)
        if own
    ]
    text = f"The posterior of the shared {names} presses against the bounds. Widen them if you can."
    return [Finding(False, text)] if names else []


def _population(fit: Fit) -> list[Finding]:
    problem, m, C = fit.problem, fit.draws.m, fit.draws.C
    m = m + fit.draws.shift[np.arange(len(m)) % len(fit.draws.shift)]
    some, (low, high) = evenly(len(m), 64), problem.input_box
    outside = 1 - box_mass(m[some], np.linalg.cholesky(C[some]), low, high).mean()
    if problem.truncated or outside < MAX_OUTSIDE:
        verb = "cut off" if problem.truncated else "leave out"
        return [Finding(True, f"The bounds {verb} {outside:.1%} of N(m, C).")]
    sd = draws_of(fit.idata, problem, "sd")
    each = (ndtr((low - m) / sd) + ndtr((m - high) / sd)).mean(axis=0)
    worst = each.argmax()
    rescale = " use a log or logit scale," if problem.varying_scales[worst] == "linear" else ""
    text = (
        f"The fitted population puts {outside:.0%} of its mass outside the bounds, most of it for "
        f"{problem.varying_names[worst]!r}, so m and sd describe only the part inside. "
        f"Widen the bounds,{rescale} or pass truncated=True."
    )
    return [Finding(False, text)]
