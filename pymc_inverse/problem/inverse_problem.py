"""What the user states: observations, conditions, noise, bounds and prior."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import Immutable
from .._tables.clock import Clock
from .._tables.grid import Grid
from .._tables.lazy import collected
from .agreement import check_within, read_prior
from .bounds import read_bounds, read_space
from .covariates import Cases, Covariates, read_covariates, tables_of
from .discrepancy import Discrepancy, DiscrepancyBasis, read_discrepancy
from .names import former_names, read_names
from .noise import least_noise, read_length, read_noise
from .noise_law import NoiseLaw, read_law
from .prior import NIWPrior, NoisePrior
from .rows import Rows
from .scales import Scale, to_working
from .segments import Measured, segments_of
from .series import EXPERIMENT, UNNAMED, length_as_number, read_along, read_grids
from .shared import NONE_SHARED, Shared, read_shared
from .space import Space
from .weak_prior import WeakPrior, weak_marginal

# For its typical relative noise, a value counts as at least this share of the largest.
SMALLEST = 0.01
# What is worked out on demand, and so must not pass to a changed copy.
CACHED = ("parts", "segments", "measured", "curve_grid")
# What has a row for each observation, of which an experiment keeps its own.
BY_ROW = ("observed", "conditions", "noise_sd", "observation_labels", "along")


class InverseProblem(Immutable):
    """Observations y_i = H(X_i, d_i) + U_i of cases whose inputs X_i ~ N(m, C) are never seen.

    Tables may be from pandas, polars, Arrow or xarray, or be dicts, named tuples or structured
    arrays. They are read by their labels, and a row that is empty in all of them is skipped.

    Parameters
    ----------
    observed : (n,) or (n, p) array or table
        The measurements. NaN or a masked entry means not measured.
    bounds : mapping from name to (low, high)
        The inputs and the box in which the simulator may run, in natural units. Equal bounds hold
        an input fixed: it stays in x and in the runs, and is left out of `m`, `C` and `X`.
    prior : NIWPrior or WeakPrior, optional
        The prior of (m, C), on the working scale of each input; by default `WeakPrior()`. It may
        leave out fixed and shared inputs.
    noise_sd : float, (p,) or (n, p) array or table, mapping from output names, or NoisePrior
        The standard deviation of U. With one output, (n,) is accepted too. Only `relative_noise`
        can stand in for it.
    conditions : (n,) or (n, q2) array or table, optional
        The known inputs d_i.
    condition_bounds : mapping from name to (low, high), optional
        The box of the conditions, by default their range. Widen it to predict beyond the data.
    groups : (n,) labels, MultiIndex or table, optional
        Rows with one label share one X_i. Several columns, such as site and year, make one label.
    scales : mapping from name to "log", "logit" or ("logit", low, high), optional
        The working scale, on which the input is Gaussian and `m`, `C` and `X` are reported. A
        condition's scale affects only the design and the emulator; it is "log" by default if the
        condition is positive, spans a decade, and crowds its low end.
    truncated : bool
        Make the population a normal truncated to `bounds`. By default it is a plain normal and
        values outside the bounds are rejected; the two agree when little mass lies outside.
    whole_numbers : names of conditions, optional
        Those that the simulator is run at whole numbers of. By default, each condition whose
        values and bounds are all whole; `[]` for none.
    along : (n,) array, optional
        Where on the simulator's curve each row was measured: numbers, durations or dates. A run
        then returns the shape (len(grid),) or (len(grid), p), or a table with an axis of its own,
        and rows are interpolated linearly on the grid. Pass `groups` too.
    grid : rising array, or a mapping from experiments to arrays, optional
        The places of the curve's values, in the form of `along`; by default its distinct values.
    experiments : (n,) labels, optional
        The set-up of each row. Each has its own simulator, grid and emulator, and a case may
        appear in several.
    noise_length : float, duration or NoisePrior, optional
        Correlate the noise along each curve, by exp(-distance / noise_length).
    relative_noise : float, one per output, or NoisePrior, optional
        A share of the simulator's output, whose square adds to that of `noise_sd`.
    noise_df : float, optional
        Make the noise Student's t with these degrees of freedom, and `noise_sd` as its scale. With
        4, a wrong value does little harm.
    censored_below, censored_above : float, one per output, or one per row and output, optional
        A value at or beyond its limit says only that much. NaN means no limit.
    shared : names of inputs, or a mapping from them to (mean, sd), optional
        Those that are the same in every case. Their prior is uniform or normal, on the working
        scale and within the bounds. They are in the trace as `shared`, and not in `m`, `C` or `X`.
    covariates : mapping from input names to tables or to a condition's name, optional
        Properties of each row's case, as numbers or as text or categories, that shift that input's
        mean by `effect` times their distance from the average over the cases.
    discrepancy : True or Discrepancy, optional
        Add a smooth function of the conditions, and of the place on the curve, to the simulator.

    Attributes
    ----------
    input_names, condition_names, output_names : tuple of str
    varying_names, shared_names : tuple of str
        The q inputs that vary between cases, and those that are shared.
    whole_numbers : tuple of str
    observed, noise_sd : (n, p) arrays
        With a `NoisePrior`, which is then kept as `noise_prior`, `noise_sd` holds its median.
    conditions : (n, q2) array
    lower, upper : (q + q2,) arrays
        The box of the inputs, then the conditions, in natural units.
    scales : tuple
        The scale of each of those columns.
    observation_labels, case_labels : pandas.Index
    case_index : (n,) array
        The position in `case_labels` of each row's X_i.
    experiment_labels : pandas.Index or None
    grid : array, dict from experiments to arrays, or None
        Here and in `along`, durations are in seconds, and dates in days since 1970.
    """

    case_index: np.ndarray
    along: np.ndarray | None = None
    along_name: str | None = None
    clock: Clock | None = None
    grid: Any = None
    experiment_labels: pd.Index | None = None
    noise_length: float | None = None
    noise_length_prior: NoisePrior | None = None
    whole_numbers: tuple[str, ...] = ()
    shared: Shared = NONE_SHARED
    covariates: Covariates | None = None
    discrepancy: DiscrepancyBasis | None = None
    noise_law: NoiseLaw | None = None

    def __init__(
        self,
        observed: ArrayLike,
        *,
        bounds: Mapping[str, tuple[float, float]],
        prior: NIWPrior | WeakPrior | None = None,
        noise_sd: ArrayLike | Mapping | NoisePrior | None = None,
        conditions: ArrayLike | None = None,
        condition_bounds: Mapping[str, tuple[float, float]] | None = None,
        groups: ArrayLike | None = None,
        scales: Mapping[str, Scale] | None = None,
        truncated: bool = False,
        whole_numbers: Iterable[str] | None = None,
        along: ArrayLike | None = None,
        grid: ArrayLike | Mapping | None = None,
        experiments: ArrayLike | None = None,
        noise_length: float | NoisePrior | None = None,
        relative_noise: ArrayLike | Mapping | NoisePrior | None = None,
        noise_df: float | None = None,
        censored_below: ArrayLike | Mapping | None = None,
        censored_above: ArrayLike | Mapping | None = None,
        shared: Iterable[str] | Mapping[str, tuple[float, float] | None] | None = None,
        covariates: Mapping[str, Any] | None = None,
        discrepancy: Discrepancy | bool | None = None,
    ) -> None:
        given = collected(
            observed=observed,
            conditions=conditions,
            groups=groups,
            along=along,
            experiments=experiments,
            noise_sd=noise_sd,
            censored_below=censored_below,
            censored_above=censored_above,
            **tables_of(covariates),
        )
        # These need not have a row for each observation.
        noise_sd = given.pop("noise_sd")
        limits = given.pop("censored_below"), given.pop("censored_above")
        rows, inputs = Rows(**given), read_bounds(bounds)
        self.input_names = tuple(inputs)
        keyed = (
            condition_bounds,
            scales,
            noise_sd.median if isinstance(noise_sd, NoisePrior) else noise_sd,
        )
        mentioned = [str(key) for value in keyed if isinstance(value, Mapping) for key in value]
        self.condition_names, self.output_names = read_names(rows, self.input_names, mentioned)
        # What a campaign stored by an earlier release may call them.
        self.former_condition_names, self.former_output_names = former_names(rows)

        stated = relative_noise, noise_df, *limits
        self.noise_law = law = read_law(*stated, self.output_names, rows)
        values = rows.numbers("observed", allow_nan=True)
        rows.warn_of_totals(values)
        self.observed = values if law is None else values.clip(*law.limits)
        for name, column in zip(self.output_names, self.observed.T, strict=True):
            if np.isnan(column).all():
                raise ValueError(f"observed has no value for {name!r}; drop it or add values.")
        self.conditions = rows.numbers("conditions")
        self.observation_labels = rows.labels
        columns = dict(zip(self.condition_names, self.conditions.T, strict=True))
        space = read_space(inputs, columns, condition_bounds, scales, whole_numbers)
        self.lower, self.upper, self.scales = space.lower, space.upper, space.scales
        self.whole_numbers = tuple(self.point_names[k] for k in space.whole)

        self.shared = read_shared(shared, self.input_names, space)
        self._read_cases(rows, groups is not None, along is not None)
        self.prior = read_prior(prior, self.input_names, self.varying_names)
        if isinstance(self.prior, NIWPrior):
            check_within(self.prior, self.varying_names, self.varying_scales, *self.input_box)
        cases, width = Cases(self.case_index, self.case_labels), np.ptp(self.input_box, axis=0)
        self.covariates = read_covariates(
            covariates, rows, columns, self.varying_names, cases, width
        )
        if noise_sd is None:
            noise_sd = least_noise(self.observed, relative_noise is not None)
        self.noise_sd, self.noise_prior = read_noise(
            noise_sd, self.observed, self.output_names, rows
        )
        if not isinstance(truncated, bool | np.bool_):
            raise ValueError(f"truncated={truncated!r} is not valid; pass True or False.")
        self.truncated = bool(truncated)
        self._read_series(rows, along is not None, grid, experiments is not None)
        noise_length = length_as_number(noise_length, self.clock)
        self.noise_length, self.noise_length_prior = read_length(noise_length, along is not None)
        if noise_length is not None and (ties := self.measured.row[self.measured.gap == 0]).size:
            raise ValueError(
                f"noise_length needs distinct places on each curve, but row {rows.labels[ties[0]]} "
                "repeats one of its case; average such rows, or make them separate experiments."
            )
        axes = (*self.condition_names, self.along_name)
        self.discrepancy = read_discrepancy(
            discrepancy, self._settings_space(), axes, self.observed, self.output_names
        )
        if law is not None and noise_length is not None:
            raise ValueError(f"noise_length cannot be combined with {law.options[0]}; drop one.")
        if self.covariates is not None and self.truncated:
            raise ValueError(
                "covariates cannot be combined with truncated=True; use a log or logit scale."
            )

    def _read_cases(self, rows: Rows, has_groups: bool, has_along: bool) -> None:
        n = len(self.observed)
        if has_groups:
            self.case_index, self.case_labels = rows.categories("groups")
        elif has_along and not self.varying.size:  # all rows have the same inputs
            self.case_index, self.case_labels = np.zeros(n, np.int64), pd.Index([0])
        else:
            self.case_index, self.case_labels = np.arange(n), self.observation_labels
            if has_along and n > 1:
                warnings.warn(
                    f"along= was given without groups=, so each of the {n} rows is a case with "
                    "inputs of its own. If several rows lie on one curve, pass its label as "
                    f"groups=; if none do, say so with groups=np.arange({rows.kept.size}).",
                    stacklevel=3,
                )

    def _settings_space(self) -> Space:
        q, grids = (
            len(self.input_names),
            self.grid if isinstance(self.grid, dict) else {0: self.grid},
        )
        places = [0.0] if self.along is None else np.concatenate(list(grids.values()))
        box = np.append(self.lower[q:], np.min(places)), np.append(self.upper[q:], np.max(places))
        return Space(*box, (*self.scales[q:], "linear"))

    @property
    def settings(self) -> np.ndarray:
        """Each row's conditions, its place on the curve (or 0), and its `experiment_index`."""
        places = np.zeros(len(self.observed)) if self.along is None else self.along
        return np.column_stack([self.conditions, places, self.experiment_index])

    @property
    def extensions(self) -> list[str]:
        """The arguments given that go beyond a normal population with normal noise."""
        given = {
            "shared": self.shared.columns.size,
            "covariates": self.covariates,
            "discrepancy": self.discrepancy,
        }
        names = [name for name, value in given.items() if value]
        return names + ([] if self.noise_law is None else self.noise_law.options)

    @property
    def typical_noise(self) -> np.ndarray:
        """`noise_sd`, with any relative noise of the observed values."""
        if self.noise_law is None:
            return self.noise_sd
        size = np.abs(np.nan_to_num(self.observed))
        size = np.maximum(size, SMALLEST * size.max(axis=0))
        return np.hypot(self.noise_sd, self.noise_law.relative * size)

    def prior_of(self, name: str) -> Any:
        """That of "m", "variance" or "shared", as one frozen SciPy law for all such inputs."""
        if name == "shared":
            return self.shared.prior
        if isinstance(self.prior, WeakPrior):
            return weak_marginal(name, *self.input_box)
        return self.prior.marginal(name)

    def _read_series(self, rows: Rows, has_along: bool, grid: Any, has_experiments: bool) -> None:
        if has_experiments:
            self._experiment_index, self.experiment_labels = rows.categories("experiments")
            if EXPERIMENT in (*self.point_names, *self.output_names):
                raise ValueError(f"The name {EXPERIMENT!r} is taken by experiments=; use another.")
        if not has_along:
            if grid is not None:
                raise ValueError("grid needs along=, the place of each row on it; pass that too.")
            return
        along = read_along(rows)
        self.along, self.along_name, self.clock = along
        if self.along_name in self.condition_names:
            raise ValueError(
                f"{self.along_name!r} is both along and a condition; one run gives the whole "
                "curve, so drop it from conditions."
            )
        labels = self.experiment_labels
        grids = read_grids(grid, along, rows.labels, self.experiment_index, labels)
        self.grid = grids[0] if labels is None else dict(zip(labels.tolist(), grids, strict=True))

    @property
    def experiment_index(self) -> np.ndarray:
        """The position in `experiment_labels` of each row's experiment; 0 without any."""
        if self.experiment_labels is None:
            return np.zeros(len(self.observed), np.int64)
        return self._experiment_index

    @property
    def is_plain(self) -> bool:
        """Whether each row is one run of one simulator: there are no curves or experiments."""
        return self.along is None and self.experiment_labels is None

    @property
    def grid_size(self) -> int | None:
        return None if self.along is None else len(self.grid)

    @cached_property
    def curve_grid(self) -> Grid:
        # What a run's curves are read by. With experiments, ask one of the `parts`.
        assert self.along is not None
        # An output that this experiment never measured is wanted wherever another is.
        seen = ~np.isnan(self.observed)
        seen |= ~seen.any(axis=0)
        places = np.where(seen, self.along[:, None], np.nan).clip(self.grid[0], self.grid[-1])
        return Grid(
            places=self.grid,
            name=None if self.along_name == UNNAMED else self.along_name,
            clock=self.clock,
            outputs=self.output_names,
            first=np.nanmin(places, axis=0),
            last=np.nanmax(places, axis=0),
        )

    @property
    def run_shape(self) -> tuple[int, ...]:
        """Of one run's result. With experiments, ask one of the `parts`."""
        p = len(self.output_names)
        return (p,) if self.along is None else (len(self.grid), p)[: 1 + (p > 1)]

    @cached_property
    def parts(self) -> tuple["InverseProblem", ...]:
        """Each experiment as a problem of its own; without experiments, this one."""
        if self.experiment_labels is None:
            return (self,)
        return tuple(map(self._part, range(len(self.experiment_labels))))

    def _part(self, experiment: int) -> "InverseProblem":
        rows = self.experiment_index == experiment
        return self._of_rows(rows).changed(
            experiment_labels=None,
            grid=self.grid and list(self.grid.values())[experiment],
            lower=self._side_for(rows, self.lower, np.min),
            upper=self._side_for(rows, self.upper, np.max),
        )

    def _of_experiments(self, experiments: list[int]) -> "InverseProblem":
        """Those at these increasing positions alone, with the `parts` that they have here."""
        assert self.experiment_labels is not None
        rows = np.isin(self.experiment_index, experiments)
        labels = self.experiment_labels[experiments]
        some = self._of_rows(rows).changed(
            experiment_labels=labels,
            _experiment_index=np.searchsorted(experiments, self.experiment_index[rows]),
            grid=self.grid and {label: self.grid[label] for label in labels.tolist()},
        )
        vars(some)["parts"] = tuple(self.parts[e] for e in experiments)
        return some

    def _of_rows(self, rows: np.ndarray) -> "InverseProblem":
        """Without covariates, whose effects a few cases could not determine."""
        by_row = {name: getattr(self, name) for name in BY_ROW}
        kept = {name: values[rows] for name, values in by_row.items() if values is not None}
        cases, case_index = np.unique(self.case_index[rows], return_inverse=True)
        law = self.noise_law
        return self.changed(
            **kept,
            case_index=case_index,
            case_labels=self.case_labels[cases],
            covariates=None,
            noise_law=law and replace(law, limits=law.limits[:, rows]),
        )

    def _side_for(self, rows: np.ndarray, side: np.ndarray, extreme: Callable) -> np.ndarray:
        """An experiment is run at its own conditions only, unless wider bounds were stated."""
        inputs, conditions = np.split(side, [len(self.input_names)])
        is_stated = conditions != extreme(self.conditions, axis=0)
        observed = extreme(self.conditions[rows], axis=0)
        return np.append(inputs, np.where(is_stated, conditions, observed))

    @cached_property
    def segments(self) -> tuple[np.ndarray, np.ndarray]:
        """Which run would give each row, numbered in the order of the cases; and a row of each."""
        return segments_of(np.c_[self.case_index, self.experiment_index, self.conditions])

    @cached_property
    def measured(self) -> Measured:
        """What was measured, curve by curve."""
        return Measured.of(self.segments[0], self.along, ~np.isnan(self.observed))

    def changed(self, **attributes: Any) -> "InverseProblem":
        """A copy with other attributes, unchecked. It is for this package's own use."""
        other = object.__new__(InverseProblem)
        other.__setstate__(self._state() | attributes)
        return other

    def _state(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in CACHED}

    @property
    def point_names(self) -> tuple[str, ...]:
        """The columns of a design: the inputs, then the conditions."""
        return self.input_names + self.condition_names

    @property
    def input_scales(self) -> tuple[Scale, ...]:
        return self.scales[: len(self.input_names)]

    @property
    def varying(self) -> np.ndarray:
        """The columns of the inputs that vary between cases: those of `m`, `C` and `X`."""
        free = (self.lower < self.upper)[: len(self.input_names)]
        free[self.shared.columns] = False
        return np.flatnonzero(free)

    @property
    def free(self) -> np.ndarray:
        """The columns of the varying inputs, and then of the shared ones."""
        return np.append(self.varying, self.shared.columns)

    @property
    def shared_names(self) -> tuple[str, ...]:
        return tuple(self.input_names[k] for k in self.shared.columns)

    @property
    def varying_names(self) -> tuple[str, ...]:
        return tuple(self.input_names[k] for k in self.varying)

    @property
    def varying_scales(self) -> tuple[Scale, ...]:
        return tuple(self.scales[k] for k in self.varying)

    @property
    def space(self) -> Space:
        whole = tuple(map(self.point_names.index, self.whole_numbers))
        return Space(self.lower, self.upper, self.scales, whole)

    @property
    def working_conditions(self) -> np.ndarray:
        return to_working(self.conditions, self.scales[len(self.input_names) :])

    @property
    def working_box(self) -> tuple[np.ndarray, np.ndarray]:
        """`lower` and `upper` on the working scale."""
        return self.space.working_box

    @property
    def input_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of `working_box` that bounds X."""
        low, high = self.working_box
        return low[self.varying], high[self.varying]

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Map natural points (..., q + q2) to the unit cube; a constant condition becomes 0."""
        return self.space.to_unit(points)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to natural points in the box, whole where they must be."""
        return self.space.from_unit(unit)

    def __repr__(self) -> str:
        where = "" if self.along is None else f" along {self.along_name!r}"
        where += "" if self.experiment_labels is None else f" in {len(self.parts)} experiments"
        return (
            f"InverseProblem({len(self.observed)} observations of {list(self.output_names)}"
            f"{where}, inputs {list(self.input_names)}, conditions {list(self.condition_names)})"
        )


def check_problem(problem: Any) -> None:
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"problem is a {type(problem).__name__}; pass a pmi.InverseProblem.")
