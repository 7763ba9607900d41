"""Choose the next runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from .._checks import Seed, as_rows, choice, count
from .._compat import Trace
from ..emulator.kriging import Kriging
from ..emulator.predictor import moments
from ..emulator.study import Study, matched
from ..problem import InverseProblem, check_problem
from ..trace.draws import Draws
from .criteria.context import Context, Criterion, Scorer
from .criteria.ecd import ECD
from .criteria.imse import IMSE, MMSE
from .criteria.posterior_imse import PosteriorIMSE
from .criteria.wimse import WIMSE
from .failures import success_chance
from .optimisers import OPTIMISERS

CRITERIA: dict[str, type[Criterion]] = {
    "posterior_imse": PosteriorIMSE,
    "ecd": ECD,
    "wimse": WIMSE,
    "imse": IMSE,
    "mmse": MMSE,
}
DEFAULT_CRITERION = "posterior_imse"

# No run is proposed closer than this, in the unit cube, to another.
MIN_GAP = 2e-3


def propose(
    idata: Trace,
    problem: InverseProblem,
    emulator: Kriging,
    *,
    criterion: str | Criterion = DEFAULT_CRITERION,
    n_points: int = 1,
    pending: ArrayLike | None = None,
    failed: ArrayLike | None = None,
    optimiser: str = "refine",
    random_seed: Seed = None,
) -> np.ndarray:
    """The next points to run, (n_points, q + q2): the inputs, then the conditions.

    Parameters
    ----------
    idata : trace
        Sampled for `problem` with `emulator`, and holding X.
    criterion : str or criterion
        "posterior_imse", "ecd", "wimse", "imse" or "mmse", or an object from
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
    search = Search(idata, problem, emulator, criterion, random_seed)
    optimise = OPTIMISERS[choice(optimiser, "optimiser", OPTIMISERS)]
    names = problem.point_names
    waiting, bad = as_rows(pending, names, "pending"), as_rows(failed, names, "failed")
    chosen = np.empty((0, len(names)))
    with threadpool_limits(1, "blas"):
        for _ in range(count(n_points, "n_points")):
            objective = search.objective(np.vstack([waiting, chosen]), bad)
            best = optimise(objective, search.starts(), search.rng)
            chosen = np.vstack([chosen, search.space.from_unit(best)])
    return chosen


def as_criterion(criterion: Any) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    return CRITERIA[choice(criterion, "criterion", CRITERIA)]()


class Search:
    """A criterion as a function on the unit cube, and good places to start maximising it."""

    def __init__(
        self, idata: Trace, problem: InverseProblem, emulator: Kriging, criterion: Any, seed: Seed
    ) -> None:
        check_problem(problem)
        self.emulator, self.criterion = matched(problem, emulator), as_criterion(criterion)
        study = Study(problem, self.emulator)
        self.space, self.draws = study.space, Draws(study, idata)
        self.rng = np.random.default_rng(seed)

    def scorer(self, pending: np.ndarray) -> Scorer:
        emulator = believer = self.emulator
        if len(pending):
            predicted = moments(emulator.predictor_, self.space.to_working(pending))
            believer = emulator.with_runs(pending, predicted[0])
        context = Context(
            self.draws, emulator.predictor_, believer.predictor_, emulator.nugget_, self.rng
        )
        return self.criterion.scorer(context)

    def objective(
        self, pending: np.ndarray, failed: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        space, score = self.space, self.scorer(pending)
        low, high = space.working_box
        good, failed = space.to_unit(self.emulator.X_train_), space.to_unit(failed)
        taken = KDTree(np.vstack([good, failed, space.to_unit(pending)]))

        def objective(unit: np.ndarray) -> np.ndarray:
            unit = space.runnable(unit)
            gap = taken.query(unit)[0]
            # The gap decides only when no run gains anything, as with a constant output.
            gain = np.maximum(score(low + unit * (high - low)), 1e-300 * gap)
            return np.where(gap > MIN_GAP, gain * success_chance(unit, good, failed) ** 2, gap - 1)

        return objective

    def starts(self) -> np.ndarray:
        """Points all over the box, and among the posterior's, which may fill little of it."""
        near = self.space.to_unit(self.draws.natural_points(128, self.rng))
        spread = qmc.Sobol(near.shape[1], rng=self.rng).random(128)
        return self.rng.permutation(np.vstack([spread, near]))
