"""Did NUTS diverge?"""

from ..._compat import groups_of
from ..fit import Finding, Fit

MAX_SHARE = 0.005


def check(fit: Fit) -> list[Finding]:
    stats = groups_of(fit.idata).get("sample_stats")
    if stats is None or "diverging" not in stats:
        return []
    if (share := float(stats["diverging"].mean())) <= MAX_SHARE:
        return []
    text = (
        f"NUTS diverged in {share:.1%} of the draws, so it may have missed a narrow part of the "
        "posterior. Keep each sd away from zero, or write X as m plus sd times a standard normal."
    )
    return [Finding(False, text)]
