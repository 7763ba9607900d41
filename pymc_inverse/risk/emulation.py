"""The emulator of a propagation's output."""

import numpy as np
from sklearn.base import clone

from ..emulator.kriging import Kriging
from ..problem.scales import Scale, column_to_working, support, to_working
from ..problem.space import Space
from ..propagation.error import growth_of
from ..propagation.laws import NODES
from ..propagation.outputs import Cases, Guess, Output
from ..propagation.reach import Reach
from .target import Runs
from .task import Task

# A positive column is tried on a logarithmic scale if its box spans this factor.
WIDE = 5.0
# The degrees of freedom of the law that scores left-out runs, so that no single one decides.
SCORE_DOF = 4
CURE = "Widen bounds=, or cut the distribution off there if no case can lie beyond."


class EmulatedOutput(Output):
    def __init__(self, task: Task, template: Kriging, runs: Runs, has_discrepancy: bool) -> None:
        self.task, self.runs = task, runs
        self.population, self.laws, self.column = task.population, task.laws, 0
        self.input_names = tuple(task.names[k] for k in task.free)
        lower = np.minimum(task.setup.lower, runs.points.min(axis=0))
        upper = np.maximum(task.setup.upper, runs.points.max(axis=0))
        spaces = [Space(lower, upper, scales) for scales in _scalings(task, runs, lower, upper)]
        fits = [_fitted(template, space, runs) for space in spaces]
        best = int(np.argmax([_left_out_score(fit) for fit in fits])) if len(fits) > 1 else 0
        self.emulator: Kriging = fits[best]
        self.space = space = spaces[best]
        low, high = (_working_limits(side, space.scales) for side in (task.low, task.high))
        good, failed = space.to_working(runs.points), space.to_working(runs.failed)
        self.reach = Reach(task.names, space, low, high, good, failed, CURE)
        self._has_discrepancy = has_discrepancy

    @property
    def is_flat(self) -> bool:
        """Whether all runs gave the same value."""
        return not np.ptp(self.runs.values)

    def guess(self, cases: Cases) -> Guess:
        natural = self.task.points(cases)
        points, shape = to_working(natural, self.space.scales), natural.shape[:-1]
        moments = self.emulator.moments(points.reshape(-1, points.shape[-1]))
        mean, variance = (each.reshape(shape) for each in moments)
        growth = growth_of(self.emulator, mean, 0)
        if self._has_discrepancy:
            mean = mean + self._discrepancy(natural, cases.inputs.draw)
        return Guess(mean, np.sqrt(variance), growth, self.reach.reasons(points), points)

    def _discrepancy(self, points: np.ndarray, draw: np.ndarray) -> np.ndarray:
        """Beyond the conditions' bounds, it keeps the value that it has at them."""
        task, result = self.task, self.task.result
        assert result is not None and result.problem.discrepancy is not None
        basis = result.problem.discrepancy
        j = result.problem.output_names.index(task.target.name)
        weights = result.draws.globals(self.population.beside_X)["discrepancy_weights"][:, j]
        added = np.empty(draw.shape)
        for k, conditions in enumerate(points[..., len(task.inputs) :]):
            settings = np.column_stack([conditions, np.full(len(conditions), task.target.place)])
            columns = basis.columns(settings.clip(basis.space.lower, basis.space.upper))
            added[k] = np.vecdot(columns[:, j], weights[draw[k]])
        return added


def _scalings(
    task: Task, runs: Runs, lower: np.ndarray, upper: np.ndarray
) -> list[tuple[Scale, ...]]:
    """The task's own scales, and those with a logarithm for every column that may want one."""
    logarithmic = list(task.scales)
    for k, column in enumerate(task.columns):
        if k in task.free or column.scale != "linear":
            continue
        least = column.value if column.law is None else column.law(NODES[:1])[0]
        least = min(least, lower[k], runs.failed[:, k].min(initial=np.inf))
        if least > 0 and upper[k] > WIDE * lower[k]:
            logarithmic[k] = "log"
    return list(dict.fromkeys([task.scales, tuple(logarithmic)]))


def _fitted(template: Kriging, space: Space, runs: Runs) -> Kriging:
    box = np.column_stack([space.lower, space.upper]).tolist()
    emulator = clone(template).set_params(bounds=box, scales=space.scales, failure_codes=[])
    return emulator.fit(runs.points, runs.values)


def _left_out_score(emulator: Kriging) -> float:
    """The log-density of each run given the others, but for a constant."""
    mean, sd = emulator.leave_one_out()
    squares = ((emulator.y_train_[:, 0] - mean) / sd) ** 2
    score = -np.log(sd) - (SCORE_DOF + 1) / 2 * np.log1p(squares / SCORE_DOF)
    return float(np.nan_to_num(score.sum(), nan=-np.inf))


def _working_limits(limits: np.ndarray, scales: tuple[Scale, ...]) -> np.ndarray:
    """One that lies beyond the end of its scale is infinite."""
    with np.errstate(divide="ignore"):
        return np.array(
            [
                column_to_working(np.clip(limit, *support(scale)), scale)
                for limit, scale in zip(limits, scales, strict=True)
            ]
        )
