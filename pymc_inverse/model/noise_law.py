"""The PyTensor twin of `Noise.log_density`, for a problem that has a noise law."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..problem import InverseProblem
from ..trace.layout import measured


def log_terms(
    problem: InverseProblem, y: Any, gap: Any, mean: Any, variance: Any, relative: Any
) -> Any:
    """Of each measurement. `relative` is by output; the other vectors are in the order of y."""
    law = problem.noise_law
    assert law is not None
    name, parameters = law.family.in_pymc
    standard = getattr(pm, name).dist(**parameters)

    output = np.nonzero(~np.isnan(problem.observed))[1]
    scale = pt.sqrt(variance + (relative[output] * mean) ** 2)
    z = gap / scale
    terms = pm.logp(standard, z) - pt.log(scale)
    below, above = measured(problem, law.limits).reshape(2, -1)
    if np.isfinite(below).any():
        terms = pt.switch(y <= below, pm.logcdf(standard, z), terms)
    if np.isfinite(above).any():
        terms = pt.switch(y >= above, pm.logcdf(standard, -z), terms)
    # A tail's logarithm need not pass NaN on.
    return pt.switch(pt.isnan(mean), -np.inf, terms)
