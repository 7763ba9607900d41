"""Did the chains converge?"""

from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    if fit.convergence.converged:
        return [Finding(True, str(fit.convergence))]
    # Its last sentence lists cures, without knowing which of them can apply.
    verdict = str(fit.convergence).rpartition(". ")[0]
    return [Finding(False, f"{verdict}. {_cure(fit)}")]


def _cure(fit: Fit) -> str:
    if not fit.study.emulators:
        return "Raise max_draws."
    if not fit.study.joint:
        return "Raise max_draws, or add runs."
    return "Raise max_draws, add runs, or use emulator_error='marginal'."
