"""Choose the next runs."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.stats import qmc

from .._checks import Seed, choice, count
from .._compat import Trace
from .._threads import one_blas_thread
from ..emulator.kriging import Kriging
from ..likelihood.study import Study, each_experiment
from ..problem import InverseProblem, check_problem
from ..problem.runs import label_of, points_table, read_points
from ..trace.draws import Draws
from .criteria.context import Context, Criterion, Scorer
from .criteria.ecd import ECD
from .criteria.expected_shift import ExpectedShift
from .criteria.imse import IMSE, MMSE
from .criteria.posterior_imse import PosteriorIMSE
from .criteria.wimse import WIMSE
from .failures import success_chance
from .optimisers import OPTIMISERS, refine

CRITERIA: dict[str, type[Criterion]] = {
    "expected_shift": ExpectedShift,
    "posterior_imse": PosteriorIMSE,
    "ecd": ECD,
    "wimse": WIMSE,
    "imse": IMSE,
    "mmse": MMSE,
}
DEFAULT_CRITERION = "expected_shift"

# No run is proposed closer than this, in the unit cube, to another; less if the posterior is small.
MIN_GAP = 2e-3
# The sd of the posterior's inputs, in widths of the box, below which the search shrinks with it.
SNUG_SD = 0.1


def propose(
    idata: Trace,
    problem: InverseProblem,
    emulator: Kriging | Mapping[Any, Kriging],
    *,
    criterion: str | Criterion = DEFAULT_CRITERION,
    n_points: int = 1,
    pending: ArrayLike | None = None,
    failed: ArrayLike | None = None,
    optimiser: str = "refine",
    random_seed: Seed = None,
) -> Any:
    """The next points to run, (n_points, q + q2): the inputs, then the conditions.

    With experiments, this is a DataFrame with the further column `experiment`, as `pending` and
    `failed` must be, and `emulator` is a dict.

    Parameters
    ----------
    idata : trace
        Sampled for `problem` with `emulator`, and holding X.
    criterion : str or criterion
        "expected_shift", "posterior_imse", "ecd", "wimse", "imse" or "mmse", or an object from
        `pymc_inverse.criteria`.
    n_points : int
        Each point is chosen as if the earlier ones had been run.
    pending : (k, q + q2) array, optional
        Runs that have started but not ended.
    failed : (k, q + q2) array, optional
        Runs that failed, whose surroundings are avoided.
    optimiser : {"refine", "annealing"}
        A batched search, or the paper's simulated annealing.
    """
    check_problem(problem)
    for one in each_experiment(problem, emulator, "emulator"):
        if not isinstance(one, Kriging):
            raise TypeError(f"emulator is a {type(one).__name__}; pass a fitted pmi.Kriging.")
    draws, rng = Draws(Study(problem, emulator), idata), np.random.default_rng(random_seed)
    optimise = OPTIMISERS[choice(optimiser, "optimiser", OPTIMISERS)]
    waiting, bad = read_points(pending, problem, "pending"), read_points(failed, problem, "failed")
    searches = [Search(draws, e, as_criterion(criterion), rng) for e in range(len(waiting))]
    best: dict[int, tuple[float, np.ndarray]] = {}
    parts, chosen = [], []
    for _ in range(count(n_points, "n_points")):
        for e in set(range(len(searches))) - set(best):
            best[e] = searches[e].best(waiting[e], bad[e], optimise)
        parts.append(e := max(best, key=lambda e: best[e][0]))
        chosen.append(best.pop(e)[1])
        waiting[e] = np.vstack([waiting[e], chosen[-1]])
    return points_table(problem, [label_of(problem, e) for e in parts], chosen)


def as_criterion(criterion: Any) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    return CRITERIA[choice(criterion, "criterion", CRITERIA)]()


class Search:
    """A criterion as a function on the unit cube of the experiment at the position `part`."""

    def __init__(self, draws: Draws, part: int, criterion: Criterion, seed: Seed) -> None:
        self.draws, self.part, self.criterion = draws, part, criterion
        self.emulator = draws.study.emulators[part]
        self.space = replace(draws.problem.parts[part].space, scales=draws.study.space.scales)
        self.rng = np.random.default_rng(seed)

    @cached_property
    def near(self) -> np.ndarray:
        """Points of the posterior."""
        return self.space.to_unit(self.draws.natural_points(128, self.rng, self.part))

    @cached_property
    def unit_of_length(self) -> np.ndarray:
        """For each column: 1, or less for an input whose posterior fills little of its range."""
        unit, free = np.ones(self.near.shape[1]), self.draws.problem.free
        unit[free] = np.clip(self.near[:, free].std(axis=0) / SNUG_SD, 1e-3, 1)
        return unit

    def best(
        self, pending: np.ndarray, failed: np.ndarray, optimise: Callable = refine
    ) -> tuple[float, np.ndarray]:
        """The greatest gain, and its point."""
        with one_blas_thread():
            objective = self.objective(pending, failed)
            unit = optimise(objective, self.starts(), self.rng, self.unit_of_length)
            return float(objective(unit[None])[0]), self.space.from_unit(unit)

    def scorer(self, pending: np.ndarray) -> Scorer:
        emulator, by_segment = self.emulator, self.draws.study.by_segment
        if len(pending):
            predicted = emulator.moments(self.space.to_working(pending))[0]
            emulator = emulator.with_runs(pending, predicted)
        predictor = emulator.kernels_ if by_segment else emulator.predictor_
        nugget = (emulator.nugget_ / emulator.variance_)[: predictor.variance.size]
        given = predictor, nugget * predictor.variance, self.space.working_box, self.rng
        return self.criterion.scorer(Context(self.draws, self.part, *given))

    def objective(
        self, pending: np.ndarray, failed: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        space, score = self.space, self.scorer(pending)
        low, high = space.working_box
        good, failed = space.to_unit(self.emulator.X_train_), space.to_unit(failed)
        taken = KDTree(np.vstack([good, failed, space.to_unit(pending)]))
        least_gap = MIN_GAP * self.unit_of_length[self.draws.problem.free].max()

        def objective(unit: np.ndarray) -> np.ndarray:
            unit = space.runnable(unit)
            gap = taken.query(unit)[0]
            # The gap decides only when no run gains anything, as with a constant output.
            gain = np.maximum(score(low + unit * (high - low)), 1e-300 * gap)
            return np.where(
                gap > least_gap, gain * success_chance(unit, good, failed) ** 2, gap - 1
            )

        return objective

    def starts(self) -> np.ndarray:
        """Points all over the box, and among the posterior's, which may fill little of it."""
        spread = qmc.Sobol(self.near.shape[1], rng=self.rng).random(128)
        return self.rng.permutation(np.vstack([spread, self.near]))
