"""One run of the simulator, as a worker makes it."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._tables.curves import as_result
from ..emulator.response import Simulator
from ..simulators import CommandError
from ..simulators.caller import Caller, calling
from .signals import ended_by_signal


@dataclass(frozen=True)
class Outcome:
    point: list[float]  # as the simulator saw it
    outputs: list[float] | None
    message: str = ""
    seconds: float | None = None
    signalled: bool = False  # a process of the simulator's was told to stop
    timed_out: bool = False


def attempt(
    simulator: Simulator,
    point: list[float],
    inputs: tuple[str, ...],
    conditions: tuple[str, ...],
    outputs: tuple[str, ...],
    grid_size: int | None,
    campaign_pid: int,
) -> Outcome:
    """Runs on the worker, so that the simulator's errors come back as text."""
    start, caller, q = time.perf_counter(), Caller(_watch(campaign_pid)), len(inputs)
    result, message, signalled, timed_out = None, "", False, False
    try:
        with calling(caller):
            returned = simulator(np.array(point[:q]), np.array(point[q:]))
        values = as_result(returned, outputs, grid_size, "The simulator's result")
        if np.isfinite(values).all():
            result = values.tolist()
        elif grid_size is None:
            message = f"The simulator returned {returned!r}."
        else:
            bad = np.flatnonzero(~np.isfinite(values)) // len(outputs)
            message = (
                f"The simulator returned {bad.size} values that are not finite, from place "
                f"{bad[0]} of the grid."
            )
    except (Exception, SystemExit) as error:
        message, signalled = f"{type(error).__name__}: {error}", ended_by_signal(error)
        timed_out = isinstance(error, CommandError) and error.timed_out
    seen = [
        _seen(name, value, caller) for name, value in zip(inputs + conditions, point, strict=True)
    ]
    return Outcome(seen, result, message, time.perf_counter() - start, signalled, timed_out)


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
