"""Are the inputs at which a true simulator gives no answer far from the population?"""

import numpy as np

from ...trace.draws import evenly, has_inputs
from ...trace.new_cases import new_cases
from ..digits import data_text
from ..fit import Finding, Fit

MAX_IMPOSSIBLE = 0.02
N_POINTS, N_STATES = 4000, 8


def check(fit: Fit) -> list[Finding]:
    study, problem, rng = fit.study, fit.problem, np.random.default_rng(0)
    if study.emulators:
        return []
    which = rng.integers(len(fit.draws.m), size=N_POINTS)
    x = new_cases(fit.draws, which, 1, rng)[:, 0]
    points = study.points(x, study.conditions[rng.integers(len(study.conditions), size=N_POINTS)])
    failed = ~study.response.moments(points).valid
    if not failed.any():
        return []
    text = f"The simulator is not finite for {failed.mean():.1%} of the fitted population"
    if has_inputs(fit.idata) and _holds_impossible_draws(fit):
        cure = "narrow the bounds to where it is finite, and sample again"
        return [Finding(False, f"{text}, and some draws of X lie there; {cure}.")]
    if failed.mean() < MAX_IMPOSSIBLE:
        return [Finding(True, f"{text}; those inputs are taken as impossible.")]
    example = study.natural(points[failed][0])
    texts = map(data_text, example, study.natural(points).std(axis=0))
    where = ", ".join(f"{k} = {v}" for k, v in zip(problem.point_names, texts, strict=True))
    truncate = "" if problem.truncated else " and pass truncated=True"
    text += (
        f", as at {where}. Those inputs are taken as impossible, so m and sd describe only the "
        "rest. Make the simulator finite there; or, if they cannot occur, move the bounds to that "
        f"limit{truncate}."
    )
    return [Finding(False, text)]


def _holds_impossible_draws(fit: Fit) -> bool:
    points = fit.study.row_points(fit.draws.inputs[evenly(len(fit.draws.X), N_STATES)])
    mean = fit.study.response.moments(points.reshape(-1, points.shape[-1])).mean
    return bool(
        (np.isnan(mean).reshape(len(points), -1) & ~np.isnan(fit.problem.observed).ravel()).any()
    )
