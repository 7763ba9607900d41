"""Do the residuals, or the cases' inputs, follow a condition or the order of the rows?

Each test is the score test for adding a curve to one output, or to the mean of one input.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ...problem import InverseProblem
from ..residuals import Residuals, Verdict
from ..residuals.axes import Axis, axes_of, waves
from ..residuals.cures import discrepancy_cure, is_covariate
from ..residuals.split import M_WEIGHT, NOISE_WEIGHT
from ..residuals.wording import chance, emulator_caveat, listed

# The tests overlap, so sound data fail about half as often as this.
LEVEL = 0.05
# The numbers of cosines in the curves that are tried, and the fewest values for each cosine.
SIZES, VALUES_PER_WAVE = (1, 2, 4, 8, 16), 3
MIN_VALUES = 6
# With many data, a pattern must also explain enough to move an sd by this many posterior sds.
MIN_SHIFT = 0.5
# Inputs and outputs whose shifts the data confuse beyond this correlation are tested as one.
SAME = 0.95
# Added to each term's variance: what little is left of a term that m can mimic is mostly curvature.
RIDGE = 0.03


class Curve(NamedTuple):
    """The terms of a curve along an axis, the first of which is a constant."""

    subject: str
    places: np.ndarray  # (k,): where on the axis each residual lies
    raw: np.ndarray  # (k,): the residuals
    bias: np.ndarray  # (k,): their mean in simulated data
    basis: np.ndarray  # (k, terms)
    information: np.ndarray  # (terms, terms): the covariance of basis' residual
    overlap: np.ndarray  # (terms, q): its covariance with the score of m
    population: np.ndarray  # (terms,): the part of its variance that is due to C
    inputs: tuple[str, ...] = ()  # those that follow it; none for an output's residuals

    @property
    def residual(self) -> np.ndarray:
        return self.raw - self.bias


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
            inputs[int(k)] = [names[h] for h in np.flatnonzero(alike[k])]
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
            split.z[rows, j],
            copies.z[:, rows, j].mean(axis=0),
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
    bias = residuals.replicates.score.mean(axis=0)
    for k, names in inputs.items():
        direction = np.linalg.inv(split.parameters.root)[:, k]
        overlap = split.information[cases] @ direction
        yield Curve(
            f"The input {' or '.join(map(repr, names))} follows",
            places,
            split.score[cases] @ direction,
            bias[cases] @ direction,
            basis,
            (basis.T * (overlap @ direction)) @ basis,
            basis.T @ overlap,
            (overlap**2).sum(axis=1) @ basis**2,
            tuple(names),
        )


def _test(residuals: Residuals, axis: Axis, curve: Curve) -> Iterator[Pattern]:
    """A test for each size of curve, with m and the curve's constant left free."""
    split, q = residuals.split, curve.overlap.shape[1]
    own = curve.information + RIDGE * np.diag(curve.information.diagonal())
    information = np.block([[split.information.sum(axis=0), curve.overlap.T], [curve.overlap, own]])
    raw = np.append(split.score.sum(axis=0), curve.basis.T @ curve.raw)
    bias = np.append(
        residuals.replicates.score.mean(axis=0).sum(axis=0), curve.basis.T @ curve.bias
    )
    # Taking the bias away changes the variance, to which C and the noise were fitted.
    scale = np.linalg.norm(curve.raw) / max(np.linalg.norm(curve.residual), 1e-300)
    # The raw score misleads with many data, and the corrected one with few, so both must agree.
    scores = np.array([(raw - bias) * scale, raw * (scale if residuals.problem.truncated else 1)])
    free, gains = np.split(_gains(scores, information), [q + 1], axis=1)

    share = curve.population[1:].cumsum() / curve.information.diagonal()[1:].cumsum().clip(1e-300)
    df, excess = _freedom(residuals, share)
    most = gains.shape[1]
    for size in sorted({min(size, most) for size in SIZES if size < 1.5 * most + 1}):
        terms, total = np.isfinite(gains[0, :size]).sum(), df[size - 1]
        if 0 < terms < total:
            explained = np.nansum(gains[:, :size], axis=1).min()
            available = max(total * excess - share[size - 1] * np.nansum(free[1, :q]), total / 2)
            left = max(1 - explained / available, 0)
            p_value = special.betainc((total - terms) / 2, terms / 2, left)
            yield Pattern(p_value, axis, curve, size, explained)


def _freedom(residuals: Residuals, share: np.ndarray) -> tuple[np.ndarray, float]:
    """The degrees of freedom of variances of which C makes up `share`, and the χ² for each.

    The variances were fitted to these same residuals, which bounds what a curve can explain.
    """
    split = residuals.split
    n_cases = max(split.seen.any(axis=1).sum(), 1)
    rank = max(split.seen.sum() / n_cases, 1)
    on_m = np.linalg.eigvalsh(split.information.sum(axis=0)).clip(0)
    spent = (on_m / (on_m + M_WEIGHT)).sum()
    population = max(n_cases - spent / rank + residuals.refit.prior_weight * (1 - 1 / rank), 1)
    noise = split.precision.sum() + NOISE_WEIGHT
    excess = (split.r * split.residual).sum() / max(split.used.sum() - spent, 1)
    return 1 / (share**2 / population + (1 - share) ** 2 / noise), max(excess, 1)


def _gains(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The χ² that each term adds to those before it; NaN if it is a combination of them."""
    gains, least = np.full(scores.shape, np.nan), 1e-4 * information.diagonal()
    for k in range(len(information)):
        if information[k, k] > max(least[k], 1e-200):
            gains[:, k] = scores[:, k] ** 2 / information[k, k]
            column = information[k] / information[k, k]
            scores = scores - column * scores[:, k, None]
            information = information - column[:, None] * information[k]
    return gains


def _text(residuals: Residuals, pattern: Pattern, p_value: float) -> str:
    axis, curve = pattern.axis, pattern.curve
    basis = curve.basis[:, : pattern.size + 1]
    smooth = basis @ np.linalg.lstsq(basis, curve.residual)[0]
    high, low = (
        axis.place(residuals.problem, curve.places[k]) for k in (smooth.argmax(), smooth.argmin())
    )
    return (
        f"{curve.subject} {axis}, highest near {high} and lowest near {low} ({chance(p_value)}). "
        "The fit takes this for random variation, which distorts m and sd. "
        + _cure(residuals.stated, axis, curve)
    )


def _cure(problem: InverseProblem, axis: Axis, curve: Curve) -> str:
    if axis.name is None:
        return (
            "Unless you sorted the rows, look for a drift or for batches, and pass the cause in "
            "covariates=."
        )
    otherwise = discrepancy_cure(problem, axis.name)
    if not curve.inputs:
        return f"Add the missing effect to the simulator, or {otherwise}."
    if is_covariate(problem, axis.name, curve.inputs):
        return (
            "Its effect as a covariate is a straight line; add a column for a curve, such as its "
            f"square, or {otherwise}."
        )
    return f"Pass {axis.name!r} in covariates=, or {otherwise}."
