"""One experiment as a problem of its own."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .inverse_problem import InverseProblem

BY_ROW = ("observed", "conditions", "noise_sd", "observation_labels", "along")


def own_part(problem: "InverseProblem", e: int) -> dict[str, Any]:
    """The attributes in which experiment `e` differs from the whole."""
    own, q, law = problem.experiment_index == e, len(problem.input_names), problem.noise_law
    part = {name: rows[own] for name in BY_ROW if (rows := getattr(problem, name)) is not None}
    cases, part["case_index"] = np.unique(problem.case_index[own], return_inverse=True)
    part |= {
        "case_labels": problem.case_labels[cases],
        "experiment_labels": None,
        "covariates": None,
        "noise_law": law and replace(law, limits=law.limits[:, own]),
        "grid": problem.grid and list(problem.grid.values())[e],
    }
    # An experiment is run at its own conditions only, unless wider bounds were stated.
    for name, end in (("lower", np.min), ("upper", np.max)):
        side = getattr(problem, name)
        stated = side[q:] != end(problem.conditions, axis=0)
        conditions = np.where(stated, side[q:], end(part["conditions"], axis=0))
        part[name] = np.append(side[:q], conditions)
    return part
