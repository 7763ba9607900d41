"""Recognise C ~ InverseWishart, m ~ MvNormal(mu, C / a), X ~ Population(m, C) in a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Second
from pytensor.tensor.random.basic import MvNormalRV

from .inverse_wishart import InverseWishartRV
from .population import PopulationRV

# The attribute of a variable's tag that names the role in which the steps claim it.
ROLE = "pymc_inverse_role"
USE_NUTS = "sample with pm.sample(step=pm.NUTS()), which follows the model's logp"
# For tiny graphs that run once, where compiling would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)


class UnsupportedModel(ValueError):
    pass


@dataclass(frozen=True)
class Hierarchy:
    X: Any
    m: Any
    C: Any
    prior: list[Any]  # the graphs of mu, a, scale and nu


def parameters(rv: Any) -> list[Any]:
    return list(rv.owner.op.dist_params(rv.owner))


def parents(model: pm.Model, graph: Any) -> list[Any]:
    """The model's random variables that a graph reads directly."""
    return [v for v in ancestors([graph], blockers=model.basic_RVs) if v in model.basic_RVs]


def find_hierarchy(model: pm.Model, X: Any) -> Hierarchy:
    m, C, _ = parameters(_free(model, X, PopulationRV, "pmi.Population"))
    mu, cov = parameters(_free(model, m, MvNormalRV, "pm.MvNormal"))
    if mu.owner is not None and isinstance(getattr(mu.owner.op, "scalar_op", None), Second):
        mu = mu.owner.inputs[1]  # PyMC broadcast it against the covariance, for the shape alone
    nu, scale = parameters(_free(model, C, InverseWishartRV, "pmi.InverseWishart"))

    # The form of m's covariance is judged by its values, however the user wrote it.
    q = X.owner.op.problem.varying.size
    conjugate = parents(model, cov) == [C] and C not in parents(model, mu)
    a = 1.0
    if conjugate:
        probe = C.type()
        evaluate = pytensor.function([probe], clone_replace(cov, {C: probe}), mode=INTERPRETED)
        matrices = [np.eye(q), 0.3 * (np.diag(np.arange(1.0, q + 1)) + 0.7)]
        values = [evaluate(matrix.astype(C.dtype)) for matrix in matrices]
        a = 1 / values[0][0, 0]
        conjugate = np.allclose(a * np.array(values), matrices, rtol=1e-5)
    if not conjugate:
        raise UnsupportedModel(
            f"The prior of {m.name!r} is not conjugate: write pm.MvNormal({m.name!r}, mu, "
            f"{C.name} / a) with a constant a, or {USE_NUTS}."
        )
    return Hierarchy(X, m, C, [mu, pt.constant(a), scale, nu])


def mark_conjugate(model: pm.Model, X: Any) -> None:
    """Let a bare pm.sample() give m, C and X to our steps; any other model is left to PyMC."""
    try:
        hierarchy = find_hierarchy(model, X)
    except UnsupportedModel:
        return
    for rv, role in ((hierarchy.m, "theta"), (hierarchy.C, "theta"), (X, "X")):
        setattr(rv.tag, ROLE, role)


def _free(model: pm.Model, rv: Any, kind: type, spelled: str) -> Any:
    if not any(rv is free for free in model.free_RVs) or not isinstance(rv.owner.op, kind):
        raise UnsupportedModel(
            f"{getattr(rv, 'name', None) or rv} is not a free {spelled} variable; make it one, or "
            f"{USE_NUTS}."
        )
    return rv
