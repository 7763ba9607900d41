"""Is the emulator good enough where the posterior is?"""

from ..accuracy import GOOD_ENOUGH
from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    if fit.accuracy is None:
        return []
    return [Finding(fit.accuracy.bound <= GOOD_ENOUGH, str(fit.accuracy))]
