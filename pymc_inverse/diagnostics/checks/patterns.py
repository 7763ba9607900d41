"""Do the residuals, or the cases' inputs, follow a condition or the order of the rows?

Each test is the score test for adding a curve to one output, or to the mean of one input.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..residuals import Residuals, Verdict
from ..residuals.axes import Axis, axes_of, waves
from ..residuals.split import NOISE_WEIGHT, SIZE_WEIGHT
from ..residuals.wording import chance, emulator_caveat, listed

LEVEL = 0.03
# The numbers of cosines in the curves that are tried, and the fewest values for each cosine.
SIZES, VALUES_PER_WAVE = (1, 2, 4, 8, 16), 3
MIN_VALUES = 6
# With many data, a pattern must also explain enough to move an sd by this many posterior sds.
MIN_SHIFT = 0.5
# Inputs and outputs whose shifts the data confuse beyond this correlation are tested as one.
SAME = 0.95
# Added to each term's variance: what little is left of a term that m can mimic is mostly curvature.
RIDGE = 0.05


class Curve(NamedTuple):
    """The terms of a curve along an axis, the first of which is a constant."""

    subject: str
    places: np.ndarray  # (k,): where on the axis each residual lies
    residual: np.ndarray  # (k,)
    basis: np.ndarray  # (k, terms)
    information: np.ndarray  # (terms, terms): the covariance of basis' residual
    overlap: np.ndarray  # (terms, q): its covariance with the score of m
    population: np.ndarray  # (terms,): the part of its variance that is due to C


class Pattern(NamedTuple):
    p_value: float
    axis: Axis
    curve: Curve
    size: int
    explained: float


def judge(residuals: Residuals) -> Verdict | None:
    problem, inputs = residuals.problem, _inputs(residuals)
    tests = [
        test
        for axis in axes_of(problem)
        for curve in (*_of_outputs(residuals, axis), *_of_inputs(residuals, axis, inputs))
        for test in _test(residuals, axis, curve)
    ]
    if not tests:
        return None
    least = MIN_SHIFT * np.sqrt(2 * len(problem.case_labels))
    found = [t for t in tests if t.p_value * len(tests) < LEVEL and t.explained - t.size > least]
    if not found:
        kinds = {"row order" if t.axis.name is None else "conditions": 0 for t in tests}
        return Verdict(1.0, True, f"no pattern in the {' or '.join(kinds)}")
    best = min(found, key=lambda test: (test.p_value, test.size - test.explained))
    p_value = best.p_value * len(tests)
    others = [*{str(test.axis): 0 for test in found if test.axis is not best.axis}]
    share = residuals.emulator_share[residuals.split.used].mean()
    text = _text(residuals, best, p_value)
    text += f" There is also a pattern in {listed(others)}." if others else ""
    text += emulator_caveat(share, best.explained / best.curve.residual.size)
    return Verdict(p_value, False, text)


def _inputs(residuals: Residuals) -> dict[int, list[str]]:
    """The inputs to test, each with the names of those that it stands for."""
    split, problem = residuals.split, residuals.problem
    names = problem.varying_names
    if split.used.size == len(problem.case_labels) and not problem.condition_names:
        return {}  # Cases that are measured once, and alike, cannot tell the inputs apart.
    directions = np.linalg.inv(split.parameters.root)
    information = directions.T @ split.information.sum(axis=0) @ directions
    sd = np.sqrt(np.diag(information).clip(1e-300))
    alike = np.abs(information) / np.outer(sd, sd) > SAME
    if len(problem.case_labels) == len(problem.observed):
        # An input that acts just as an output's residual does cannot be blamed for it.
        lever = split.lever @ directions / np.sqrt(split.precision.clip(1e-300))[..., None]
        count = split.used.sum(axis=0).clip(1)[:, None]
        covered = (np.abs(lever.sum(axis=0)) / np.sqrt(count) / sd > SAME).any(axis=0)
    else:
        covered = np.zeros(len(names), bool)
    inputs = {}
    for k in np.flatnonzero(alike.diagonal()):
        if not covered[k]:
            inputs[k] = [repr(names[h]) for h in np.flatnonzero(alike[k])]
            covered |= alike[k]
    return inputs


def _basis(places: np.ndarray) -> np.ndarray | None:
    if places.size < MIN_VALUES or np.ptp(places) == 0:
        return None
    return waves(places, min(SIZES[-1], places.size // VALUES_PER_WAVE))


def _of_outputs(residuals: Residuals, axis: Axis) -> Iterator[Curve]:
    split, copies = residuals.split, residuals.replicates
    for j in range(split.used.shape[1]):
        rows = split.used[:, j]
        if (basis := _basis(axis.values[rows])) is None:
            continue
        columns = np.zeros((rows.size, basis.shape[1]))
        columns[rows] = basis / np.sqrt(split.precision[rows, j, None])
        along = split.cases.sum(split.P[:, j, :, None] * columns[:, None])
        effect = along * split.left[..., None]
        information = columns.T @ columns - np.tensordot(along, effect, ([0, 1], [0, 1]))
        yield Curve(
            f"The residuals of {residuals.problem.output_names[j]!r} follow",
            axis.values[rows],
            (split.z[:, j] - copies.z[..., j].mean(axis=0))[rows],
            basis,
            information,
            columns.T @ split.lever[:, j],
            (effect**2).sum(axis=(0, 1)),
        )


def _of_inputs(residuals: Residuals, axis: Axis, inputs: dict[int, list[str]]) -> Iterator[Curve]:
    split = residuals.split
    cases = split.cases.sum(split.used.sum(axis=1)) > 0
    means = split.cases.sum(axis.values) / split.cases.sum(np.ones(axis.values.size))
    # Cases with one design must tie, in whatever order their rows were summed.
    step = 1e-9 * np.ptp(axis.values) or 1
    places = np.round(means[cases] / step) * step
    if (basis := _basis(places)) is None:
        return
    score = (split.score - residuals.replicates.score.mean(axis=0))[cases]
    for k, names in inputs.items():
        direction = np.linalg.inv(split.parameters.root)[:, k]
        overlap = split.information[cases] @ direction
        yield Curve(
            f"The input {' or '.join(names)} follows",
            places,
            score @ direction,
            basis,
            (basis.T * (overlap @ direction)) @ basis,
            basis.T @ overlap,
            (overlap**2).sum(axis=1) @ basis**2,
        )


def _test(residuals: Residuals, axis: Axis, curve: Curve) -> Iterator[Pattern]:
    """A test for each size of curve, with m and the curve's constant left free."""
    split, copies, q = residuals.split, residuals.replicates, curve.overlap.shape[1]
    of_m = (split.score - copies.score.mean(axis=0)).sum(axis=0)
    score = np.append(of_m, curve.basis.T @ curve.residual) / np.sqrt(copies.inflation)
    own = curve.information + RIDGE * np.diag(curve.information.diagonal())
    information = np.block([[split.information.sum(axis=0), curve.overlap.T], [curve.overlap, own]])
    gains = _gains(score, information)[q + 1 :]
    # The variances were fitted to these same residuals, which bounds what a curve can explain.
    share = curve.population[1:].cumsum() / curve.information.diagonal()[1:].cumsum().clip(1e-300)
    n_cases = max(split.seen.any(axis=1).sum(), 1)
    rank = max(split.seen.sum() / n_cases, 1)
    population_df = n_cases - 1 + residuals.refit.prior_weight * (1 - 1 / rank) + SIZE_WEIGHT
    noise_df = split.precision.sum() + NOISE_WEIGHT
    df = 1 / (share**2 / population_df + (1 - share) ** 2 / noise_df)
    sizes = {min(size, gains.size) for size in SIZES if size < 1.5 * gains.size + 1}
    for size in sorted(sizes):
        terms, explained = np.isfinite(gains[:size]).sum(), np.nansum(gains[:size])
        if 0 < terms < (total := df[size - 1]):
            p_value = special.betainc((total - terms) / 2, terms / 2, max(1 - explained / total, 0))
            yield Pattern(p_value, axis, curve, size, explained)


def _gains(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The χ² that each term adds to those before it; NaN if it is a combination of them."""
    gains, least = np.full(score.size, np.nan), 1e-4 * information.diagonal()
    for k in range(score.size):
        if information[k, k] > max(least[k], 1e-200):
            gains[k], column = score[k] ** 2 / information[k, k], information[k] / information[k, k]
            score = score - column * score[k]
            information = information - column[:, None] * information[k]
    return gains


def _text(residuals: Residuals, pattern: Pattern, p_value: float) -> str:
    axis, curve = pattern.axis, pattern.curve
    basis = curve.basis[:, : pattern.size + 1]
    smooth = basis @ np.linalg.lstsq(basis, curve.residual)[0]
    high, low = (
        axis.place(residuals.problem, curve.places[k]) for k in (smooth.argmax(), smooth.argmin())
    )
    cure = (
        "Look for a drift or for batches; pass the cause as a condition that the simulator uses, "
        "or fit the periods apart."
        if axis.name is None
        else f"Add the missing effect to the simulator, or fit a narrower range of {axis.name!r}."
    )
    return (
        f"{curve.subject} {axis}, highest near {high} and lowest near {low} ({chance(p_value)}). "
        f"The fit takes this for random variation, which distorts m and sd. {cure}"
    )
