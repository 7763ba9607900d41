"""The noise of `Measurements`: check it, and make it known to the model's traces."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant

from ..problem import InverseProblem
from ..trace.layout import measured
from ..trace.noise import NOTE, RECORD, Source


def as_noise(noise_sd: Any, problem: InverseProblem) -> Any:
    """A tensor that broadcasts to (n, p)."""
    noise, shape = pt.as_tensor_variable(noise_sd), problem.observed.shape
    given = noise.get_value().shape if isinstance(noise, SharedVariable) else noise.type.shape
    if len(given) > 2 or any(
        a not in (None, 1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"noise_sd has the shape {given}; make it broadcast to {shape}.")
    # PyTensor broadcasts only along axes that it knows to have length 1.
    return noise if given == noise.type.shape else pt.specify_shape(noise, given)


def per_measurement(noise: Any, problem: InverseProblem) -> Any:
    """The noise, laid out as y."""
    shape = problem.observed.shape
    return measured(problem, pt.specify_shape(noise * np.ones(shape), shape))


def record(name: str, noise_sd: Any, problem: InverseProblem) -> None:
    """Add to the model what `trace.noise` reads."""
    if noise_sd is None:
        source = Source.PROBLEM
    elif noise_sd is pm.modelcontext(None).named_vars.get("noise_sd"):
        source = Source.NOISE_SD
    else:
        source, noise = Source.RECORD, as_noise(noise_sd, problem)
        if isinstance(noise, Constant):
            pm.Data(RECORD.format(name), np.asarray(noise.data, float))
        else:
            pm.Deterministic(RECORD.format(name), noise)
    pm.Data(NOTE.format(name), np.array(int(source)))
