"""Did the reduced joint error still hold where the chains ended?"""

from ..._compat import groups_of
from ...sampling.joint.reduction import JointError
from ...trace.layout import JOINT_LEFT_OUT
from ..fit import Finding, Fit

# The form was chosen at other states, so it may miss its tolerance by this much by chance.
MARGIN = 0.15


def check(fit: Fit) -> list[Finding]:
    stats = groups_of(fit.idata).get("sample_stats")
    left_out = 0 if stats is None else stats.attrs.get(JOINT_LEFT_OUT, 0)
    if left_out < JointError(fit.study).tolerance + MARGIN:
        return []
    text = (
        "The chains went where the emulator's joint error is larger than tuning saw, so intervals "
        f"may be up to {(1 + left_out) ** 0.5 - 1:.0%} too narrow. Add runs."
    )
    return [Finding(False, text)]
