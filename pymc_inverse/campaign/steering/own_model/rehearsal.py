"""Find a model's mistakes on made-up runs, so that they cost no real one."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors

from ...._compat import trace_at
from ....design.lhd import maximin_lhd
from ....emulator.kriging import Kriging
from ....emulator.matching import fitted, for_problem
from ....model.conjugacy import INTERPRETED
from ....model.live import Live, live_of
from ....problem import InverseProblem
from ....trace.draws import Draws, length_draws, posterior_of
from ....trace.noise import noise_draws
from .building import BuiltModel
from .steps import Point, initial_point, nuts_variables


def made_up_emulator(problem: InverseProblem, template: Kriging, coarse: bool) -> Kriging:
    """One with the structure of the campaign's, fitted to noise."""
    size = 2 * (problem.lower.size + 2) ** (2 if template.trend == "quadratic" else 1)
    points = maximin_lhd(problem, size, random_seed=0)
    noise = np.random.default_rng(0).standard_normal((size, np.prod(problem.run_shape)))
    runs = np.nanmean(problem.observed) + noise
    template = for_problem(problem, template).set_params(failure_codes=())
    emulator = fitted(problem, template, points, runs)
    return fitted(problem, template, points, runs[::-1], emulator) if coarse else emulator


def rehearse(built: BuiltModel, live: Live) -> None:
    """Raise now what sampling the model, or reading its trace, would raise after the runs."""
    if any(live_of(emulator) is not live for emulator in built.study.emulators):
        raise ValueError(
            f"model gives {built.measurements.name!r} an emulator of its own, which would never "
            "see the runs; give it the one that your function is passed."
        )
    with suppress(Exception), pytensor.config.change_flags(mode=INTERPRETED):
        _check(built, live)
        return
    # Interpreting is quick, but only the compiled model, with its stabler arithmetic, can refuse.
    try:
        _check(built, live)
    except Exception as error:
        error.add_note("That is about model, which was tried before any run was made.")
        raise


def _check(built: BuiltModel, live: Live) -> None:
    with np.errstate(all="ignore"):
        point = initial_point(built.model)
        _check_start(built, live, point)
        _check_trace(built, point)


def _check_start(built: BuiltModel, live: Live, point: Point) -> None:
    model = built.model
    # A further term on the emulator's output may well rule out the made-up runs.
    made_up = {variable for variable, _ in live.arrays}
    terms = [
        term
        for term in model.basic_RVs + model.potentials
        if term is built.measurements or made_up.isdisjoint(ancestors([term]))
    ]
    logps = model.logp(terms, sum=False)
    if names := _not_finite(model, point, terms, logps):
        raise ValueError(
            f"model's log-density of {names} is not finite at its initial point; move that point "
            "with initval=."
        )
    if variables := nuts_variables(model):
        total = rewrite_pregrad(sum(logp.sum() for logp in logps))
        slopes = pytensor.grad(total, variables, disconnected_inputs="ignore")
        rvs = [model.values_to_rvs[variable] for variable in variables]
        if names := _not_finite(model, point, rvs, slopes):
            raise ValueError(
                f"model's gradient in {names} is not finite at its initial point, which NUTS "
                "could never leave; move that point with initval=."
            )


def _not_finite(model: pm.Model, point: Point, named: list[Any], graphs: list[Any]) -> list[str]:
    """The names of those whose graph is not finite at the point."""
    values = model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore")(point)
    pairs = zip(named, values, strict=True)
    return [variable.name for variable, value in pairs if not np.isfinite(value).all()]


def _check_trace(built: BuiltModel, point: Point) -> None:
    """PyMC compares coordinates with shapes only once it has sampled."""
    idata = built.labelled(trace_at(built.model, point))
    kept = posterior_of(idata).data_vars
    if lost := [rv.name for rv in built.model.free_RVs if rv.name not in kept]:
        raise ValueError(f"model's {lost} would be taken for dims of its trace; rename them.")
    problem = built.study.problem
    Draws(built.study, idata).globals()
    noise_draws(idata, problem)
    length_draws(idata, problem)
