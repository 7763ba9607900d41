"""The short chains of a steering round, which go on from where the last round's ended.

A round makes passes of tuning and drawing until its chains agree. What it hands to the next is
plain data, stored with the runs, so that a resumed campaign steers as an uninterrupted one would.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypedDict

import numpy as np
from pymc.exceptions import SamplingError

from ...._compat import Trace, make_trace, restart_step
from ....model.conjugacy import INTERPRETED
from ....sampling.stopping import MONITORED, convergence_of
from ....trace.draws import moving_entries, posterior_of
from ....trace.layout import OWN_MODEL, dataset
from .building import BuiltModel
from .steps import Metric, Point, initial_point, steps_for

N_CHAINS = 2
N_TUNE, N_DRAWS = 100, 64  # of each chain, in a pass
MAX_PASSES = 3
# Chains this short show an R-hat of up to about 1.1 by chance alone.
AGREEING_RHAT = 1.2
# The deepest tree of NUTS. While it tunes, a poor metric would take every tree to the limit.
TUNING_DEPTH, DRAWING_DEPTH = 6, 7

ENDS = "ends"  # the attribute of a round's posterior that holds them, as JSON


class Ends(TypedDict):
    """Where the chains stopped. It is stored as `chains` in a run's `round`."""

    points: list[dict[str, Any]]  # each chain's `Point`, in lists
    scales: list[float]  # the metric of NUTS, as sds


class Compiled(NamedTuple):
    step: Any
    metric: Metric
    initial: Point
    names: list[str]  # of the variables that the package reads
    read: Callable[[Point], list[np.ndarray]]  # their values


class Pass(NamedTuple):
    draws: dict[str, np.ndarray]  # each (chains, draws, ...)
    points: list[Point]
    scales: np.ndarray


def compile_model(built: BuiltModel) -> Compiled:
    model, initial = built.model, initial_point(built.model)
    steps = steps_for(model, initial, max_treedepth=DRAWING_DEPTH, early_max_treedepth=TUNING_DEPTH)
    wanted = {name: v for name, v in built.known.items() if v in model.unobserved_RVs}
    graphs = model.replace_rvs_by_values(list(wanted.values()))
    read = model.compile_fn(graphs, inputs=model.value_vars, on_unused_input="ignore")
    return Compiled(steps.step, steps.metric, initial, list(wanted), read)


def short_chains(
    built: BuiltModel, compiled: Compiled, rng: np.random.Generator, start: Ends | None
) -> Trace:
    last = _first_pass(compiled, rng, start)
    for _ in range(MAX_PASSES - 1):
        if _agree(last.draws):
            break
        last = _pass(compiled, rng, last.points, last.scales)
    return _trace(built, last)


def ends_of(idata: Trace) -> Ends:
    """Of a trace by `short_chains`."""
    return json.loads(posterior_of(idata).attrs[ENDS])


def _first_pass(compiled: Compiled, rng: np.random.Generator, start: Ends | None) -> Pass:
    if start is not None and _suits(start, compiled):
        points = [_restored(point, compiled.initial) for point in start["points"]]
        with suppress(SamplingError):  # the model, or the new emulator, rules those points out
            return _pass(compiled, rng, points, np.array(start["scales"]))
    # This pass only finds the posterior and its scales.
    found = _pass(compiled, rng, [compiled.initial] * N_CHAINS, None)
    return _pass(compiled, rng, found.points, found.scales)


def _suits(start: Ends, compiled: Compiled) -> bool:
    """A campaign may be resumed with another model, or with other cases."""

    def shapes(point: dict[str, Any]) -> dict[str, tuple[int, ...]]:
        return {name: np.shape(value) for name, value in point.items()}

    same_variables = shapes(start["points"][0]) == shapes(compiled.initial)
    return same_variables and len(start["scales"]) == compiled.metric.scales.size


def _restored(stored: dict[str, Any], like: Point) -> Point:
    """NUTS relies on the order of a point's variables."""
    return {name: np.asarray(stored[name], value.dtype) for name, value in like.items()}


def _pass(
    compiled: Compiled, rng: np.random.Generator, starts: list[Point], scales: np.ndarray | None
) -> Pass:
    step, metric = compiled.step, compiled.metric
    metric.plan(N_TUNE, scales)
    draws: dict[str, list[np.ndarray]] = {name: [] for name in compiled.names}
    ends, log_scales = [], []
    for point, chain_rng in zip(starts, rng.spawn(len(starts)), strict=True):
        restart_step(step, chain_rng, N_TUNE, N_DRAWS)
        for _ in range(N_TUNE):
            point, _ = step.step(point)
        step.stop_tuning()
        for _ in range(N_DRAWS):
            point, _ = step.step(point)
            for name, value in zip(compiled.names, compiled.read(point), strict=True):
                draws[name].append(np.array(value))
        ends.append(point)
        log_scales.append(np.log(metric.scales))
    arrays = {name: np.array(np.split(np.array(v), len(starts))) for name, v in draws.items()}
    return Pass(arrays, ends, np.exp(np.mean(log_scales, axis=0)))


def _agree(draws: dict[str, np.ndarray]) -> bool:
    """Whether the chains, and their halves, agree on what the runs are chosen for."""
    watched = {name: draws[name] for name in MONITORED if name in draws}
    if "X" in draws:
        watched["mean of X"] = draws["X"].mean(axis=2)
        watched["sd of X"] = (draws["X"] - draws["X"][:, :, :1]).std(axis=2)
    with np.errstate(all="ignore"):  # a chain that is stuck has no R-hat
        return convergence_of(moving_entries(watched)).r_hat < AGREEING_RHAT


def _trace(built: BuiltModel, last: Pass) -> Trace:
    model, problem = built.model, built.study.problem
    ends = Ends(
        points=[{name: value.tolist() for name, value in point.items()} for point in last.points],
        scales=last.scales.tolist(),
    )
    notes = {OWN_MODEL: json.dumps(list(last.draws)), ENDS: json.dumps(ends)}
    constants = {
        name: _value_of(model.rvs_to_values.get(variable, variable))
        for name, variable in built.known.items()
        if name not in last.draws
    }
    posterior = dataset(problem, last.draws, _numbered_dims(last.draws, skip=2))
    constant_data = dataset(problem, constants, _numbered_dims(constants, skip=0))
    return make_trace({"posterior": posterior.assign_attrs(notes), "constant_data": constant_data})


def _value_of(data: Any) -> np.ndarray:
    return np.asarray(data.eval(mode=INTERPRETED))


def _numbered_dims(arrays: dict[str, np.ndarray], skip: int) -> dict[str, tuple[str, ...]]:
    return {
        name: tuple(f"{name}_{k}" for k in range(array.ndim - skip))
        for name, array in arrays.items()
    }
