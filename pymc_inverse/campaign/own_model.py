"""Steer a campaign by the user's own PyMC model, and sample it at the end."""

import json
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep
from pytensor.graph.traversal import ancestors

from .._compat import Trace, groups_of, make_trace, restart_step
from ..design.lhd import maximin_lhd
from ..diagnostics.convergence import check_convergence
from ..emulator.kriging import Kriging
from ..emulator.matching import fitted, for_problem
from ..emulator.study import Study, as_given
from ..model.conjugacy import parameters
from ..model.live import Live
from ..model.measurements import MeasurementsRV
from ..model.population import PopulationRV
from ..problem import InverseProblem
from ..sampling.settings import Settings
from ..trace.draws import global_names
from ..trace.layout import DIMS, OWN_MODEL, dataset

ModelBuilder: TypeAlias = Callable[[InverseProblem, Any], pm.Model]

# For steering: each chain's tuning draws and draws, and the deepest tree of NUTS.
N_CHAINS, N_TUNE, N_DRAWS, MAX_DEPTH = 2, 100, 64, 6
WALL = 0.002  # how far an input can stray from its bounds, as a share of their width


def check_settings(settings: Settings) -> None:
    for name in ("sweeps", "proposal", "thin_X"):
        if getattr(settings, name) != getattr(Settings, name):
            raise ValueError(
                f"sample_kwargs has {name}, which cannot be combined with model; drop it."
            )


class OwnModel:
    """The model is built twice: once on an emulator that is refitted in place, and once at the end.

    The first is built here, on made-up runs, so that a mistake in it costs no real one.
    """

    def __init__(
        self, problem: InverseProblem, build: Any, template: Kriging, coarse: bool = False
    ) -> None:
        if not callable(build) or isinstance(build, pm.Model):
            raise TypeError(
                f"model is a {type(build).__name__}; pass a function (problem, emulator) that "
                "returns a pm.Model."
            )
        self.problem, self.build, self.template, self.coarse = problem, build, template, coarse
        self._live = Live([_made_up(part, template, coarse) for part in problem.parts])
        self._model, _ = self._built(self._live.emulators)
        self._compiled: tuple[Any, ...] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnModel, (self.problem, self.build, self.template, self.coarse)

    def steer(self, emulators: Sequence[Kriging], rng: np.random.Generator) -> Trace:
        """Short chains of what the criteria and the accuracy estimate read."""
        self._live.update(emulators)
        step, start, names, read = self._compiled = self._compiled or self._compile()
        chains = []
        for own in rng.spawn(N_CHAINS):
            restart_step(step, own, N_TUNE, N_DRAWS)
            point, draws = start, []
            for k in range(N_TUNE + N_DRAWS):
                if k == N_TUNE:
                    step.stop_tuning()
                point = step.step(point)[0]
                draws += [read(point)] if k >= N_TUNE else []
            chains.append(draws)
        arrays = {
            name: np.array([[d[k] for d in chain] for chain in chains])
            for k, name in enumerate(names)
        }
        dims = {name: tuple(f"{name}_{k}" for k in range(v.ndim - 2)) for name, v in arrays.items()}
        posterior = dataset(self.problem, arrays, dims).assign_attrs({OWN_MODEL: json.dumps(names)})
        notes = {v.name: v.get_value() for v in self._model.data_vars if v.name.startswith("pmi_")}
        dims = {name: tuple(f"{name}_{k}" for k in range(v.ndim)) for name, v in notes.items()}
        return make_trace(
            {"posterior": posterior, "constant_data": dataset(self.problem, notes, dims)}
        )

    def sample(
        self,
        emulators: Sequence[Kriging],
        settings: Settings,
        rng: np.random.Generator,
        shown: bool,
    ) -> tuple[Trace, Study]:
        """By `pm.sample`, at greater length while it has not converged."""
        model, measurements = self._built(emulators)
        own = _own_parameters(model, len(self.problem.case_labels))
        draws = min(settings.draws or 1000, settings.max_draws)
        options: dict[str, Any] = {"chains": settings.chains, "cores": settings.cores}
        options["progressbar"] = shown
        # PyMC's default jitter of ±1 takes no account of the inputs' units.
        options |= {"tune": 1000 if settings.tune is None else settings.tune, "init": "adapt_diag"}
        while True:
            with model:
                idata = pm.sample(
                    draws, random_seed=rng, compute_convergence_checks=False, **options
                )
            groups = groups_of(idata)
            groups["posterior"] = groups["posterior"].assign_attrs({OWN_MODEL: json.dumps(own)})
            convergence = check_convergence(idata := make_trace(groups))
            if convergence.converged or draws >= settings.max_draws:
                return idata, measurements.owner.op.study
            growth = np.clip(np.nan_to_num(600 / convergence.ess_bulk, nan=5), 2, 5)
            draws = min(int(draws * growth), settings.max_draws)

    def _built(self, emulators: Sequence[Kriging]) -> tuple[pm.Model, Any]:
        model = self.build(self.problem, as_given(self.problem, emulators))
        if not isinstance(model, pm.Model):
            raise TypeError(f"model returned a {type(model).__name__}; return the pm.Model.")
        found = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, MeasurementsRV)]
        found = [rv for rv in found if rv.owner.op.study.problem is self.problem]
        if len(found) != 1 or not found[0].owner.op.study.emulators:
            raise ValueError(
                f"model has {len(found)} observed pmi.Measurements of the problem; give it one, "
                "with the problem and the emulator that your function is passed."
            )
        X = parameters(found[0])[0]
        if self.problem.varying.size and model.named_vars.get("X") is not X:
            if "X" in model.named_vars:
                raise ValueError("model has an 'X' other than that of its Measurements; rename it.")
            with model:
                pm.Deterministic("X", X)
        if self.problem.varying.size and not _is_population(X):
            with model:
                pm.Potential("pmi_bounds", _wall(X, *self.problem.input_box))
        needed = global_names(self.problem) + ["noise_length"] * bool(
            self.problem.noise_length_prior
        )
        for name in (name for name in needed if name not in model.named_vars):
            raise ValueError(
                f"model has no variable {name!r}, which the problem needs; name it so."
            )
        return model, found[0]

    def _compile(self) -> tuple[Any, ...]:
        model = self._model
        with model:
            start = model.initial_point(random_seed=0)
            step = instantiate_steppers(model, *assign_step_methods(model), initial_point=start)
        step = CompoundStep(step) if isinstance(step, list) else step
        for method in getattr(step, "methods", [step]):
            if isinstance(method, pm.NUTS):
                method.max_treedepth = method.early_max_treedepth = MAX_DEPTH
        wanted = [v for v in model.unobserved_RVs if v.name in DIMS or v.name.endswith("_noise_sd")]
        graphs = model.replace_rvs_by_values(wanted)
        read = model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore")
        return step, start, [v.name for v in wanted], read


def _is_population(X: Any) -> bool:
    return X.owner is not None and isinstance(X.owner.op, PopulationRV)


def _wall(X: Any, low: np.ndarray, high: np.ndarray) -> Any:
    """Outside the bounds an emulator means nothing, and has false modes that trap NUTS.

    The wall is soft, so that a chain which starts outside is pulled in.
    """
    outside = pm.math.maximum(pm.math.maximum(low - X, X - high), 0) / (WALL * (high - low))
    return -(outside**2).sum() / 2


def _made_up(problem: InverseProblem, template: Kriging, coarse: bool) -> Kriging:
    size = 2 * (problem.lower.size + 2) ** (2 if template.trend == "quadratic" else 1)
    points, rng = maximin_lhd(problem, size, random_seed=0), np.random.default_rng(0)
    runs = np.nanmean(problem.observed) + rng.standard_normal((size, np.prod(problem.run_shape)))
    template = for_problem(problem, template).set_params(failure_codes=())
    emulator = fitted(problem, template, points, runs)
    return fitted(problem, template, points, runs[::-1], emulator) if coarse else emulator


def _own_parameters(model: pm.Model, n_cases: int) -> list[str]:
    """The free variables, apart from those with a value for each case, and then m and sd."""
    shapes, names = model.eval_rv_shapes(), []
    for rv in model.free_RVs:
        per_case = shapes[rv.name][:1] == (n_cases,) and rv in ancestors(
            [model.named_vars.get("X", rv)]
        )
        if not per_case and not rv.name.startswith("pmi_") and rv.name != "discrepancy_weights":
            names.append(rv.name)
    return names + [name for name in ("m", "sd") if name in model.named_vars and name not in names]
