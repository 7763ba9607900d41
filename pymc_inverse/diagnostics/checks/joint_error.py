"""Did the reduced joint error still hold where the chains ended?"""

from ..._compat import groups_of
from ...trace.layout import JOINT_LEFT_OUT
from ..fit import Finding, Fit

# Above the sampler's tolerances, which it may miss a little by chance: it met them at other states.
MOST_LEFT_OUT = 0.2


def check(fit: Fit) -> list[Finding]:
    stats = groups_of(fit.idata).get("sample_stats")
    left_out = 0 if stats is None else stats.attrs.get(JOINT_LEFT_OUT, 0)
    if left_out < MOST_LEFT_OUT:
        return []
    text = (
        "The chains went where the emulator's joint error is larger than tuning saw, so intervals "
        f"may be up to {(1 + left_out) ** 0.5 - 1:.0%} too narrow. Add runs."
    )
    return [Finding(False, text)]
