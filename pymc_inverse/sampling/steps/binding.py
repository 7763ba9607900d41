"""Translate between a PyMC model's points and a chain's states."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ...model.conjugacy import INTERPRETED, USE_NUTS, UnsupportedModel, find_hierarchy, parameters
from ...model.inverse_wishart import CovarianceTransform
from ...model.measurements import MeasurementsRV
from ...model.population import BoxTransform
from ..target import State, Target

Point = dict[str, np.ndarray]


class Binding:
    """Accounts for every term of the model's logp that involves m, C or X, or refuses it by name.

    Hyperparameters and noise that depend on other variables are read from the point at each step.
    """

    def __init__(self, model: pm.Model) -> None:
        found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, MeasurementsRV)]
        if len(found) != 1:
            raise UnsupportedModel(
                f"The model has the observed pmi.Measurements variables {found} and these steps "
                f"need exactly one; use pmi.build_model, or {USE_NUTS}."
            )
        (y,) = found
        self.point: Point = {}
        X, noise_sd = parameters(y)
        hierarchy, study = find_hierarchy(model, X), y.owner.op.study
        rvs = hierarchy.m, hierarchy.C, X
        self.m, self.C, self.X = values = [model.rvs_to_values[rv] for rv in rvs]
        self.transforms = [model.rvs_to_transforms[rv] for rv in rvs]
        for rv, transform in zip(rvs, self.transforms, strict=True):
            if not isinstance(transform, CovarianceTransform | BoxTransform | None):
                raise UnsupportedModel(
                    f"{rv.name!r} has the transform {transform.name!r}; keep its default, or "
                    f"{USE_NUTS}."
                )
        if X.owner.op.problem is not study.problem:
            raise UnsupportedModel(
                f"{X.name!r} and {y.name!r} have different problems; give both one."
            )

        self.target = Target(study)
        self.target.noise_log_sd = None
        self.seen = ~np.isnan(study.problem.observed)
        graphs = model.replace_rvs_by_values([*hierarchy.prior, noise_sd])
        graphs.append(model.rvs_to_values[y])
        if _reads(graphs, values):
            raise UnsupportedModel(
                f"The noise of {y.name!r} or a hyperparameter depends on "
                f"{_reads(graphs, values)}; remove that link, or {USE_NUTS}."
            )
        self.varying = bool(_reads(graphs, model.value_vars))
        self._settings = _compile(model, graphs, None if self.varying else INTERPRETED)

        extra = []
        for other in model.basic_RVs + model.potentials:
            if any(other is own for own in (*rvs, y)):
                continue
            term = model.logp([other])
            if _reads([term], [self.X]):
                raise UnsupportedModel(
                    f"{other.name!r} adds a term on {X.name!r}, which these steps cannot account "
                    f"for; remove it, or {USE_NUTS}."
                )
            if _reads([term], values):
                extra.append(term)
        self._extra = _compile(model, [sum(extra)], None) if extra else None

    @property
    def extra(self) -> Callable[[np.ndarray, np.ndarray], float] | None:
        """The model's further terms on (m, C), if it has any."""
        return None if self._extra is None else self._extra_logp

    def _extra_logp(self, m: np.ndarray, C: np.ndarray) -> float:
        assert self._extra is not None
        value = float(self._extra(self.write(self.point, m, C))[0])
        if np.isnan(value):
            m, C = self.target.from_unit(m, C)
            raise FloatingPointError(
                f"A term added to the model is NaN at m={m}, C={C.tolist()}; return -inf there."
            )
        return value

    def read(self, point: Point, first: bool) -> State:
        """The state at a point, after bringing the target up to date with it."""
        target, self.point = self.target, point
        if first or self.varying:
            mu, a, scale, nu, noise_sd, y = self._settings(point)
            tables = np.ones(self.seen.shape), np.full(self.seen.shape, np.nan)
            tables[0][self.seen], tables[1][self.seen] = noise_sd.ravel(), y.ravel()
            target.set_prior(mu, float(a), scale, float(nu))
            target.set_noise(tables[0])
            target.observed = tables[1][target.rows]
        m, C, X = (
            point[value.name] if transform is None else transform.decode(point[value.name])
            for value, transform in zip((self.m, self.C, self.X), self.transforms, strict=True)
        )
        x = np.ascontiguousarray((X - target.origin) / target.unit)
        if self.transforms[2] is not None:
            x = x.clip(0, 1)
        return State(x, *target.to_unit(m, C), np.zeros(self.seen.shape[1]))

    def write(
        self, point: Point, m: np.ndarray, C: np.ndarray, x: np.ndarray | None = None
    ) -> Point:
        target, new = self.target, dict(point)
        natural = [*target.from_unit(m, C)]
        natural += [] if x is None else [target.origin + target.unit * x]
        for value, transform, array in zip(
            (self.m, self.C, self.X), self.transforms, natural, strict=False
        ):
            new[value.name] = np.asarray(
                array if transform is None else transform.encode(array), value.dtype
            )
        return new


def _reads(graphs: list[Any], variables: Any) -> list[Any]:
    used = set(ancestors(graphs))
    return [variable for variable in variables if variable in used]


def _compile(model: pm.Model, graphs: list[Any], mode: Any) -> Callable[[Point], list[np.ndarray]]:
    return model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore", mode=mode)
