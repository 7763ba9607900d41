"""New cases from the fitted population."""

import numpy as np

from ..problem.box import draw_within
from .draws import Draws, draws_of, has_population, with_shared


def new_cases(
    draws: Draws,
    which: np.ndarray,
    size: int,
    rng: np.random.Generator,
    design: np.ndarray | None = None,
) -> np.ndarray:
    """The free inputs of `size` cases from each of the draws `which`: (len(which), size, inputs).

    `design` holds rows of `Covariates.design` that broadcast to the cases. Where it is NaN, or not
    given, a case takes the covariates of an observed one at random. If the trace has no normal
    population, so do its inputs.
    """
    problem, shape = draws.problem, (which.size, size)
    observed = rng.integers(len(problem.case_labels), size=shape)
    if not has_population(draws.idata, problem):
        return draws.inputs[which[:, None], observed]
    m, C = (values[which].repeat(size, axis=0) for values in (draws.m, draws.C))
    if (covariates := problem.covariates) is not None:
        own = covariates.design[observed]
        own = own if design is None else np.where(np.isnan(design), own, design)
        m += covariates.shift(draws.globals()["effect"][which], own).reshape(m.shape)
    x = draw_within(m, C, *problem.input_box, rng) if m.size else m
    shared = draws_of(draws.idata, problem, "shared")[which]
    return with_shared(x.reshape(*shape, m.shape[1]), shared)
