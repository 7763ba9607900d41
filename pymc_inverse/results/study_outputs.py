"""The outputs of a calibration's own emulator, or true simulator, at the settings predicted."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..emulator.kriging import Kriging
from ..problem.runs import label_of
from ..problem.series import EXPERIMENT
from ..propagation.ensemble import Ensemble, Entry
from ..propagation.error import N_PIVOTS, ErrorBasis, growth_of
from ..propagation.fitted import fitted_population
from ..propagation.outputs import Cases, Guess, Output, with_error
from ..propagation.populations import Inputs, Population
from ..propagation.reach import KNOWN, NOT_FINITE, Reach
from ..propagation.samples import plain_cases
from ..trace.draws import Draws, evenly
from .predictive import discrepancy_at
from .settings import as_working

CURE = (
    "Run the simulator beyond the bounds with pmi.propagate, or pass truncated=True if no case can "
    "lie there."
)
# The settings, and the cases at each, among which the pivots of the emulator's error are chosen.
PIVOT_ROWS, PIVOT_CASES = 16, 200


@dataclass(frozen=True, eq=False)
class StudyOutputs:
    draws: Draws
    settings: np.ndarray
    design: np.ndarray  # a row of `Covariates.design` for each setting
    has_discrepancy: bool
    runs: pd.DataFrame | None
    case: Population | None = None  # in place of the fitted population
    _populations: dict[bytes, Population] = field(default_factory=dict)

    def __call__(self, entry: Entry) -> Output:
        return StudyOutput(self, entry)

    def population(self, row: int) -> Population:
        if self.case is not None:
            return self.case
        if (key := self.design[row].tobytes()) not in self._populations:
            self._populations[key] = fitted_population(self.draws, self.design[row])
        return self._populations[key]

    def segments(self) -> list[np.ndarray]:
        """The rows that one evaluation of H serves, as they differ only in their place."""
        columns = np.delete(self.settings, -2, axis=1), np.nan_to_num(self.design, nan=np.inf)
        segment = np.unique(np.hstack(columns), axis=0, return_inverse=True)[1].ravel()
        order = np.argsort(segment, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(segment[order])) + 1)

    def emulator(self, row: int) -> Kriging | None:
        emulators = self.draws.study.emulators
        return emulators[int(self.settings[row, -1])] if emulators else None

    def reach(self, row: int) -> Reach:
        return self._reaches[int(self.settings[row, -1])]

    def locate(self, x: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """The nearest working points within the bounds, and why any output is unknown."""
        study, reach = self.draws.study, self.reach(row)
        points = study.points(x, self._working[row, : len(study.problem.condition_names)])
        return points.clip(reach.low, reach.high), reach.reasons(points)

    def moments(self, inputs: Inputs, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean, the sd and its growth, at rows of one segment: (..., rows, outputs).

        H is never called outside the bounds. There the guess is its reflection in the nearest
        point c within them, H(x) = 2 H(c) - H(2 c - x), which is exact if H is linear.
        """
        study, working = self.draws.study, self._working[rows]
        low, high = np.array(study.problem.working_box)[:, study.problem.free]
        x = inputs.x.reshape(inputs.draw.size, -1)
        nearest = x.clip(low, high)
        mean, variance = study.moments_at(nearest, working)
        growth = np.zeros(mean.shape)
        if (emulator := self.emulator(rows[0])) is not None:
            for j in range(mean.shape[-1]):
                growth[..., j] = growth_of(emulator, mean[..., j], j)
        if (is_outside := (nearest != x).any(axis=1)).any():
            mirrored = (2 * nearest - x)[is_outside].clip(low, high)
            rise = mean[is_outside] - study.moments_at(mirrored, working).mean
            mean[is_outside] += np.nan_to_num(rise)
        if self.has_discrepancy and study.problem.discrepancy is not None:
            which, position = np.unique(inputs.draw, return_inverse=True)
            beside_X = self.population(rows[0]).beside_X
            added = discrepancy_at(self.draws, which, self.settings[rows], beside_X)
            mean = mean + added[position.ravel()]
        shape = *inputs.draw.shape, *mean.shape[1:]
        return tuple(each.reshape(shape) for each in (mean, np.sqrt(variance), growth))

    @cached_property
    def _working(self) -> np.ndarray:
        return as_working(self.draws.study, self.settings)

    @cached_property
    def _reaches(self) -> list[Reach]:
        """Of each experiment. Conditions were checked against their bounds when they were read."""
        problem, space = self.draws.problem, self.draws.study.space
        low, high = np.full((2, space.lower.size), [[-np.inf], [np.inf]])
        low[problem.free], high[problem.free] = np.array(space.working_box)[:, problem.free]
        reaches = []
        for e in range(len(problem.parts)):
            good, failed = (space.to_working(self._run_points(e, s)) for s in ("done", "failed"))
            reaches.append(Reach(problem.point_names, space, low, high, good, failed, CURE))
        return reaches

    def _run_points(self, e: int, status: str) -> np.ndarray:
        problem, runs = self.draws.problem, self.runs
        if runs is None or runs.empty:
            return np.empty((0, len(problem.point_names)))
        if problem.experiment_labels is not None:
            runs = runs[runs[EXPERIMENT] == label_of(problem, e)]
        return runs.loc[runs["status"] == status, list(problem.point_names)].to_numpy(float)


class StudyOutput(Output):
    def __init__(self, outputs: StudyOutputs, entry: Entry) -> None:
        problem = outputs.draws.problem
        self._outputs, self._row = outputs, entry.row
        self.population = outputs.population(entry.row)
        self.laws = ()
        self.reach = outputs.reach(entry.row)
        self.emulator = outputs.emulator(entry.row)
        self.column = entry.output
        self.input_names = problem.varying_names + problem.shared_names

    def guess(self, cases: Cases) -> Guess:
        moments = self._outputs.moments(cases.inputs, np.array([self._row]))
        mean, sd, growth = (each[..., 0, self.column] for each in moments)
        points, unknown = self._outputs.locate(cases.inputs.x, self._row)
        unknown[np.isnan(mean) & (unknown == KNOWN)] = NOT_FINITE
        return Guess(mean, sd, growth, unknown, points)


def plain_draws(
    outputs: StudyOutputs, n_populations: int, n_cases: int, block: int, rng: np.random.Generator
) -> Ensemble:
    """Equally likely cases at every setting, of which a `block` is worked on at a time."""
    n_outputs = len(outputs.draws.problem.output_names)
    shape = n_populations, n_cases, len(outputs.settings), n_outputs
    best, unknown = _allocated(shape), np.empty(shape[:-1], np.int16)
    drawn = _allocated(shape) if outputs.draws.study.emulators else best
    which, seed = evenly(outputs.population(0).size, n_populations), int(rng.integers(2**62))
    # The error does not average out over a population's cases, so they share one function. The
    # draws of a single case are alternatives, and each has its own.
    n_functions = n_cases if outputs.case is not None else 1
    weights = rng.standard_normal((n_outputs, n_populations, n_functions, N_PIVOTS))
    population, bases = None, {}
    for segment in outputs.segments():
        first, experiment = segment[0], outputs.settings[segment[0], -1]
        if outputs.population(first) is not population:  # other covariates, the same scores
            population, output = outputs.population(first), outputs(Entry(first, 0))
            inputs = plain_cases(output, which, n_cases, np.random.default_rng(seed)).inputs
        if experiment not in bases:
            bases[experiment] = _error_bases(outputs, first, inputs.x, rng)
        points, reasons = outputs.locate(inputs.x, first)
        unknown[:, :, segment] = reasons[..., None]
        scores = np.zeros((*shape[:2], 1, n_outputs))
        for k, basis in enumerate(own := bases[experiment]):
            columns = slice(k, None, len(own))
            scores[:, :, 0, columns] = np.moveaxis(np.vecdot(basis(points), weights[columns]), 0, 2)
        for rows in np.split(segment, range(block, segment.size, block)):
            mean, sd, growth = outputs.moments(inputs, rows)
            best[:, :, rows] = mean
            if drawn is not best:
                drawn[:, :, rows] = with_error(mean, sd * scores, growth)
    return Ensemble(best, drawn, unknown, outputs, seed)


def _error_bases(
    outputs: StudyOutputs, row: int, x: np.ndarray, rng: np.random.Generator
) -> list[ErrorBasis]:
    """One for each kernel of this row's emulator, which serves all settings of its experiment."""
    if (emulator := outputs.emulator(row)) is None:
        return []
    rows = np.flatnonzero(outputs.settings[:, -1] == outputs.settings[row, -1])
    x = np.concatenate(x)
    x = x[evenly(len(x), PIVOT_CASES)]
    points = np.concatenate([outputs.locate(x, k)[0] for k in rows[evenly(rows.size, PIVOT_ROWS)]])
    n_kernels = emulator.kernels_.variance.size
    return [ErrorBasis.among(emulator, k, points, rng) for k in range(n_kernels)]


def _allocated(shape: tuple[int, ...]) -> np.ndarray:
    """Laid out so that the cases of one setting and output lie together."""
    try:
        return np.empty(shape[2:] + shape[:2]).transpose(2, 3, 0, 1)
    except MemoryError as error:
        error.add_note("Pass a smaller n_cases, or predict fewer conditions at a time.")
        raise
