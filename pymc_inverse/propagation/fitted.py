"""The populations that a trace holds."""

import warnings

import numpy as np

from .._compat import groups_of
from ..trace.draws import Draws, draws_of, evenly, has_inputs, has_population, with_shared
from ..trace.new_cases import NEW_CASES
from .populations import DrawnPopulation, NormalPopulation, Population

# With this many, the ends of a 90% interval are known to a tenth of a posterior sd.
N_POPULATIONS = 400
N_MEDIAN_DRAWS = 100


def fitted_population(draws: Draws, design: np.ndarray) -> Population:
    """That of new cases with one row of `Covariates.design`, which is NaN where left open."""
    problem, idata = draws.problem, draws.idata
    if NEW_CASES in groups_of(idata):
        _warn_of_covariates(design)
        return _of_own_model(draws)
    if not has_population(idata, problem):
        _warn_of_covariates(design)
        return _of_observed_cases(draws)
    which = evenly(len(draws.m), N_POPULATIONS)
    shifts = np.zeros((which.size, 1, problem.varying.size))
    if (covariates := problem.covariates) is not None:
        rows = np.where(np.isnan(design), covariates.design, design)
        shifts = covariates.shift(draws.globals()["effect"][which], rows)
    shared = draws_of(idata, problem, "shared")[which]
    box = problem.input_box if problem.truncated and problem.varying.size else None
    return NormalPopulation(draws.m[which], draws.C[which], shifts, shared, which, box)


def case_population(draws: Draws, case: int, most: int | None = None) -> DrawnPopulation:
    """The posterior of one observed case's inputs, by at `most` so many draws."""
    which = evenly(len(draws.inputs), most or len(draws.inputs))
    return DrawnPopulation(draws.inputs[which, case][None], which[None])


def farthest_case(draws: Draws) -> float | None:
    """The Mahalanobis distance of the most unusual observed case, at its posterior median."""
    if not draws.problem.varying.size or not has_inputs(draws.idata):
        return None
    problem, which = draws.problem, evenly(len(draws.X), N_MEDIAN_DRAWS)
    m, C = (draws_of(draws.idata, problem, name, beside_X=True)[which] for name in ("m", "C"))
    gaps = draws.X[which] - m[:, None] - draws.shift
    scores = np.linalg.solve(np.linalg.cholesky(C), gaps.mT)
    return float(np.median(np.linalg.norm(scores, axis=1), axis=0).max())


def _of_own_model(draws: Draws) -> Population:
    group = groups_of(draws.idata)[NEW_CASES]
    which = group["position"].to_numpy()
    shared = draws_of(draws.idata, draws.problem, "shared")[which]
    x = with_shared(group["X"].to_numpy().astype(float), shared)
    return DrawnPopulation(x, np.broadcast_to(which[:, None], x.shape[:2]), beside_X=False)


def _of_observed_cases(draws: Draws) -> Population:
    warnings.warn(
        "This trace has no m and C, so new cases are only the fitted ones again, and say little "
        "of the tails. Name the population's mean and covariance m and C, or pass your model to "
        "calibrate as model=, which draws new cases from it.",
        stacklevel=5,
    )
    which = evenly(len(draws.inputs), N_POPULATIONS)
    x = draws.inputs[which]
    return DrawnPopulation(x, np.broadcast_to(which[:, None], x.shape[:2]))


def _warn_of_covariates(design: np.ndarray) -> None:
    if not np.isnan(design).all():
        warnings.warn(
            "The covariates given are ignored, since this model's population is not N(m, C); new "
            "cases have those of the observed ones. Name its mean and covariance m and C.",
            stacklevel=5,
        )
