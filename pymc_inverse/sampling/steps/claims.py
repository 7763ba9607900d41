"""Which variables `pm.sample` gives to our steps when the user names none."""

from typing import Any

from pymc.vartypes import discrete_types
from pytensor.tensor.random.basic import MvNormalRV

from ..._compat import gather_nuts_options, step_request
from ...model.conjugacy import UnsupportedModel
from ...model.inverse_wishart import InverseWishartRV
from ...model.population import PopulationRV
from .terms import find_terms


def role_of(rv: Any) -> str | None:
    """The role "theta" for m and C, and "X" for X, if the model as it now stands suits our steps.

    Everything else is left to PyMC, and so is a call that can only be meant for NUTS.
    """
    op = rv.owner and rv.owner.op
    if not isinstance(op, MvNormalRV | InverseWishartRV | PopulationRV):
        return None
    request = step_request()
    if request is None or request.external_nuts:
        return None
    try:
        m, C, X = find_terms(request.model).rvs
    except UnsupportedModel:
        return None
    gather_nuts_options()
    others = {v for v in request.unassigned if v.dtype not in discrete_types} - {m, C, X}
    if request.nuts_options and not others:
        return None
    return {m: "theta", C: "theta", X: "X"}.get(rv)
