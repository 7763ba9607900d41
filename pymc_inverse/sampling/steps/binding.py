"""Translate between a PyMC model's points and a chain's states."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from ...emulator.study import Study
from ...model.conjugacy import INTERPRETED
from ...model.further import unpacked
from ..target import State, Target
from .terms import find_terms, reads

Point = dict[str, np.ndarray]


class Binding:
    """Keeps a target up to date with the model's data, and with its other variables at a point."""

    def __init__(self, model: pm.Model) -> None:
        terms = find_terms(model)
        self.model, self._names = model, _term_names(model)
        self.point: Point = {}
        self.version = 0  # of the target's prior, noise and observations
        self.alone = len(model.value_vars) == len(terms.rvs)
        self.m, self.C, self.X = (model.rvs_to_values[rv] for rv in terms.rvs)
        self.transforms = [model.rvs_to_transforms[rv] for rv in terms.rvs]
        self.study, self.target = terms.study, _target(terms.study)
        self.seen = ~np.isnan(terms.study.problem.observed)
        self.varying = bool(reads(terms.settings, model.value_vars))
        self._settings = _compile(model, terms.settings, None if self.varying else INTERPRETED)
        self._data = [v for v in ancestors(terms.settings) if isinstance(v, SharedVariable)]
        self._data_read: list[np.ndarray] | None = None
        self._extra = _compile(model, [sum(terms.extra)], None) if terms.extra else None

    @property
    def outdated(self) -> bool:
        """Whether the model has gained terms since."""
        return _term_names(self.model) != self._names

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

    def read(self, point: Point) -> State:
        """The state at a point, after bringing the target up to date with it."""
        if self.target.make_sites is not self.study.sites:  # a campaign has refitted the emulator
            self.target, self._data_read = _target(self.study), None
        target, self.point = self.target, point
        if self.varying or self._data_changed():
            settings = (np.asarray(value, float) for value in self._settings(point))
            mu, a, scale, nu, noise_sd, further, y = settings
            tables = np.ones(self.seen.shape), np.full(self.seen.shape, np.nan)
            tables[0][self.seen], tables[1][self.seen] = noise_sd.ravel(), y.ravel()
            target.set_prior(mu, float(a), scale, float(nu))
            length = unpacked(target.problem, further).get("noise_length", [None])[0]
            target.set_data(tables[1], tables[0], length)
            self.version += 1
        values = (np.asarray(point[value.name], float) for value in (self.m, self.C, self.X))
        m, C, X = (
            value if transform is None else transform.decode(value)
            for value, transform in zip(values, self.transforms, strict=True)
        )
        x = np.ascontiguousarray((X - target.origin) / target.unit)
        if self.transforms[2] is not None:
            x = x.clip(0, 1)
        return State(x, *target.to_unit(m, C), np.zeros(target.n_outputs))

    def _data_changed(self) -> bool:
        now = [variable.get_value(borrow=True) for variable in self._data]
        if self._data_read is not None and all(map(np.array_equal, now, self._data_read)):
            return False
        self._data_read = [np.copy(value) for value in now]
        return True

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


def _target(study: Study) -> Target:
    """Other steps sample the noise, if anything does."""
    target = Target(study)
    target.noise_log_sd = target.length_prior = None
    return target


def _term_names(model: pm.Model) -> list[str]:
    return [term.name for term in model.basic_RVs + model.potentials]


def _compile(model: pm.Model, graphs: list[Any], mode: Any) -> Callable[[Point], list[np.ndarray]]:
    return model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore", mode=mode)
