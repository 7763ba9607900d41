"""Do separate populations explain the data?"""

import numpy as np

from ...problem.weak_prior import WeakPrior
from ...trace.modes import KINDS, Mode
from ...trace.scalars import Scalar, scalars_of
from ..digits import estimate_text
from ..fit import Finding, Fit
from ..residuals.wording import listed

# A parameter names the modes if their means span this many of its sds within them.
APART, MOST_NAMED = 3, 3


def check(fit: Fit) -> list[Finding]:
    modes = fit.modes
    if len(modes) == 1:
        return []
    telling = _telling(fit)
    described = "; ".join(_describe(mode, telling) for mode in modes)
    text = (
        f"The posterior has {len(modes)} separate modes: {described}. The table mixes them, so "
        "its means may lie where no mode does."
    )
    if not all(mode.members.any(axis=1).all() for mode in modes):
        text += " Not every chain visited them all, so do not trust those shares."
    return [Finding(False, f"{text} {_cure(fit, telling)}")]


def _telling(fit: Fit) -> list[Scalar]:
    """The parameters in which the modes differ most."""
    scalars = [scalar for scalar in scalars_of(fit.draws) if scalar.kind in KINDS]
    values = np.array([scalar.unbounded for scalar in scalars])
    by_mode = [values[:, mode.members.ravel()] for mode in fit.modes]
    spans = np.ptp([own.mean(axis=1) for own in by_mode], axis=0)
    within = np.mean([own.std(axis=1) for own in by_mode], axis=0)
    separation = spans / within.clip(1e-300)
    # Modes that lie side by side along a ridge differ little in any one parameter.
    count = min(int((separation > APART).sum()), MOST_NAMED) or 2
    return [scalars[k] for k in np.sort(np.argsort(-separation)[:count])]


def _describe(mode: Mode, telling: list[Scalar]) -> str:
    places = []
    for scalar in telling:
        own = scalar.values[mode.members.ravel()]
        places.append(f"{scalar.name} = {estimate_text(own.mean(), own.std())}")
    return f"{mode.share:.0%} of the draws near {listed(places)}"


def _cure(fit: Fit, telling: list[Scalar]) -> str:
    cures = []
    if located := [repr(scalar.subject) for scalar in telling if scalar.kind in ("m", "shared")]:
        cures.append(f"narrower bounds on {' or '.join(located)}")
    cures.append("a prior" if isinstance(fit.problem.prior, WeakPrior) else "a firmer prior")
    return (
        f"If you know which is real, rule out the rest with {' or with '.join(cures)}; if not, add "
        "another kind of measurement, on which they disagree."
    )
