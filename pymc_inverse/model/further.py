"""The parameters of `Measurements` beyond X and the noise's sd, which travel as one vector."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..problem import InverseProblem


def _layout(problem: InverseProblem) -> dict[str, tuple[int, Any]]:
    """The size of each that the problem has, and its value if that is known."""
    layout: dict[str, tuple[int, Any]] = {}
    if problem.noise_length is not None:
        layout["noise_length"] = 1, None if problem.noise_length_prior else problem.noise_length
    p, law = len(problem.output_names), problem.noise_law
    if law is not None:
        layout["relative_noise"] = p, None if law.relative_prior else law.relative
    if problem.shared_names:
        layout["shared"] = len(problem.shared_names), None
    if problem.discrepancy is not None:
        layout["discrepancy_weights"] = p * problem.discrepancy.size, None
    return layout


def packed(problem: InverseProblem, errors: Any, **given: Any) -> Any:
    """`errors` are the standardised errors of the emulator, if they are variables of the model."""
    layout, parts = _layout(problem), [np.zeros(1)]  # PyTensor mishandles empty vectors
    for name in (name for name in given if given[name] is not None and name not in layout):
        raise ValueError(f"{name} was given, but the problem has none; state it there too.")
    for name, (size, known) in layout.items():
        if (value := known if given[name] is None else given[name]) is None:
            raise ValueError(
                f"{name} is None but the problem leaves it unknown; pass a PyMC variable for it, "
                "or use build_model."
            )
        flat = pt.as_tensor_variable(value).ravel()
        if flat.type.shape[0] not in (None, 1, size):
            raise ValueError(f"{name} has {flat.type.shape[0]} values; the problem needs {size}.")
        parts.append(pt.specify_shape(flat * np.ones(size), size))
    return pt.concatenate(parts + ([] if errors is None else [errors.ravel()])).astype("float64")


def unpacked(problem: InverseProblem, vector: Any) -> dict[str, Any]:
    found, start = {}, 1
    for name, (size, _) in _layout(problem).items():
        found[name], start = vector[start : start + size], start + size
    return found | {"errors": vector[start:]}
