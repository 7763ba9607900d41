"""Does the model fit the data? Each objection is a finding, and the passes share one."""

import numpy as np

from ...problem import InverseProblem
from ..fit import Finding, Fit
from ..residuals import Verdict
from ..residuals.wording import listed
from . import noise_size, outliers, patterns, serial, shape, spread

# An objection with a smaller p-value is worth a warning.
SERIOUS = 0.005

JUDGES = {
    "outliers": outliers.judge,
    "noise": noise_size.judge,
    "correlation": serial.judge,
    "pattern": patterns.judge,
    "spread": spread.judge,
    "shape": shape.judge,
}
# A misfit on the right also upsets the check on the left, which then has nothing to add.
EXPLAINED_BY = {"spread": ("pattern",), "shape": ("pattern", "spread")}


def verdicts(fit: Fit) -> dict[str, Verdict]:
    """Those of the checks that apply."""
    with np.errstate(all="ignore"):
        found = {name: one for name, judge in JUDGES.items() if (one := judge(fit.residuals))}
    if "correlation" in found and not found["correlation"].fine:
        # The other tests count each row as fresh evidence.
        found = {name: found[name] for name in ("noise", "correlation") if name in found}
    for name, causes in EXPLAINED_BY.items():
        objections = [found[c].p_value for c in causes if c in found and not found[c].fine]
        if name in found and min(objections, default=1) < max(found[name].p_value, SERIOUS):
            del found[name]
    return {k: v._replace(text=v.text + _obstacle(fit.problem, v.text)) for k, v in found.items()}


def _obstacle(problem: InverseProblem, text: str) -> str:
    """What stands in the way of the cure that a finding names, if the problem would refuse it."""
    if problem.truncated and "covariates=" in text:
        return " Covariates need a log or logit scale in place of truncated=True."
    if problem.noise_length is not None and ("relative_noise=" in text or "noise_df=" in text):
        return " That would replace noise_length, so then keep only every few rows."
    if problem.noise_law is not None and "noise_length=" in text:
        return (
            f" That would replace {listed(problem.noise_law.options)}; to keep the noise relative, "
            "fit the output's logarithm. Or else keep only every few rows."
        )
    return ""


def check(fit: Fit) -> list[Finding]:
    try:
        found = verdicts(fit).values()
    except (ArithmeticError, ValueError) as error:
        return [Finding(False, f"The model's fit to the data could not be checked: {error}")]
    findings = [Finding(False, verdict.text) for verdict in found if not verdict.fine]
    if passed := [verdict.text for verdict in found if verdict.fine]:
        opening = "Otherwise the" if findings else "The"
        findings.append(Finding(True, f"{opening} data show {listed(passed)}."))
    return findings


def serious(fit: Fit) -> list[Finding]:
    """The objections of `check` that chance would hardly ever raise."""
    try:
        found = verdicts(fit).values()
    except (ArithmeticError, ValueError):
        return []  # The summary says so, and a campaign must still return its result.
    return [Finding(False, v.text) for v in found if not v.fine and v.p_value < SERIOUS]
