"""Translate between a PyMC model's points and a chain's states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from ...likelihood.sites import Table
from ...model.conjugacy import INTERPRETED
from ...model.further import unpacked
from ..joint.reduction import JointError
from ..target import State, Target, build_target
from ..target.building import conjugate_prior
from ..target.core import Unknowns
from .terms import find_terms, reads

Point = dict[str, np.ndarray]
NO_VALUES = np.empty(0)


class Binding:
    """Keeps a target up to date with the model's data, and with its other variables at a point.

    The target has no globals: other steps sample the noise, if anything does.
    """

    def __init__(self, model: pm.Model) -> None:
        terms = find_terms(model)
        self.model, self.study, self._names = model, terms.study, _term_names(model)
        self.point: Point = {}
        self.alone = len(model.value_vars) == len(terms.rvs)
        self.m, self.C, self.X = (model.rvs_to_values[rv] for rv in terms.rvs)
        self.transforms = [model.rvs_to_transforms[rv] for rv in terms.rvs]
        # Whether other steps change the target.
        self.varying = bool(reads(terms.settings, model.value_vars))
        self._settings = _compile(model, terms.settings, None if self.varying else INTERPRETED)
        self._data = [v for v in ancestors(terms.settings) if isinstance(v, SharedVariable)]
        self._data_read: list[np.ndarray] | None = None
        self._extra = _compile(model, [sum(terms.extra)], None) if terms.extra else None
        self.target = self._built()

    @property
    def outdated(self) -> bool:
        """Whether the model has gained terms since."""
        return _term_names(self.model) != self._names

    @property
    def joint(self) -> JointError | None:
        return JointError(self.study, self.varying) if self.study.couples_sites else None

    def read(self, point: Point) -> State:
        """The state at a point. `target` is replaced if the point or the data change it."""
        self.point = point
        if self.target.data.make_sites is not self.study.sites:  # a campaign has refitted
            self.target, self._data_read = self._built(), None
        if self.varying or self._data_changed():
            self.target = self._at(point)
        values = (np.asarray(point[value.name], float) for value in (self.m, self.C, self.X))
        m, C, X = (
            value if transform is None else transform.decode(value)
            for value, transform in zip(values, self.transforms, strict=True)
        )
        cube = self.target.population.cube
        x = cube.to_unit(X) if self.transforms[2] is None else cube.to_unit(X).clip(0, 1)
        return State(x, *cube.law_to_unit(m, C), NO_VALUES)

    def write(
        self, point: Point, m: np.ndarray, C: np.ndarray, x: np.ndarray | None = None
    ) -> Point:
        cube, new = self.target.population.cube, dict(point)
        natural = [*cube.law_from_unit(m, C)] + ([] if x is None else [cube.from_unit(x)])
        for value, transform, array in zip(
            (self.m, self.C, self.X), self.transforms, natural, strict=False
        ):
            new[value.name] = np.asarray(
                array if transform is None else transform.encode(array), value.dtype
            )
        return new

    def _built(self) -> Target:
        target = build_target(self.study)
        population = replace(target.population, extra=self._extra and self._extra_logp)
        return replace(target, population=population, unknowns=Unknowns({}))

    def _at(self, point: Point) -> Target:
        problem, population = self.study.problem, self.target.population
        settings = (np.asarray(value, float) for value in self._settings(point))
        mu, a, scale, nu, flat_sd, further, y = settings
        seen = ~np.isnan(problem.observed)
        observed, noise_sd = np.full(seen.shape, np.nan), np.ones(seen.shape)
        observed[seen], noise_sd[seen] = y.ravel(), flat_sd.ravel()
        length = unpacked(problem, further).get("noise_length", [None])[0]
        prior = conjugate_prior(population.cube, mu, float(a), scale, float(nu))
        target = self.target.with_table(Table(observed, noise_sd, length))
        return replace(target, population=replace(population, prior=prior))

    def _extra_logp(self, m: np.ndarray, C: np.ndarray) -> float:
        """The model's further terms on (m, C)."""
        assert self._extra is not None
        value = float(self._extra(self.write(self.point, m, C))[0])
        if np.isnan(value):
            m, C = self.target.population.cube.law_from_unit(m, C)
            raise FloatingPointError(
                f"A term added to the model is NaN at m={m}, C={C.tolist()}; return -inf there."
            )
        return value

    def _data_changed(self) -> bool:
        now = [variable.get_value(borrow=True) for variable in self._data]
        if self._data_read is not None and all(map(np.array_equal, now, self._data_read)):
            return False
        self._data_read = [np.copy(value) for value in now]
        return True


def _term_names(model: pm.Model) -> list[str]:
    return [term.name for term in model.basic_RVs + model.potentials]


def _compile(model: pm.Model, graphs: list[Any], mode: Any) -> Callable[[Point], list[np.ndarray]]:
    return model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore", mode=mode)
