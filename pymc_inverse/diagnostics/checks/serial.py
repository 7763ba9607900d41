"""Are neighbouring residuals on a curve alike, though the noise was taken as independent?"""

import numpy as np
from scipy import special

from ..residuals import Residuals, Verdict
from ..residuals.axes import waves
from ..residuals.wording import chance, emulator_caveat

LEVEL = 0.01
# A correlation below this narrows no interval by more than a tenth.
TOLERATED = 0.1
MIN_PAIRS = 20
# What all curves share is a pattern, so a smooth fit to it is taken out, given this many curves.
MIN_CURVES, N_WAVES = 3, 16


def judge(residuals: Residuals) -> Verdict | None:
    problem, split = residuals.problem, residuals.split
    if problem.along is None:
        return None
    measured, found = problem.measured, []
    within, used = measured.of_table(split.within), measured.of_table(split.used)
    follows = used & np.roll(used, 1) & (measured.gap > 0) & (measured.gap < np.inf)
    for j, name in enumerate(problem.output_names):
        own = used & (measured.output == j)
        if (pairs := np.flatnonzero(follows & own)).size < MIN_PAIRS:
            continue
        values = within.copy()
        if np.unique(measured.segment[own]).size >= MIN_CURVES:
            basis = waves(problem.along[measured.row[own]], min(N_WAVES, pairs.size // 10))
            values[own] -= basis @ np.linalg.lstsq(basis, values[own])[0]
        now, before = values[pairs], values[pairs - 1]
        rho = now @ before / max(np.sqrt((now @ now) * (before @ before)), 1e-300)
        # Fitting the inputs makes this negative on average, so the test errs on the safe side.
        p_value = special.ndtr(-rho * np.sqrt(pairs.size)) * len(problem.output_names)
        found.append((p_value, -rho, name, float(np.median(measured.gap[pairs]))))
    if not found:
        return None
    objections = [test for test in found if test[0] < LEVEL and -test[1] > TOLERATED]
    if not objections:
        return Verdict(1.0, True, "no correlation along the curves")
    p_value, rho, name, gap = min(objections)
    rho = min(-rho, 0.9999)
    text = (
        f"Neighbouring residuals of {name!r} along {problem.along_name!r} have a correlation of "
        f"{rho:.2f} ({chance(p_value)}), so a curve holds less than its rows suggest, and each "
        f"case's inputs may be {np.sqrt((1 + rho) / (1 - rho)):.1f} times less certain than shown. "
    )
    if problem.noise_length is None:
        text += f"Pass noise_length=pmi.NoisePrior({-gap / np.log(rho):.2g}, 1)."
    else:
        text += "That is beyond noise_length; raise it, or keep only every few rows."
    share = residuals.emulator_share[split.used].mean()
    return Verdict(p_value, False, text + emulator_caveat(share, rho))
