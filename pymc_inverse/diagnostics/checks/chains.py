"""Did the chains converge?"""

from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    return [Finding(fit.convergence.converged, str(fit.convergence))]
