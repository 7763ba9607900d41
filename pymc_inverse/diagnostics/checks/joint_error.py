"""Did the reduced joint error still hold where the chains ended?"""

from ..._compat import groups_of
from ...sampling.likelihood.low_rank import TOLERANCE
from ...trace.layout import JOINT_LEFT_OUT
from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    stats = groups_of(fit.idata).get("sample_stats")
    # It was chosen at other states, so it may miss the tolerance a little by chance.
    if stats is None or (left_out := stats.attrs.get(JOINT_LEFT_OUT, 0)) < 4 * TOLERANCE:
        return []
    text = (
        "The chains went where the emulator's joint error is larger than tuning saw, so intervals "
        f"may be up to {(1 + left_out) ** 0.5 - 1:.0%} too narrow. Add runs."
    )
    return [Finding(False, text)]
