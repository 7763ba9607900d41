"""Was the emulators' error left out, because it could have mimicked a misfit?"""

from ...trace.draws import misfit_of
from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    if (misfit := misfit_of(fit.idata)) is None:
        return []
    cure = "" if fit.problem.discrepancy else " discrepancy=True may describe that misfit."
    text = (
        f"The simulators miss a typical experiment by {misfit**0.5:.1f} times what the noise "
        "allows, in ways that the emulators' error could mimic. So the posterior rests on the "
        f"emulators' means alone, and its intervals leave their error out.{cure}"
    )
    return [Finding(False, text)]
