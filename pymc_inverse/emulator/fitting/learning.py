"""Choose among kinds of model for one output, and allow for the doubt that remains."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from ..predictor.kernels import KERNELS
from .bends import unbent_output
from .evidence import Evidence, Fit, Lesson
from .system import JITTER, Hyperparameters, correlations, left_out_precision, solve

SMOOTHNESS = ("squared_exponential", "matern52", "matern32")
# The ratios of an output's extremes for which its logarithm is tried.
DECADES = 5.0, 1e10
# The log-posterior by which a nugget that was not asked for must win. On the benchmarks' tuning
# problems, this finds it in 85% of a noisy solver's outputs, and in under 1% of the others.
NUGGET_MARGIN = 2.0
# And that by which free coefficients of a coarse model must: any smooth function explains a little.
COARSE_MARGIN = 3.0
# A coarse model is copied only if that leaves less than this share of the output's sd.
NEARLY_RIGHT = 0.5
# Among rough runs, one this many sds from the others' prediction gets a nugget of its own.
OUTLYING, OUTLIER_ROUNDS = 3.5, 3
# A kind of model this far behind the best, in log-posterior, is not looked at again.
BEHIND = 5.0
# More runs than this are thinned to choose the kind of model.
MAX_CHOOSING = 160
MAX_DOUBT = 25.0
# Standardised outputs this close are equal.
TIED = 1e-12
# The most starts of a search that only tries a nugget.
ROUGH_STARTS = 2
# The step, in posterior sds, of the difference that carries the scores' error to a prediction.
STEP = 0.05

# The trend's terms at points z.
Trend = Callable[[np.ndarray], np.ndarray]


def standardised(columns: np.ndarray) -> tuple[np.ndarray, float]:
    """Centred columns whose rows have a mean square of 1, and what they were divided by."""
    centre = columns.mean(axis=0)
    y = columns - centre
    least = 1e-14 * np.linalg.norm(centre) + 1e-100
    spread = float(max(np.linalg.norm(y) / np.sqrt(len(y)), least))
    # Only the runs' inner products matter, so a long curve costs no more.
    y = np.linalg.qr(y.T, mode="r").T if y.shape[1] > len(y) else y
    return y / spread, spread


def kinds_of(evidence: Evidence, zero: float | None, same: np.ndarray | None) -> list[Evidence]:
    """With each kernel, if that is "auto".

    An output that may be bent says where its `zero` is. `same` are the coefficients with which the
    trend would be a coarse model's own output.
    """
    kinds = [replace(evidence, output_bend=bend) for bend in _bends(evidence.y[:, 0], zero)]
    if size := len(evidence.groups):
        unused = [replace(kind, groups=("unused",) * size) for kind in kinds]
        free = [replace(kind, log_prior=-COARSE_MARGIN * kind.weight) for kind in kinds]
        kinds = unused + free
    if same is not None:
        copy = replace(evidence, expected=tuple(same), groups=("copy",) * size)
        if copy.rest.std() < NEARLY_RIGHT:
            may_bend = zero is not None and not _has_tied_extreme(copy.rest[:, 0])
            kinds.append(replace(copy, output_bend=None if may_bend else 0.0))
    kernels = SMOOTHNESS if evidence.kernel == "auto" else (evidence.kernel,)
    return [replace(kind, kernel=kernel) for kernel in kernels for kind in kinds]


def taught_kind(evidence: Evidence, zero: float | None, lesson: Lesson) -> Evidence:
    """The kind that follows a lesson."""
    has_logarithm = zero is not None and ((evidence.y[:, 0] - zero) * zero < 0).all()
    return replace(
        evidence,
        kernel=lesson.kernel,
        nugget=lesson.has_nugget(len(evidence.z)),
        output_bend=-1 / zero if zero and has_logarithm and lesson.logarithmic else 0.0,
        log_prior=lesson.log_prior,
        lesson=lesson,
    )


def _bends(y: np.ndarray, zero: float | None) -> list[float | None]:
    """The output's bends that are worth a try; None is a learned one."""
    if zero is None or _has_tied_extreme(y):
        return [0.0]
    sizes = (y - zero) * np.sign(-zero)
    # A logarithm over decades lies too far out in the prior of a learned bend.
    wide = sizes.min() > 0 and DECADES[0] < sizes.max() / sizes.min() < DECADES[1]
    return [None, -1 / zero] if wide else [None]


def _has_tied_extreme(y: np.ndarray) -> bool:
    """Runs that share the least or the greatest value would pull an asymptote onto it."""
    gaps = np.diff(np.sort(y))
    return bool(min(gaps[0], gaps[-1]) <= TIED)


def estimate(
    kinds: Sequence[Evidence], trend: Trend, nugget: bool | str, n_starts: int, margin: float
) -> Hyperparameters:
    """The hyperparameters of the best of the `kinds`. With `nugget="auto"`, the runs decide."""
    whole, n = kinds[0], len(kinds[0].y)
    plain = len(kinds) == 1 and not (whole.warped or whole.groups)
    thin = not plain and n > MAX_CHOOSING
    if thin:
        kept = np.arange(MAX_CHOOSING) * n // MAX_CHOOSING
        kinds = [replace(k, z=k.z[:, kept], y=k.y[kept], trend=k.trend[kept]) for k in kinds]
    fits = contenders([kind for kind in kinds if kind.lesson is None], nugget, n_starts, margin)
    # Only a point with two results, or the user, overrules a lesson on the need for a nugget.
    taught = (replace(k, nugget=k.nugget or nugget in (True,)) for k in kinds if k.lesson)
    fits += [kind.maximise() for kind in taught]
    odds = np.zeros(1) if len(fits) == 1 else np.array([fit.log_evidence for fit in fits])
    best = fits[odds.argmax()]
    doubt = 1.0 if plain else _doubt(fits, special.softmax(odds), trend)
    if thin:
        all_runs = replace(best.evidence, z=whole.z, y=whole.y, trend=whole.trend)
        best = all_runs.maximise(start=best.scores)
    if nugget == "auto" and best.evidence.nugget:
        best = _without_outliers(best, min(n_starts, ROUGH_STARTS))
    return replace(best.hyper, doubt=doubt)


def contenders(
    kinds: Sequence[Evidence], nugget: bool | str, n_starts: int, margin: float = NUGGET_MARGIN
) -> list[Fit]:
    """The fits that are not far behind the best: either all with a nugget, or all without."""

    def best(fits: list[Fit]) -> float:
        return max(fit.log_posterior for fit in fits)

    fits = [replace(kind, nugget=nugget in (True,)).maximise(n_starts) for kind in kinds]
    if nugget == "auto":
        needed = best(fits) + margin * kinds[0].weight
        rough: list[Fit] = []
        # Noise shows best against the smoothest kernel, which is the first.
        for kind in kinds:
            if kind.kernel == kinds[0].kernel or best(rough) > needed - BEHIND:
                rough.append(replace(kind, nugget=True).maximise(min(n_starts, ROUGH_STARTS)))
        fits = rough if best(rough) >= needed else fits
    return [fit for fit in fits if fit.log_posterior >= best(fits) - BEHIND]


def _without_outliers(fit: Fit, n_starts: int) -> Fit:
    """Give each outlying run a nugget of its own, as large as its squared leave-one-out error."""
    evidence, n = fit.evidence, len(fit.evidence.y)
    own = np.zeros(n)
    for _ in range(OUTLIER_ROUNDS):
        weights, whiten = solve(evidence.z, evidence.y, evidence.trend, fit.hyper)
        precision = left_out_precision(whiten, n)
        squared = (weights[:n] ** 2).sum(axis=1) / precision / fit.hyper.variance
        if squared.max() < OUTLYING**2:
            break
        # An outlier's neighbours look wrong too, but less so.
        worst = squared > max(OUTLYING**2, squared.max() / 2)
        own += worst * squared / precision
        fit = replace(evidence, own_nugget=tuple(own)).maximise(n_starts)
    return fit


def _doubt(fits: list[Fit], chances: np.ndarray, trend: Trend) -> float:
    """The variance of all the plausible predictors together over the best one's, between the runs.

    By the law of total variance, over the kinds of model and then, to first order, over the best
    one's hyperparameters. The runs are dense where the posterior is, so most points lie there.
    """
    best = fits[chances.argmax()]
    evidence, z = best.evidence, best.evidence.z
    neighbours = KDTree(z.T).query(z.T, [2, min(3, z.shape[1])])[1]
    between = ((z[:, :, None] + z[:, neighbours]) / 2).reshape(len(z), -1)
    predict = partial(_predict, evidence, between, trend(between))

    predictions = [predict(fit.hyper) for fit in fits]
    centre, claimed = predictions[chances.argmax()]
    total = np.zeros(claimed.size)
    for (mean, variance), chance in zip(predictions, chances, strict=True):
        total += chance * (variance + ((mean - centre) ** 2).sum(axis=1))
    for move in best.spread:
        moved = predict(evidence.unpack(best.scores + STEP * move))[0]
        total += (((moved - centre) / STEP) ** 2).sum(axis=1)
    # The variance is estimated too: its errors are Student's, and the fit has used up some runs.
    dof = evidence.weight * evidence.dof
    used = evidence.size - (best.spread**2).sum()
    student = 1 + 2 / max(dof - 2, 1)
    factor = student * dof / max(dof - used, 2)
    return float(np.clip(factor * np.mean(total / claimed), 1, MAX_DOUBT))


def _predict(
    runs: Evidence, points: np.ndarray, terms: np.ndarray, hyper: Hyperparameters
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (B, columns) and the variance (B,) at `points`, where the trend has `terms`."""
    n, kind = len(runs.y), KERNELS.index(hyper.kernel)
    weights, whiten = solve(runs.z, runs.y, runs.trend, hyper)
    near = correlations(kind, hyper.coordinates(runs.z), hyper.coordinates(points))[0]
    features = np.concatenate([near[:, : len(terms)], terms.T])
    squares = (whiten @ features) ** 2
    left = 1 - squares[:n].sum(axis=0) + squares[n:].sum(axis=0)
    mean, gain = unbent_output(features.T @ weights, hyper.output_bend)
    variance = hyper.variance * np.maximum(left, JITTER) * gain[:, 0] ** 2
    return hyper.baseline(terms) + mean, variance
