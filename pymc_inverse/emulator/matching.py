"""Fit an emulator for a problem, or make a user's own suit it."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from .._tables.axes import Curves
from .._tables.placing import on_grid
from ..problem import InverseProblem
from ..problem.runs import filled
from ..problem.scales import Scale
from ..problem.segments import grid_position, neighbours
from .fitting.evidence import Lesson
from .fitting.family import lesson_of
from .kriging import Kriging
from .labels import places

# The weight of a place without data, as a share of the mean. Predictions may still need it.
UNSEEN = 0.05


def matched(problem: InverseProblem, emulator: Kriging, like: Kriging | None = None) -> Kriging:
    """The emulator, checked against a problem without experiments, and refitted if it must be.

    That is if its scales, its curves' places, its outputs' order or their weights are not the
    problem's, or if it is not `like` the emulator of another experiment.
    """
    if not isinstance(emulator, Kriging):
        raise TypeError(f"emulator is a {type(emulator).__name__}; pass a fitted pmi.Kriging.")
    if not hasattr(emulator, "X_train_"):
        raise ValueError("emulator is not fitted; call emulator.fit(points, outputs) first.")
    runs, shape, p = emulator.y_train_, emulator.run_shape_, len(problem.output_names)
    wanted = problem.run_shape
    is_moved = False
    if problem.along is not None and emulator.output_places_ is not None:
        curves = _on_problems_grid(problem, emulator)
        is_moved = not np.array_equal(curves.reshape(len(runs), -1), runs)
        runs, shape = curves.reshape(len(runs), -1), curves.shape[1 : 1 + len(shape)]
    if (
        emulator.n_features_in_ != len(problem.point_names)
        or runs.shape[1] != np.prod(wanted)
        or (len(shape) == 2 and shape[1] != p)
    ):
        curve = "" if problem.along is None else f" on the grid, which makes {wanted} a run"
        raise ValueError(
            f"emulator maps {emulator.n_features_in_} columns to {runs.shape[1]} outputs; fit it "
            f"on the columns {list(problem.point_names)} and the outputs "
            f"{list(problem.output_names)}{curve}."
        )
    if len(wanted) == 2 and shape != wanted:
        raise ValueError(f"emulator was fitted to runs of shape {shape}; give each {wanted}.")
    names = tuple(getattr(emulator, "feature_names_in_", problem.point_names))
    if places(names, problem.point_names) != list(range(len(names))):
        raise ValueError(
            f"emulator was fitted on the columns {list(names)}; order them as "
            f"{list(problem.point_names)}."
        )
    labels = emulator.output_names_in_ if problem.along is None or len(shape) == 2 else None
    if (order := places(labels, problem.output_names)) is None:
        raise ValueError(
            f"emulator was fitted to the outputs {list(labels or ())}; label them "
            f"{list(problem.output_names)}."
        )
    if _falls_short(problem, emulator):
        raise ValueError(
            "emulator was fitted to curves that end short of these data; fit it to runs that "
            "reach every measured place."
        )
    template = emulator
    if emulator.scales_[: len(problem.input_names)] != problem.input_scales:
        template = for_problem(problem, emulator)
    if like is not None and (like.scales_, like.pooled_) != (emulator.scales_, emulator.pooled_):
        template = clone(template).set_params(scales=like.scales_, pooled=like.pooled_)
    fits = template is emulator and order == sorted(order) and not is_moved
    if emulator.pooled_ or (problem.along is not None and len(problem.grid) > 1):
        fits &= emulator.pooled_ and _pooling(problem, emulator) is not False
        fits = fits and np.allclose(emulator.output_weight_, weights_of(problem), atol=0)
    if fits:
        return emulator
    coarse = emulator.low_fidelity_
    if coarse is not None and template.scales != emulator.scales:
        again = clone(coarse).set_params(scales=template.scales, bounds=template.bounds)
        outputs = coarse.y_train_.reshape(-1, *coarse.run_shape_)
        coarse = again.fit(coarse.X_train_, outputs, coarse.output_weight_)
    runs = runs.reshape(len(runs), -1, p)[..., order]
    is_same_kernel = template.scales == emulator.scales and order == sorted(order)
    lessons = emulator._lessons if is_same_kernel else {}
    refitted = fitted(problem, template, emulator.X_train_, runs, coarse, lessons)
    if emulator.reached_ is not None:
        refitted.reached_ = emulator.reached_
    return refitted


def _falls_short(problem: InverseProblem, emulator: Kriging) -> bool:
    if problem.along is None or emulator.reached_ is None:
        return False
    return bool((problem.curve_grid.needed.ravel() & ~emulator.reached_).any())


def _on_problems_grid(problem: InverseProblem, emulator: Kriging) -> np.ndarray:
    """The runs of an emulator that knows its curves' places: (runs, grid, outputs)."""
    axis, runs = emulator.output_places_, emulator.y_train_
    assert axis is not None
    curves = Curves(runs.reshape(len(runs), len(axis), -1), axis)
    values, doubt = on_grid(curves, problem.curve_grid, "The emulator's curve")
    if doubt:
        warnings.warn(doubt, stacklevel=6)
    return values


def fitted(
    problem: InverseProblem,
    template: Kriging,
    points: Any,
    runs: np.ndarray,
    low_fidelity: Kriging | None = None,
    lessons: Mapping[int, Lesson] | None = None,
) -> Kriging:
    """The curves among `runs` may be NaN where the data do not need them."""
    emulator = clone(template).set_params(pooled=_pooling(problem, template))
    emulator._lessons = lessons or {}
    runs = runs.reshape(len(runs), -1)
    whole = filled(runs, problem).reshape(len(runs), *problem.run_shape)
    emulator.fit(points, whole, weights_of(problem), low_fidelity)
    if np.isnan(runs).any():
        emulator.reached_ = ~np.isnan(runs).any(axis=0)
    return emulator


def lessons_of(
    template: Kriging, experiments: Sequence[tuple[InverseProblem, np.ndarray, np.ndarray]]
) -> dict[int, Lesson]:
    """What the experiments' points and runs say of each kernel, if the template learns it."""
    is_learned = template.transforms and template.length_scale is None and template.method == "reml"
    if not is_learned or len(experiments) < 2:
        return {}
    nothing_to_learn = {"transforms": False, "kernel": "matern52", "length_scale": 0.1}
    plain = clone(template).set_params(**nothing_to_learn, nugget=False, failure_codes=())
    fits = [
        fitted(part, for_problem(part, plain), points, runs) for part, points, runs in experiments
    ]
    members = [fit._members(fit.kernels_.variance.size) for fit in fits]
    options = template.kernel, template.nugget, template.transforms in (True,)
    lessons = (lesson_of(family, *options) for family in zip(*members, strict=True))
    return {j: lesson for j, lesson in enumerate(lessons) if lesson is not None}


def for_problem(problem: InverseProblem, template: Kriging) -> Kriging:
    """An unfitted copy of `template` that knows the problem's box and scales.

    The inputs' scales define the population, so they are the problem's. A condition keeps the scale
    that the template gave it.
    """
    template.check_parameters(len(problem.point_names))
    scales: list[Scale] = list(problem.scales)
    stated = list(template.scales or ())[len(problem.input_names) :]
    scales[len(problem.input_names) : len(problem.input_names) + len(stated)] = stated
    box = np.column_stack([problem.lower, problem.upper]).tolist()
    pooled = _pooling(problem, template)
    return clone(template).set_params(bounds=box, scales=tuple(scales), pooled=pooled)


def weights_of(problem: InverseProblem) -> np.ndarray:
    """The precision with which an average segment measures each value of a run, flattened."""
    precision = ~np.isnan(problem.observed) / problem.typical_noise**2
    if problem.along is None:
        total = precision.sum(axis=0, keepdims=True)
    else:
        total = np.zeros((len(problem.grid), precision.shape[1]))
        lower, upper, share = neighbours(grid_position(problem.grid, problem.along))
        np.add.at(total, lower, (1 - share[:, None]) * precision)
        np.add.at(total, upper, share[:, None] * precision)
    # An experiment need not measure every output.
    least = np.where(
        total.any(axis=0), total.mean(axis=0), problem.typical_noise[0] ** -2.0 / len(total)
    )
    return (total + UNSEEN * least).ravel() / problem.segments[1].size


def _pooling(problem: InverseProblem, template: Kriging) -> bool | str:
    if problem.along is None:
        # Each output's noise or discrepancy would need its own place in the compressed data.
        apart = problem.noise_prior or problem.noise_law or problem.discrepancy
        return False if apart else template.pooled
    if template.pooled in (False,):
        raise ValueError("emulator has pooled=False, which along= cannot take; leave it 'auto'.")
    return True
