"""One run of the simulator, as a worker makes it."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._tables.further import Further, read_curve_run, split_values
from ..._tables.grid import Grid
from ..._tables.readers import as_outputs
from ...likelihood.response import Simulator
from ...problem.runs import OWN_COLUMNS
from ...simulators import CommandError
from ...simulators.caller import Caller, calling
from ..storing.record import lacking_in, reach_note
from .signals import ended_by_signal

RESULT = "The simulator's result"


@dataclass(frozen=True)
class Outcome:
    point: list[float]  # as the simulator saw it
    outputs: list[float] | None
    message: str = ""
    seconds: float | None = None
    signalled: bool = False  # a process of the simulator's was told to stop
    timed_out: bool = False
    lacking: list[int] = field(default_factory=list)  # as in `Record`
    further: Further = field(default_factory=dict)
    doubt: str = ""  # about how the result was read; a worker's own warning might go unseen
    killed: bool = False  # by a queue, at one of the job's limits


class Task(NamedTuple):
    """One run, as the first arguments of `attempt`."""

    simulator: Simulator
    point: list[float]
    inputs: tuple[str, ...]
    conditions: tuple[str, ...]
    outputs: tuple[str, ...]
    grid: Grid | None


def attempt(
    simulator: Simulator,
    point: list[float],
    inputs: tuple[str, ...],
    conditions: tuple[str, ...],
    outputs: tuple[str, ...],
    grid: Grid | None,
    campaign_pid: int,
) -> Outcome:
    """Runs on the worker, so that the simulator's errors come back as text."""
    start, caller, q = time.perf_counter(), Caller(_watch(campaign_pid)), len(inputs)
    taken = (*inputs, *conditions, *OWN_COLUMNS)
    try:
        with calling(caller):
            returned = simulator(np.array(point[:q]), np.array(point[q:]))
        if grid is None:
            outcome = _of_values(point, returned, outputs, taken)
        else:
            outcome = _of_curves(point, returned, grid, taken)
    except (Exception, SystemExit) as error:
        outcome = Outcome(
            point,
            None,
            f"{type(error).__name__}: {error}",
            signalled=ended_by_signal(error),
            timed_out=isinstance(error, CommandError) and error.timed_out,
        )
    seen = [
        _seen(name, value, caller) for name, value in zip(inputs + conditions, point, strict=True)
    ]
    return replace(outcome, point=seen, seconds=time.perf_counter() - start)


def _of_values(
    point: list[float], returned: Any, outputs: tuple[str, ...], taken: tuple[str, ...]
) -> Outcome:
    wanted, further = split_values(returned, outputs, taken, RESULT)
    values = as_outputs(wanted, outputs, RESULT)
    if not np.isfinite(values).all():
        return Outcome(point, None, f"The simulator returned {returned!r}.")
    return Outcome(point, values.tolist(), further=further)


def _of_curves(point: list[float], returned: Any, grid: Grid, taken: tuple[str, ...]) -> Outcome:
    (curves, doubt), further = read_curve_run(returned, grid, taken, RESULT)
    if grid.is_good(curves):
        outputs, message = grid.filled(curves).ravel().tolist(), reach_note(curves, grid)
        lacking = lacking_in(curves)
        return Outcome(point, outputs, message, lacking=lacking, further=further, doubt=doubt)
    place, output = np.argwhere(np.isinf(curves) | (np.isnan(curves) & grid.needed))[0]
    message = (
        f"The simulator returned {(~np.isfinite(curves)).sum()} values that are not finite, such "
        f"as {curves[place, output]} at {grid.shown(grid.places[place])} on the grid. "
        f"{grid.outputs[output]!r} was measured from {grid.shown(grid.first[output])} to "
        f"{grid.shown(grid.last[output])}, and needs the places on either side."
    )
    return Outcome(point, None, message, doubt=doubt)


def _seen(name: str, value: float, caller: Caller) -> float:
    """What the programs that the simulator called made of this value, if they agree."""
    written = {new for key, given, new in caller.written if (key, given) == (name, value)}
    return written.pop() if len(written) == 1 else value


def _watch(campaign_pid: int) -> Callable[[], bool] | None:
    """A pool's workers outlive a killed campaign, so they have to look out for its death."""
    creator, parent = multiprocessing.parent_process(), os.getppid()
    if sys.platform == "win32" or campaign_pid not in (parent, creator and creator.pid):
        return None

    def is_gone() -> bool:
        try:
            os.kill(campaign_pid, 0)
        except OSError:
            return True
        return os.getppid() != parent

    return is_gone
