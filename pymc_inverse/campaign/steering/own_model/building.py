"""Call the user's function, and find in its model what the package reads."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ...._compat import Trace, groups_of, make_trace
from ....emulator.kriging import Kriging
from ....likelihood.study import Study, as_given
from ....model.conjugacy import parameters
from ....model.measurements import MeasurementsRV
from ....model.population import PopulationRV
from ....problem import InverseProblem
from ....trace.draws import global_names
from ....trace.layout import DIMS, OBSERVED_NAME, OWN_MODEL
from ....trace.noise import NOTE, RECORD

WALL = 0.002  # how far an input can stray from its bounds, as a share of their width
SCOPE = "::"  # PyMC puts this between a model's name and its variable's


@dataclass(frozen=True)
class BuiltModel:
    model: pm.Model
    measurements: Any  # the observed variable
    # The variables that the package reads, by the names that it reads them under. Those of a model
    # with a name differ from their own: "m" is "river::m".
    known: dict[str, Any]

    @property
    def study(self) -> Study:
        return self.measurements.owner.op.study

    def labelled(self, idata: Trace) -> Trace:
        """PyMC's trace of this model, with what the package needs to read it.

        Variables keep their own names too, so that PyMC's functions still find them.
        """
        groups = groups_of(idata)
        for group in {"posterior", "constant_data", "observed_data"} & set(groups):
            data = groups[group]
            aliases = {
                name: data[variable.name]
                for name, variable in self.known.items()
                if variable.name in data and name not in data
            }
            groups[group] = data.assign(aliases)
        notes = {OWN_MODEL: json.dumps(self._parameters()), OBSERVED_NAME: self.measurements.name}
        groups["posterior"] = groups["posterior"].assign_attrs(notes)
        return make_trace(groups)

    def _parameters(self) -> list[str]:
        """The free variables, apart from those with a value for each case, and then m and sd.

        They are summarised, and judged for convergence. If there are none, the cases' own are.
        """
        model, shapes = self.model, self.model.eval_rv_shapes()
        n_cases = len(self.study.problem.case_labels)
        behind_X = set(ancestors([self.known["X"]])) if "X" in self.known else set()
        free = [
            rv
            for rv in model.free_RVs
            if 0 not in shapes[rv.name] and not _own_name(rv).startswith("pmi_")
        ]
        overall = [
            rv
            for rv in free
            if not (rv in behind_X and n_cases in shapes[rv.name])
            and rv is not self.known.get("discrepancy_weights")
        ]
        for variable in (self.known.get("m"), self.known.get("sd")):
            if variable in model.unobserved_RVs and variable not in overall:
                overall.append(variable)
        read_as = {variable: name for name, variable in self.known.items()}
        return [read_as.get(variable, variable.name) for variable in overall or free]


def built_model(
    problem: InverseProblem, build: Callable[..., Any], emulators: Sequence[Kriging]
) -> BuiltModel:
    """The user's model, with the variable X, and with X held within the bounds."""
    model = build(problem, as_given(problem, emulators))
    if not isinstance(model, pm.Model):
        raise TypeError(f"model returned a {type(model).__name__}; return the pm.Model.")
    model = model.root
    measurements = _measurements(model, problem)
    if not model.free_RVs:
        raise ValueError("model has no free variable; give the inputs a prior.")
    known = {name: _find(model, name, measurements) for name in DIMS if name != "X"}
    known = {name: variable for name, variable in known.items() if variable is not None}
    for name in _needed_names(problem):
        if name not in known:
            raise ValueError(
                f"model has no variable {name!r}, which the problem needs; name it so."
            )
    if problem.varying.size:
        known["X"] = _add_inputs(model, parameters(measurements)[0], problem)
    return BuiltModel(model, measurements, known | _noise_notes(model, measurements))


def _measurements(model: pm.Model, problem: InverseProblem) -> Any:
    found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, MeasurementsRV)]
    found = [rv for rv in found if rv.owner.op.study.problem is problem]
    if len(found) != 1 or not found[0].owner.op.study.emulators:
        raise ValueError(
            f"model has {len(found)} observed pmi.Measurements of the problem; give it one, "
            "with the problem and the emulator that your function is passed."
        )
    return found[0]


def _needed_names(problem: InverseProblem) -> list[str]:
    names = global_names(problem)
    if problem.noise_length_prior is not None:
        names.append("noise_length")
    return names


def _own_name(variable: Any) -> str:
    """Without the names of the models that it is in."""
    return variable.name.rpartition(SCOPE)[2]


def _find(model: pm.Model, name: str, measurements: Any) -> Any:
    """The model's variable of this name, or else the one of a sub-model that y depends on."""
    if name in model:
        return model[name]
    used = set(ancestors([measurements]))
    found = [v for v in model.named_vars.values() if _own_name(v) == name and v in used]
    return found[0] if len(found) == 1 else None


def _noise_notes(model: pm.Model, measurements: Any) -> dict[str, Any]:
    """What `Measurements` recorded of its noise, by the names that `trace.noise` looks for."""
    parts, notes = measurements.name.split(SCOPE), {}
    for pattern in (NOTE, RECORD):
        # Any leading parts of the name may be those of models.
        for k in range(len(parts)):
            stored = SCOPE.join([*parts[:k], pattern.format(SCOPE.join(parts[k:]))])
            if stored in model.named_vars:
                notes[pattern.format(measurements.name)] = model.named_vars[stored]
    return notes


def _add_inputs(model: pm.Model, X: Any, problem: InverseProblem) -> Any:
    """Return the variable named X."""
    if "X" in model.coords:
        raise ValueError(
            "model has a dim 'X', which is the trace's name for the inputs; rename it."
        )
    with model:
        if "X" not in model:
            pm.Deterministic("X", X)
        elif model["X"] is not X:
            raise ValueError("model has an 'X' other than that of its Measurements; rename it.")
        if X.owner is None or not isinstance(X.owner.op, PopulationRV):
            pm.Potential("pmi_bounds", _wall(X, *problem.input_box))
    return model["X"]


def _wall(X: Any, low: np.ndarray, high: np.ndarray) -> Any:
    """Outside the bounds an emulator means nothing, and has false modes that trap NUTS.

    The wall is soft, so that a chain which starts outside is pulled in.
    """
    outside = pm.math.maximum(pm.math.maximum(low - X, X - high), 0)
    return -((outside / (WALL * (high - low))) ** 2).sum() / 2
