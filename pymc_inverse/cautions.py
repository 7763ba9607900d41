"""Signs in a posterior that it may not mean what the user expects."""

import numpy as np
from scipy.special import ndtr

from ._compat import Trace
from .box import box_mass
from .problem import InverseProblem
from .trace import draws_of, evenly

MAX_OUTSIDE = 0.1


def cautions(idata: Trace, problem: InverseProblem) -> list[str]:
    found = _mass_outside(idata, problem), _confounded_noise(idata, problem)
    return [message for message in found if message]


def share_outside(idata: Trace, problem: InverseProblem) -> float:
    """The posterior mean of the mass that N(m, C) puts outside the bounds."""
    m, C = draws_of(idata, problem, "m"), draws_of(idata, problem, "C")
    some = evenly(len(m), 64)
    return float(1 - box_mass(m[some], np.linalg.cholesky(C[some]), *problem.input_box).mean())


def _mass_outside(idata: Trace, problem: InverseProblem) -> str | None:
    if problem.truncated or (outside := share_outside(idata, problem)) < MAX_OUTSIDE:
        return None
    m, (low, high) = draws_of(idata, problem, "m"), problem.input_box
    sd = draws_of(idata, problem, "sd")
    each = (ndtr((low - m) / sd) + ndtr((m - high) / sd)).mean(axis=0)
    return (
        f"The fitted population puts {outside:.0%} of its mass outside the bounds, most of it for "
        f"{problem.input_names[each.argmax()]!r}, so m and sd describe only the part inside. Widen "
        "the bounds, use a log or logit scale, or pass truncated=True."
    )


def _confounded_noise(idata: Trace, problem: InverseProblem) -> str | None:
    if problem.noise_prior is None:
        return None
    log_noise = np.log(draws_of(idata, problem, "noise_sd"))
    log_sd = np.log(draws_of(idata, problem, "sd"))
    p = log_noise.shape[1]
    trade_off = np.corrcoef(log_noise.T, log_sd.T)[:p, p:].min(axis=1) < -0.4
    unlearned = log_noise.std(axis=0) > 0.7 * problem.noise_prior.log_sd
    names = np.array(problem.output_names)[trade_off | unlearned].tolist()
    if not names:
        return None
    return (
        f"The data cannot tell the noise of {names} apart from the inputs' spread C, so the priors "
        "decide the split. Repeat measurements on each case (groups=), or state noise_sd."
    )
