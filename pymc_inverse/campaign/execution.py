"""Run the simulator, here or through an executor, and store each run the moment it ends."""

import queue
import time
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import by_name, count
from ..emulator.response import Simulator
from ..problem import InverseProblem
from ..simulators import CommandSimulator
from .record import Record
from .store import CampaignError, Store

# The outputs or None, a message, and the seconds taken.
Outcome = tuple[list[float] | None, str, float | None]


def attempt(simulator: Simulator, point: list[float], q: int, names: tuple[str, ...]) -> Outcome:
    """Runs on the worker, so that the simulator's errors come back as text."""
    start, outputs, message = time.perf_counter(), None, ""
    try:
        returned = simulator(np.array(point[:q]), np.array(point[q:]))
        values = np.asarray(by_name(returned, names, "The simulator's result"), dtype=float)
        if values.size != len(names) or values.squeeze().ndim > 1:
            message = f"The simulator returned the shape {values.shape}, not ({len(names)},)."
        elif not np.isfinite(values).all():
            message = f"The simulator returned {returned!r}."
        else:
            outputs = values.ravel().tolist()
    except (Exception, SystemExit) as error:
        message = f"{type(error).__name__}: {error}"
    return outputs, message, time.perf_counter() - start


class Runner:
    def __init__(
        self,
        problem: InverseProblem,
        simulator: Simulator,
        store: Store,
        executor: Any,
        n_workers: int | None,
    ) -> None:
        if not callable(simulator):
            raise TypeError(f"simulator={simulator!r} is not callable; pass simulator(x, d).")
        if isinstance(simulator, CommandSimulator) and (simulator.inputs, simulator.conditions) != (
            problem.input_names,
            problem.condition_names,
        ):
            raise ValueError(
                f"simulator takes {simulator.inputs} and {simulator.conditions}; give it the "
                f"problem's {problem.input_names} and {problem.condition_names}, in that order."
            )
        if hasattr(executor, "get_executor"):  # a Dask client, which would cache equal calls
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor={executor!r} is not a concurrent.futures.Executor; pass one."
            )
        self.problem, self.simulator, self.store, self.executor = (
            problem,
            simulator,
            store,
            executor,
        )
        self.n_workers = _workers(executor, n_workers)
        self.running: dict[int, Future] = {}
        self._ended: queue.Queue[Record | BaseException] = queue.Queue()

    @property
    def idle(self) -> int:
        return self.n_workers - len(self.running)

    def start(self, record: Record) -> None:
        call = (
            self.simulator,
            record.point,
            len(self.problem.input_names),
            self.problem.output_names,
        )
        if self.executor is None:
            future: Future = Future()
            future.set_result(attempt(*call))
        else:
            future = self.executor.submit(attempt, *call)
        self.running[record.id] = future
        # The callback stores the run even while this thread is busy fitting.
        future.add_done_callback(lambda done: self._ended.put(self._store(record, done)))

    def wait(self) -> list[Record]:
        """Block until a run ends, and return all that have."""
        ended = [self._ended.get()]
        while not self._ended.empty():
            ended.append(self._ended.get())
        records = []
        for item in ended:
            if isinstance(item, BaseException):
                raise item
            del self.running[item.id]
            records.append(item)
        return records

    def cancel_unstarted(self) -> None:
        """Runs under way are left to finish, and are stored if they do."""
        for future in self.running.values():
            future.cancel()

    def _store(self, record: Record, future: Future) -> Record | BaseException:
        try:
            outputs, message, seconds = future.result()
        except BaseException as error:
            if type(error).__name__ != "KilledWorker":
                return _interrupted(record, error)
            # Dask gives up on a task only after it has taken several workers down.
            outputs, message, seconds = None, f"KilledWorker: {error}", None
        status = "failed" if outputs is None else "done"
        record = replace(record, status=status, outputs=outputs, message=message, seconds=seconds)
        try:
            self.store.save(record)
        except (OSError, CampaignError) as error:
            return CampaignError(
                f"Run {record.id} could not be stored ({error}); earlier runs are safe. Once that "
                f"is mended, keep it with campaign.tell({record.point}, {outputs})."
            )
        return record


def _interrupted(record: Record, error: BaseException) -> BaseException:
    """The executor failed, not the simulator, so the run stays pending."""
    if isinstance(error, KeyboardInterrupt):
        return error
    broken = isinstance(error, BrokenExecutor | CancelledError)
    cure = "a new executor" if broken else "a simulator that can be sent to the workers"
    problem = CampaignError(
        f"The executor lost run {record.id}, at {record.point} ({type(error).__name__}: {error}). "
        f"Run the campaign again with {cure}; if this point kills its worker, tell it as NaN first."
    )
    problem.__cause__ = error
    return problem


def _workers(executor: Any, stated: int | None) -> int:
    if executor is None:
        if stated not in (None, 1):
            raise ValueError(f"n_workers={stated!r} needs an executor; pass one, or drop it.")
        return 1
    if stated is not None:
        return count(stated, "n_workers")
    # The Executor interface does not tell its size, but the usual ones keep it here.
    client = getattr(executor, "_client", None)
    found = (
        getattr(executor, "_max_workers", 0) if client is None else sum(client.nthreads().values())
    )
    if not found:
        raise ValueError(f"executor={executor!r} shows no workers yet; pass n_workers.")
    return found
