"""New cases from the population of the user's own model."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import stats

from .._compat import Trace, groups_of, make_trace
from ..problem import InverseProblem
from ..trace.draws import draws_of, evenly, has_population, posterior_of
from ..trace.new_cases import NEW_CASES
from .conjugacy import INTERPRETED, parameters
from .population import PopulationRV

N_POPULATIONS, N_CASES = 200, 1000
# A population is taken for N(m, C) unless its cases' distances refute that at this level.
SIGNIFICANCE = 1e-6


def with_new_cases(
    idata: Trace, model: pm.Model, X: Any, problem: InverseProblem, rng: np.random.Generator
) -> Trace:
    """The trace with new cases of some of its draws, unless its m and C describe them.

    Whatever has a value for each case is drawn again, and all else is held at the posterior's.
    """
    is_named = has_population(idata, problem)
    is_normal = X.owner is not None and isinstance(X.owner.op, PopulationRV)
    if is_named and (is_normal or problem.covariates is not None):
        return idata
    posterior = posterior_of(idata)
    which = evenly(posterior.sizes["chain"] * posterior.sizes["draw"], N_POPULATIONS)
    if (x := _draw(posterior, which, model, X, problem, rng)) is None:
        return idata
    if is_named and _follows_m_and_C(x, idata, which, problem):
        return idata
    if problem.truncated:
        x = _within(x, *problem.input_box, rng)
    group = xr.Dataset(
        {"X": (("population", "new_case", "input"), x), "position": ("population", which)},
        coords={"input": list(problem.varying_names)},
    )
    return make_trace(groups_of(idata) | {NEW_CASES: group})


def _draw(
    posterior: xr.Dataset,
    which: np.ndarray,
    model: pm.Model,
    X: Any,
    problem: InverseProblem,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """(populations, cases, q); None if the model has nothing of a case's own that can be drawn."""
    n_cases, shapes = len(problem.case_labels), model.eval_rv_shapes()
    behind = set(ancestors([X]))
    free = [rv for rv in model.free_RVs if rv in behind]
    own = [rv for rv in free if n_cases in shapes[rv.name]]
    # A mean or a weight may happen to have as many entries as there are cases.
    parents = set(ancestors([parent for rv in own for parent in rv.owner.inputs]))
    own = [rv for rv in own if rv not in parents or len(shapes[rv.name]) > 1 or _is_label(rv)]
    held = [rv for rv in free if rv not in own]
    if not own:
        return None
    if X.owner is not None and isinstance(X.owner.op, PopulationRV) and not problem.truncated:
        m, C, _, shift = parameters(X)  # its own draws would stay within the bounds
        X = pm.MvNormal.dist(m + shift, C)
    draw = pm.pytensorf.compile(
        held, X, random_seed=int(rng.integers(2**31)), mode=INTERPRETED, on_unused_input="ignore"
    )
    values = [np.concatenate(posterior[rv.name].to_numpy()).astype(rv.dtype) for rv in held]
    repeats = range(-(-N_CASES // n_cases))
    try:
        batches = [[draw(*(each[k] for each in values)) for _ in repeats] for k in which]
    except NotImplementedError:  # a flat prior, or a density without a way to draw from it
        return None
    return np.reshape(batches, (which.size, -1, problem.varying.size))


def _is_label(rv: Any) -> bool:
    return rv.dtype.startswith(("int", "bool"))


def _follows_m_and_C(
    x: np.ndarray, idata: Trace, which: np.ndarray, problem: InverseProblem
) -> bool:
    m, C = (draws_of(idata, problem, name)[which] for name in ("m", "C"))
    scores = np.linalg.solve(np.linalg.cholesky(C), (x - m[:, None]).mT)
    squares = (scores**2).sum(axis=1).ravel()
    return bool(stats.kstest(squares, stats.chi2(m.shape[1]).cdf).pvalue > SIGNIFICANCE)


def _within(
    x: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each case outside the bounds is replaced by another of its population."""
    for cases in x:
        is_inside = ((cases >= low) & (cases <= high)).all(axis=1)
        if is_inside.any():
            cases[~is_inside] = rng.choice(cases[is_inside], (~is_inside).sum())
    return x.clip(low, high)
