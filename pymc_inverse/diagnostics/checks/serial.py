"""Are neighbouring residuals on a curve alike, though the noise was taken as independent?

They are if each curve wanders in its own way, which is correlated noise. They also are if all
curves miss in the same way, which is a fault of the simulator. Taking that for noise would hide it,
and spoil predictions, so its cure comes first.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ...problem import InverseProblem
from ..residuals import Residuals, Verdict
from ..residuals.axes import waves
from ..residuals.cures import discrepancy_cure
from ..residuals.wording import chance, emulator_caveat

LEVEL = 0.01
# A correlation below this narrows no interval by more than a tenth.
TOLERATED = 0.1
MIN_PAIRS = 20
# What all curves share is a pattern, so a smooth fit to it is taken out, given this many curves.
MIN_CURVES, N_WAVES = 3, 16
# The level at which that pattern is named, and the least part of the residuals' variance it holds.
SHARED_LEVEL, MIN_SHARED = 0.025, 0.05
N_FLIPS = 1000


class Serial(NamedTuple):
    """One output's test."""

    p_value: float
    correlation: float
    name: str
    gap: float  # the usual distance between neighbours
    shared: float  # the part of the residuals' variance that all cases share; 0 if it may be chance


def judge(residuals: Residuals) -> Verdict | None:
    problem = residuals.problem
    if problem.along is None:
        return None
    tests = [test for j in range(len(problem.output_names)) if (test := _test(residuals, j))]
    if not tests:
        return None
    objections = [test for test in tests if test.p_value < LEVEL and test.correlation > TOLERATED]
    if not objections:
        return Verdict(1.0, True, "no correlation along the curves")
    worst = min(objections, key=lambda test: (test.p_value, -test.correlation))
    rho = min(worst.correlation, 0.9999)
    text = (
        f"Neighbouring residuals of {worst.name!r} along {problem.along_name!r} have a correlation "
        f"of {rho:.2f} ({chance(worst.p_value)}), so a curve holds less than its rows suggest, and "
        f"each case's inputs may be {np.sqrt((1 + rho) / (1 - rho)):.1f} times less certain than "
        f"shown. {_cure(residuals.stated, worst.shared, -worst.gap / np.log(rho))}"
    )
    share = residuals.emulator_share[residuals.split.used].mean()
    return Verdict(worst.p_value, False, text + emulator_caveat(share, rho))


def _test(residuals: Residuals, output: int) -> Serial | None:
    problem, split, measured = residuals.problem, residuals.split, residuals.problem.measured
    assert problem.along is not None
    values, used = measured.of_table(split.within).copy(), measured.of_table(split.used)
    follows = used & np.roll(used, 1) & (measured.gap > 0) & (measured.gap < np.inf)
    own = used & (measured.output == output)
    if (pairs := np.flatnonzero(follows & own)).size < MIN_PAIRS:
        return None
    shared = 0.0
    if np.unique(measured.segment[own]).size >= MIN_CURVES:
        rows = measured.row[own]
        basis = linalg.orth(waves(problem.along[rows], min(N_WAVES, pairs.size // 10)))
        shared = shared_part(values[own], basis, problem.case_index[rows])
        values[own] -= basis @ (basis.T @ values[own])
    now, before = values[pairs], values[pairs - 1]
    rho = now @ before / max(np.sqrt((now @ now) * (before @ before)), 1e-300)
    # Fitting the inputs makes this negative on average, so the test errs on the safe side.
    p_value = special.ndtr(-rho * np.sqrt(pairs.size)) * len(problem.output_names)
    gap = float(np.median(measured.gap[pairs]))
    return Serial(p_value, rho, problem.output_names[output], gap, shared)


def shared_part(values: np.ndarray, basis: np.ndarray, cases: np.ndarray) -> float:
    """Of the values' variance, in one curve of the orthonormal `basis`; 0 if it may be chance.

    Without such a curve, a case's residuals are as likely with the opposite sign, however they are
    correlated. So the curve's size is set against those with whole cases' signs flipped at random.
    """
    by_case = np.zeros((cases.max() + 1, basis.shape[1]))
    np.add.at(by_case, cases, basis * values[:, None])
    size = (by_case.sum(axis=0) ** 2).sum()
    signs = np.random.default_rng(0).choice([-1, 1], (N_FLIPS, len(by_case)))
    by_chance = ((signs @ by_case) ** 2).sum(axis=1)
    part = (size - by_chance.mean()) / max(values @ values, 1e-300)
    is_real = np.mean(by_chance > (1 - 1e-9) * size) < SHARED_LEVEL
    return float(part) if is_real and part > MIN_SHARED else 0.0


def _cure(problem: InverseProblem, shared: float, length: float) -> str:
    if problem.noise_length is None:
        for_noise = f"pass noise_length=pmi.NoisePrior({length:.2g}, 1)"
    else:
        for_noise = "raise noise_length, or keep only every few rows"
    if not shared:
        return f"To allow for that, {for_noise}."
    return (
        f"All cases also share one pattern of misfit, with {shared:.0%} of the residuals' "
        f"variance, so first {discrepancy_cure(problem, problem.along_name)}. Only if the "
        f"correlation remains, {for_noise}."
    )
