"""Recognise C ~ InverseWishart, m ~ MvNormal(mu, C / a), X ~ Population(m, C) in a model."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Second
from pytensor.tensor.random.basic import MvNormalRV

from .inverse_wishart import InverseWishartRV
from .multiples import core_op, multiple_of
from .population import PopulationRV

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
    m, C, *_ = parameters(_free(model, X, PopulationRV, "pmi.Population"))
    mu, cov = parameters(_free(model, m, MvNormalRV, "pm.MvNormal"))
    if isinstance(core_op(mu), Second):
        mu = mu.owner.inputs[1]  # PyMC broadcast it against the covariance, for the shape alone
    nu, scale = parameters(_free(model, C, InverseWishartRV, "pmi.InverseWishart"))

    multiple = multiple_of(cov, C, lambda graph: C in parents(model, graph))
    if multiple is None or multiple.form != "C" or C in parents(model, mu):
        raise UnsupportedModel(
            f"The prior of {m.name!r} is not conjugate: write pm.MvNormal({m.name!r}, mu, "
            f"{C.name} / a) with a scalar a and nothing added, or {USE_NUTS}."
        )
    return Hierarchy(X, m, C, [mu, 1 / multiple.factor, scale, nu])


def _free(model: pm.Model, rv: Any, kind: type, spelled: str) -> Any:
    if not any(rv is free for free in model.free_RVs) or not isinstance(rv.owner.op, kind):
        raise UnsupportedModel(
            f"{getattr(rv, 'name', None) or rv} is not a free {spelled} variable; make it one, or "
            f"{USE_NUTS}."
        )
    return rv
