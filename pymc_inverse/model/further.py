"""The parameters of `Measurements` beyond X and the noise's sd, which travel as one vector."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..problem import InverseProblem
from ..problem.unknowns import KINDS, unknowns_of

# The noise's sd is a parameter of its own, and the effects belong to the population.
NAMES = tuple(name for name in KINDS if name not in ("noise_sd", "effect"))


def _known(problem: InverseProblem) -> dict[str, Any]:
    """The values that the problem states; a variable may still stand in for one."""
    known: dict[str, Any] = {}
    if problem.noise_length is not None:
        known["noise_length"] = problem.noise_length
    if problem.noise_law is not None:
        known["relative_noise"] = problem.noise_law.relative
    return known


def _sizes(problem: InverseProblem) -> dict[str, int]:
    sizes = {name: np.size(value) for name, value in _known(problem).items()}
    sizes |= {name: int(np.prod(own.shape)) for name, own in unknowns_of(problem).items()}
    return {name: sizes[name] for name in NAMES if name in sizes}


def packed(problem: InverseProblem, errors: Any, given: dict[str, Any]) -> Any:
    """`errors` are the standardised errors of the emulator, if they are variables of the model."""
    sizes, parts = _sizes(problem), [np.zeros(1)]  # PyTensor mishandles empty vectors
    for name, value in given.items():
        if value is not None and name not in sizes:
            raise ValueError(f"{name} was given, but the problem has none; state it there too.")
    for name, size in sizes.items():
        if given[name] is None and name in unknowns_of(problem):
            raise ValueError(
                f"{name} is None but the problem leaves it unknown; pass a PyMC variable for it, "
                "or use build_model."
            )
        value = _known(problem)[name] if given[name] is None else given[name]
        flat = pt.as_tensor_variable(value).ravel()
        if flat.type.shape[0] not in (None, 1, size):
            raise ValueError(f"{name} has {flat.type.shape[0]} values; the problem needs {size}.")
        parts.append(pt.specify_shape(flat * np.ones(size), size))
    return pt.concatenate(parts + ([] if errors is None else [errors.ravel()])).astype("float64")


def unpacked(problem: InverseProblem, vector: Any) -> dict[str, Any]:
    found, start = {}, 1
    for name, size in _sizes(problem).items():
        found[name], start = vector[start : start + size], start + size
    return found | {"errors": vector[start:]}
