"""Did the emulator predict the verification runs as well as it claimed to?"""

import numpy as np

from ..fit import Finding, Fit


def check(fit: Fit) -> list[Finding]:
    if not len(fit.verification):
        return []
    rms = float(np.sqrt((fit.verification["z"] ** 2).mean()))
    verdict = "as it claims" if rms < 2 else "more than it claims, so add runs"
    text = f"At the verification runs the emulator erred by {rms:.1f} sds, {verdict}."
    return [Finding(rms < 2, text)]
