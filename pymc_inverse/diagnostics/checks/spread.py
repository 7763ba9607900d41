"""Does the size of the residuals follow a condition or the order of the rows?"""

import numpy as np
from scipy import special

from ...problem import InverseProblem
from ..residuals import Residuals, Verdict
from ..residuals.axes import axes_of, positions, waves
from ..residuals.cures import uses
from ..residuals.wording import chance, emulator_caveat

LEVEL = 0.01
MIN_VALUES = 20
# The residuals must be this many times wider in one third of the axis than in another.
MIN_RATIO = 1.3
# An emulator with a larger share of the variance has the slopes wrong, and so the spread.
MAX_EMULATOR_SHARE = 0.25


def judge(residuals: Residuals) -> Verdict | None:
    problem, split = residuals.problem, residuals.split
    if (share := residuals.emulator_share[split.used].mean()) > MAX_EMULATOR_SHARE:
        return None
    expected, tests = np.abs(residuals.replicates.z).mean(axis=0), []
    for axis in axes_of(problem):
        for j, name in enumerate(problem.output_names):
            rows = split.used[:, j] & (expected[:, j] > 0)
            if rows.sum() < MIN_VALUES or np.ptp(places := axis.values[rows]) == 0:
                continue
            size, usual = np.abs(split.z[rows, j]), expected[rows, j]
            third = (3 * positions(places)).astype(int)
            widths = {k: size[third == k].sum() / usual[third == k].sum() for k in np.unique(third)}
            wide, narrow = (f(widths, key=widths.__getitem__) for f in (max, min))
            ends = [np.median(places[third == k]) for k in (wide, narrow)]
            ratio = widths[wide] / max(widths[narrow], 1e-12)
            excess = size - usual * size.sum() / usual.sum()
            for wave in waves(places, 2).T[1:]:
                p_value = _chance(excess, wave - wave.mean(), split.cases.index[rows])
                tests.append((p_value, ratio, name, axis, ends))
    if not tests:
        return None
    found = [test for test in tests if test[0] * len(tests) < LEVEL and test[1] > MIN_RATIO]
    if not found:
        return Verdict(1.0, True, "an even spread")
    p_value, ratio, name, axis, ends = min(found, key=lambda test: test[0])
    p_value *= len(tests)
    text = (
        f"The spread of the residuals of {name!r} follows {axis}: it is {ratio:.1f} times as wide "
        f"near {axis.place(problem, ends[0])} as near {axis.place(problem, ends[1])} "
        f"({chance(p_value)}). {_cure(residuals.stated)}"
    )
    text += emulator_caveat(share, 1 - ratio**-2)
    return Verdict(p_value, False, text)


def _cure(problem: InverseProblem) -> str:
    by_row = np.ptp(problem.noise_sd, axis=0).any()
    otherwise = "correct those rows' noise_sd" if by_row else "state noise_sd row by row"
    if uses(problem, "relative_noise"):
        return f"Change the balance of relative_noise and noise_sd, or else {otherwise}."
    return f"Pass relative_noise= if it grows with the output, or else {otherwise}."


def _chance(excess: np.ndarray, wave: np.ndarray, case: np.ndarray) -> float:
    """Of so strong a correlation, allowing for the likeness of a case's residuals."""
    terms = excess * wave
    if not (variance := excess.var() * wave @ wave) > 0:
        return 1.0
    variance *= max((np.bincount(case, terms - terms.mean()) ** 2).sum() / (terms @ terms), 1)
    return 2 * special.ndtr(-abs(terms.sum()) / np.sqrt(variance))
