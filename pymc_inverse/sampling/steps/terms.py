"""Account for every term of a model's logp that involves m, C or X, or refuse it by name."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from ...likelihood.study import Study
from ...model.conjugacy import USE_NUTS, UnsupportedModel, find_hierarchy, parameters
from ...model.inverse_wishart import CovarianceTransform
from ...model.measurements import MeasurementsRV
from ...model.population import BoxTransform


@dataclass(frozen=True)
class Terms:
    """The graphs are functions of the model's value variables and its data."""

    study: Study
    rvs: tuple[Any, Any, Any]  # m, C and X
    settings: list[Any]  # the graphs of mu, a, scale, nu, the noise's sd, the rest and y
    extra: list[Any]  # the graphs of further terms on m and C


def find_terms(model: pm.Model) -> Terms:
    found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, MeasurementsRV)]
    if len(found) != 1:
        raise UnsupportedModel(
            f"The model has the observed pmi.Measurements variables {found} and these steps "
            f"need exactly one; use pmi.build_model, or {USE_NUTS}."
        )
    (y,) = found
    if extensions := y.owner.op.study.problem.extensions:
        raise UnsupportedModel(
            f"These steps cannot take {extensions[0]} inside PyMC; use pmi.sample, or {USE_NUTS}."
        )
    X, noise_sd, further = parameters(y)
    hierarchy, study = find_hierarchy(model, X), y.owner.op.study
    rvs = hierarchy.m, hierarchy.C, X
    values = [model.rvs_to_values[rv] for rv in rvs]
    for rv in rvs:
        transform = model.rvs_to_transforms[rv]
        if not isinstance(transform, CovarianceTransform | BoxTransform | None):
            raise UnsupportedModel(
                f"{rv.name!r} has the transform {transform.name!r}; keep its default, or "
                f"{USE_NUTS}."
            )
    if X.owner.op.problem is not study.problem:
        raise UnsupportedModel(f"{X.name!r} and {y.name!r} have different problems; give both one.")

    settings = model.replace_rvs_by_values([*hierarchy.prior, noise_sd, further])
    settings.append(model.rvs_to_values[y])
    if linked := reads(settings, values):
        raise UnsupportedModel(
            f"The noise of {y.name!r} or a hyperparameter depends on {linked}; remove that link, "
            f"or {USE_NUTS}."
        )

    others = [v for v in model.basic_RVs + model.potentials if v not in {*rvs, y}]
    extra = []
    for other, term in zip(others, model.logp(others, sum=False) if others else [], strict=True):
        if reads([term], values[2:]):
            raise UnsupportedModel(
                f"{other.name!r} adds a term on {X.name!r}, which these steps cannot account "
                f"for; remove it, or {USE_NUTS}."
            )
        if reads([term], values):
            extra.append(model.logp([other]))
    return Terms(study, rvs, settings, extra)


def reads(graphs: list[Any], variables: Any) -> list[Any]:
    used = set(ancestors(graphs))
    return [variable for variable in variables if variable in used]
