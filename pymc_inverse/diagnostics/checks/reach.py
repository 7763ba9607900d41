"""Can inputs within the bounds produce every observation?"""

from ...likelihood.reach import unreachable, unreachable_message
from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    names = unreachable(fit.study)
    return [Finding(False, unreachable_message(fit.problem, names))] if names else []
