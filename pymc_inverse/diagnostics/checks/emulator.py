"""Is the emulator good enough where the posterior is?"""

import numpy as np

from ...emulator.failures.screening import describe, doubtful, in_short, listing
from ...problem.runs import outputs_of, rows_of
from ..accuracy import GOOD_ENOUGH
from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    if fit.accuracy is None:
        return []
    if fit.accuracy.bound <= GOOD_ENOUGH:
        return [Finding(True, str(fit.accuracy))]
    return [Finding(False, str(fit.accuracy) + _likely_cause(fit))]


def _likely_cause(fit: Fit) -> str:
    """Name the runs that stand out, though not enough to be called failures."""
    good, named = fit.runs[fit.runs["status"] == "done"], []
    for e, (part, emulator) in enumerate(zip(fit.problem.parts, fit.study.emulators, strict=True)):
        runs = rows_of(good, fit.problem, e)
        points = runs[list(part.point_names)].to_numpy()
        odd = doubtful(part, outputs := in_short(part, outputs_of(runs, part), emulator))
        named += [
            f"run {runs.index[k]}, {describe(part, points[k], outputs[k], odd[k])}"
            for k in np.flatnonzero(odd.any(axis=1))
        ]
    if not named or len(named) == len(good):
        return ""
    learns_transforms = all(emulator.transforms for emulator in fit.study.emulators)
    logarithm = "" if learns_transforms else " or the logarithm of the output"
    return (
        f" These runs are unlike any observation: {listing(named, 3)}. If they failed, list such "
        f"values in pmi.Kriging(failure_codes=[...]); if not, narrower bounds{logarithm} may help."
    )
