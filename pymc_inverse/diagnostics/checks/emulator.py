"""Is the emulator good enough where the posterior is?"""

import numpy as np

from ...emulator.screening import describe, doubtful, listing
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
    problem, runs = fit.problem, fit.runs[fit.runs["status"] == "done"]
    points, outputs = (
        runs[list(names)].to_numpy() for names in (problem.point_names, problem.output_names)
    )
    odd = doubtful(problem, outputs)
    named = [
        f"run {runs.index[k]}, {describe(problem, points[k], outputs[k], odd[k])}"
        for k in np.flatnonzero(odd.any(axis=1))
    ]
    if not named or len(named) == len(runs):
        return ""
    return (
        f" These runs are unlike any observation: {listing(named, 3)}. If they failed, list such "
        "values in pmi.Kriging(failure_codes=[...]); if not, narrower bounds or the logarithm of "
        "the output may help."
    )
