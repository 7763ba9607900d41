"""What a propagation is to do: whose inputs, under which conditions, and within what bounds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..problem.scales import Scale, support, to_natural
from ..problem.setup import Setup
from ..problem.space import Space
from ..propagation.fitted import case_population, fitted_population
from ..propagation.laws import Law, values_of
from ..propagation.outputs import Cases
from ..propagation.populations import Population, no_population
from ..results.cases import case_position
from ..results.result import Result
from ..results.settings import chosen_design
from .target import Runs, Target

# The emulator's box reaches this many sds, and further if there are runs there.
BOX_SCORES = 3.5
N_BOX_CASES = 512


class Column(NamedTuple):
    """An input or a condition: one of the population's, or with a law of its own, or a number."""

    name: str
    law: Law | None = None
    value: float = np.nan
    scale: Scale = "linear"


@dataclass(frozen=True, eq=False)
class Task:
    """Points have the inputs and then the conditions, in natural units."""

    inputs: tuple[Column, ...]
    conditions: tuple[Column, ...]
    population: Population
    target: Target
    result: Result | None
    low: np.ndarray  # the limits of the runs, which may be infinite
    high: np.ndarray

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.inputs + self.conditions

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def scales(self) -> tuple[Scale, ...]:
        return tuple(column.scale for column in self.columns)

    @property
    def laws(self) -> tuple[Law, ...]:
        return tuple(column.law for column in self.columns if column.law is not None)

    @property
    def free(self) -> np.ndarray:
        """The columns that the population gives."""
        return np.empty(0, int) if self.result is None else self.result.problem.free

    @property
    def n_scores(self) -> int:
        return self.population.n_scores + len(self.laws)

    def points(self, cases: Cases) -> np.ndarray:
        """(populations, cases, columns)."""
        points = np.empty((*cases.inputs.weight.shape, len(self.columns)))
        points[:] = [column.value for column in self.columns]
        points[..., self.free] = to_natural(cases.inputs.x, [self.scales[k] for k in self.free])
        points[..., [column.law is not None for column in self.columns]] = cases.values
        return within_support(points, self.scales)

    def points_at(self, scores: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Runnable points, (n, columns), each from another population."""
        which = np.linspace(0, self.population.size - 1, len(scores)).astype(int)
        own, others = np.split(scores[:, None], [self.population.n_scores], axis=-1)
        inputs = self.population.at(which, own, picks[:, None])
        cases = Cases(inputs, values_of(self.laws, others))
        return self.points(cases)[:, 0].clip(self.low, self.high)

    @cached_property
    def earlier(self) -> Runs:
        """The calibration's runs of the target."""
        if self.target.earlier is None:
            nothing = np.empty((0, len(self.columns)))
            return Runs(nothing, np.empty(0), nothing)
        return self.target.runs_in(self.target.earlier, self.names)

    @cached_property
    def setup(self) -> Setup:
        rng = np.random.default_rng(0)
        scores = rng.standard_normal((N_BOX_CASES, self.n_scores))
        scores = BOX_SCORES * scores / np.linalg.norm(scores, axis=1, keepdims=True)
        axes = BOX_SCORES * np.eye(self.n_scores)
        scores = np.vstack([scores, axes, -axes])
        points = self.points_at(scores, rng.random(len(scores)))
        lower, upper = points.min(axis=0), points.max(axis=0)
        # A limit that is near may be run at, so a program's rounding must know of it.
        is_bounded = bool(((lower == self.low) | (upper == self.high)).any())
        space = Space(lower, upper, self.scales)
        inputs, conditions = self.names[: len(self.inputs)], self.names[len(self.inputs) :]
        return Setup(inputs, conditions, self.target.returned, space, self.target.curve, is_bounded)


def within_support(points: np.ndarray, scales: tuple[Scale, ...]) -> np.ndarray:
    """Far in a tail, rounding can put a value on the very end of its scale."""
    low, high = np.transpose([support(scale) for scale in scales])
    return points.clip(np.nextafter(low, high), np.nextafter(high, low))


def read_task(
    source: Any, target: Target, conditions: Any, case: Any, covariates: Any, bounds: Any
) -> Task:
    """`source` is a result, or the laws of the inputs."""
    stated = _read_columns({} if conditions is None else conditions, "conditions")
    if target.part is not None:
        stated = _as_calibrated(stated, target)
    if isinstance(source, Result):
        inputs, result = _inputs_of(source), source
        population = _population(source, stated, case, covariates)
    else:
        for name, value in (("case", case), ("covariates", covariates)):
            if value is not None:
                raise ValueError(f"{name}={value!r} needs a calibration's result; drop it.")
        inputs, result, population = _read_columns(source, "result"), None, no_population()
        if not any(column.law for column in inputs + stated):
            raise ValueError(
                f"result={source!r} has no distribution, so nothing varies; pass "
                "{name: SciPy distribution, ...}."
            )
    limits = _read_bounds(bounds, inputs + stated)
    task = Task(inputs, stated, population, target, result, *limits)
    _check_room(task, bounds)
    return task


def _inputs_of(result: Result) -> tuple[Column, ...]:
    problem = result.problem
    described = zip(problem.input_names, problem.lower, problem.input_scales, strict=False)
    # Only a fixed input keeps its value.
    return tuple(Column(name, None, value, scale) for name, value, scale in described)


def _population(
    result: Result, conditions: tuple[Column, ...], case: Any, covariates: Any
) -> Population:
    problem = result.problem
    if case is not None:
        if covariates is not None:
            raise ValueError(
                "covariates cannot be combined with case, which has its own; drop one."
            )
        return case_population(result.draws, case_position(problem, case))
    design = chosen_design(problem, covariates, np.empty((1, 0)))[0]
    if problem.covariates is not None:
        followed = [column for column in conditions if column.name in problem.covariates.levels]
        for column in followed:
            if column.law is not None:
                raise ValueError(
                    f"conditions[{column.name!r}] is random, which cannot be combined with its "
                    "being one of the problem's covariates; pass a number."
                )
        values = {column.name: [column.value] for column in followed}
        design = np.where(np.isnan(design), problem.covariates.encode(values)[0], design)
    return fitted_population(result.draws, design)


def _read_columns(given: Any, argument: str) -> tuple[Column, ...]:
    given = given.to_dict() if isinstance(given, pd.Series) else given
    if not isinstance(given, Mapping):
        also = "what calibrate returns, or " if argument == "result" else ""
        raise TypeError(
            f"{argument} is a {type(given).__name__}; pass {also}"
            "{name: SciPy distribution or number, ...}."
        )
    columns = []
    for key, value in given.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            columns.append(Column(str(key), Law(value, str(key), argument)))
        elif np.isfinite(float(value)):
            columns.append(Column(str(key), value=float(value)))
        else:
            raise ValueError(f"{argument}[{key!r}]={value!r} is not valid; pass a finite number.")
    return tuple(columns)


def _as_calibrated(stated: tuple[Column, ...], target: Target) -> tuple[Column, ...]:
    """In the calibration's order. A condition that it held constant may be left out."""
    part = target.part
    assert part is not None
    names, q = part.condition_names, len(part.input_names)
    limits = zip(names, part.lower[q:], part.upper[q:], strict=True)
    columns = {name: Column(name, value=low) for name, low, high in limits if low == high}
    columns |= {column.name: column for column in stated}
    if set(columns) != set(names):
        raise ValueError(
            f"conditions has {[column.name for column in stated]}, but output={target.name!r} "
            f"starts from runs with the conditions {list(names)}; state those, or drop output=."
        )
    for name in part.whole_numbers:
        column = columns[name]
        values = column.value if column.law is None else column.law(np.linspace(-1, 1, 8))
        if np.any(np.round(values) != values):
            raise ValueError(
                f"conditions[{name!r}] is not whole, but the problem runs {name!r} at whole "
                "numbers; pass one, or a discrete distribution."
            )
    return tuple(columns[name] for name in names)


def _read_bounds(bounds: Any, columns: tuple[Column, ...]) -> tuple[np.ndarray, np.ndarray]:
    names = [column.name for column in columns]
    low, high = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    if bounds is None:
        return low, high
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(names):
        raise ValueError(
            f"bounds={bounds!r} is not valid; pass {{name: (low, high), ...}} for some of {names}."
        )
    for name, limits in bounds.items():
        k = names.index(name)
        try:
            start, end = limits
            low[k] = -np.inf if start is None else start
            high[k] = np.inf if end is None else end
        except (TypeError, ValueError):
            low[k] = np.nan
        if not low[k] < high[k]:
            raise ValueError(
                f"bounds[{name!r}]={limits!r} is not valid; pass (low, high) with low < high, and "
                "None for an open end."
            )
    return low, high


def _check_room(task: Task, bounds: Any) -> None:
    """Refuse bounds that leave out all likely values of a column."""
    endless = np.full(task.low.size, np.inf)
    free = replace(task, low=-endless, high=endless).setup
    for k in np.flatnonzero((free.upper < task.low) | (free.lower > task.high)):
        name = task.names[k]
        raise ValueError(
            f"bounds[{name!r}]={bounds[name]!r} leaves out nearly every case, as {name!r} lies "
            f"between {free.lower[k]:g} and {free.upper[k]:g}; check its units."
        )
