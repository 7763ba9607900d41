"""Start runs, here or through an executor, and store each when it ends.

A good result is stored at once, from whichever thread gets it. A failure is stored only when it
is known to be the simulator's own: until then the run stays pending, which costs no budget.
"""

import logging
import os
import time
import warnings
from collections.abc import Collection
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, replace
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ...likelihood.response import Simulator
from ...likelihood.study import each_experiment, naming_experiment
from ...problem.setup import Subject
from ...simulators import CommandSimulator
from ..queueing.batch_queue import BatchQueue
from ..queueing.job import open_job
from ..queueing.tracker import Tracker
from ..storing.record import Record, part_of
from ..storing.store import CampaignError, Store
from .execution import Outcome, Task, attempt
from .rounding import Rounding
from .signals import Signals
from .workers import Workers, as_workers

# A signal may reach the simulator before the campaign, so a failure waits this long for it. A
# short run is rarely hit, and waits at most a few times its own length.
HOLD_SECONDS, HOLD_FACTOR = 2.0, 4
_POLL_SECONDS = 0.2

logger = logging.getLogger("pymc_inverse")


class JobsUnderWay(Exception):
    """A queue that does not wait has submitted all that it can for now."""


@dataclass(frozen=True)
class Ended:
    record: Record
    started: float
    due: float  # when it may be judged
    failure: Outcome | None = None
    error: BaseException | None = None  # the executor's or the store's
    doubt: str = ""  # about how its result was read


class Runner:
    """Use it in a `with` block, whose end provides for the runs that are still under way."""

    def __init__(
        self,
        problem: Subject,
        simulator: Any,
        store: Store,
        executor: Any,
        n_workers: int | None,
    ) -> None:
        self.problem, self.store = problem, store
        self.simulators, self.roundings = each_experiment(problem, simulator, "simulator"), []
        for e, own in enumerate(self.simulators):
            with naming_experiment(problem, e):
                _check_simulator(own, problem.parts[e])
                self.roundings.append(Rounding(problem.parts[e], own))
        self.running: dict[int, Future] = {}
        self._workers: Workers | None = None
        self._jobs: Tracker | None = None
        if isinstance(executor, BatchQueue):
            self._jobs = Tracker(executor, store, n_workers, self._task)
        else:
            self._workers = as_workers(executor, n_workers)
        self._signals = Signals()
        self._ended: SimpleQueue[Ended] = SimpleQueue()
        self._held: list[Ended] = []
        self._restarted: set[int] = set()
        self._doubted: set[Any] = set()  # the experiments that have had their warning
        # Runs that were lost with a worker, in company. Each is tried again alone.
        self._suspects: list[Record] = []
        self._alone: int | None = None
        self._isolating = self._stopped = False

    def __enter__(self) -> "Runner":
        self._signals.listen()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            if not isinstance(error, Exception | None):
                self._signals.note()
            if self._jobs is None:
                self._stop()
            elif self._jobs.runs and not isinstance(error, JobsUnderWay):
                logger.warning(
                    "The campaign has stopped, but the jobs of %d runs go on. Run it again to "
                    "collect them, or end them with queue.cancel(%r).",
                    len(self._jobs.runs),
                    str(self.store.directory),
                )
        finally:
            self._signals.restore()

    @property
    def under_way(self) -> Collection[int]:
        """The runs that hold a worker or a job. One that has ended does until it is collected."""
        return self.running if self._jobs is None else self._jobs.runs

    @property
    def idle(self) -> int:
        pool = self._jobs or self._workers
        size = 1 if pool is None else pool.size
        return 0 if self._isolating else max(size - len(self.under_way), 0)

    @property
    def waits(self) -> bool:
        return self._jobs is None or self._jobs.queue.wait

    def resume(self) -> list[Record]:
        """Attach to the jobs of earlier scripts, and return the runs that those have finished."""
        if self._jobs is not None:
            known = [r for r in self.store.records if part_of(r, self.problem) is not None]
            self._jobs.attach(known)
            return self._collect_jobs(self._jobs)
        for record in self.store.records:
            if record.status == "pending" and (job := open_job(record)) is not None:
                raise CampaignError(
                    f"Run {record.id} has a job on the queue, and would be made twice. Pass "
                    f"executor=pmi.BatchQueue({job.scheduler!r}) to collect it, or end it with "
                    "that queue's cancel(directory)."
                )
        return []

    def has_more_room(self, record: Record) -> bool:
        """Whether a run that was killed at a limit of its job stands a better chance now."""
        return self._jobs is None or self._jobs.has_more_room(record)

    def start(self, record: Record) -> None:
        if self._jobs is not None:
            self._jobs.start(record)
            return
        call, started = (*self._task(record), os.getpid()), time.monotonic()
        self._alone = None if self.running else record.id
        if self._workers is not None:
            future = self.running[record.id] = self._workers.submit(attempt, *call)
            # The callback stores the run even while this thread is busy fitting.
            future.add_done_callback(partial(self._receive, record, started))
            return
        outcome = attempt(*call)
        self._signals.raise_if_caught()
        with self._signals.postponed():
            future = self.running[record.id] = Future()
            future.set_result(outcome)
            self._receive(record, started, future)

    def wait(self) -> list[Record]:
        """Block until a run ends, and return those that are now stored."""
        if self._jobs is not None:
            return self._wait_for_jobs(self._jobs)
        records = []
        for ended in self._due():
            self._held.remove(ended)
            del self.running[ended.record.id]
            self._warn_of_doubt(ended.record, ended.doubt)
            if (record := self._judge(ended)) is not None:
                records.append(record)
        if not self.running:
            self._isolating = bool(self._suspects)
            if self._suspects:
                self.start(self._suspects.pop(0))
        return records

    def _task(self, record: Record) -> Task:
        e = part_of(record, self.problem) or 0
        part = self.problem.parts[e]
        return Task(
            simulator=self.simulators[e],
            point=self.roundings[e].written(record.point),
            inputs=part.input_names,
            conditions=part.condition_names,
            outputs=part.output_names,
            grid=None if part.along is None else part.curve_grid,
        )

    def _wait_for_jobs(self, jobs: Tracker) -> list[Record]:
        if not jobs.queue.wait:
            raise JobsUnderWay(f"The jobs of {len(jobs.runs)} runs are under way.")
        while not (records := self._collect_jobs(jobs)):
            jobs.pause()
        return records

    def _collect_jobs(self, jobs: Tracker) -> list[Record]:
        records = []
        for record, outcome in jobs.verdicts():
            self._signals.raise_if_caught()  # or an interrupted read would count as a failure
            records.append(self._save(record, self._checked(record, outcome)))
            self._warn_of_doubt(record, outcome.doubt)
            if outcome.killed:
                warnings.warn(f"Run {record.id}: {outcome.message}", stacklevel=7)
        return records

    def _warn_of_doubt(self, record: Record, doubt: str) -> None:
        if doubt and record.experiment not in self._doubted:
            self._doubted.add(record.experiment)
            warnings.warn(f"Run {record.id}: {doubt}", stacklevel=6)

    def _due(self) -> list[Ended]:
        while True:
            self._signals.raise_if_caught()
            now = time.monotonic()
            due = [ended for ended in self._held if ended.due <= now]
            pause = min([_POLL_SECONDS, *(ended.due - now for ended in self._held)])
            try:
                self._held.append(self._ended.get(timeout=max(pause, 0)))
            except Empty:
                if due:
                    return due

    def _judge(self, ended: Ended) -> Record | None:
        """The run as stored, or None if it is to be made again."""
        record, error, failure = ended.record, ended.error, ended.failure
        if error is not None:
            if self._workers is None or not self._workers.lost_with_a_worker(error):
                # Whatever broke the executor may be why other runs are failing.
                self._signals.note()
                raise _explained(record, error)
            if self._alone != record.id:
                self._suspects.append(record)
                self._isolating = True
                return None
            failure = Outcome(record.point, None, f"{type(error).__name__}: {error}")
        if failure is None:
            return record
        # A run that is stopped twice while the campaign lives on does that to itself.
        if error is None and self._was_stopped(ended) and record.id not in self._restarted:
            self._restarted.add(record.id)
            self.start(record)
            return None
        return self._save(record, failure)

    def _was_stopped(self, ended: Ended) -> bool:
        assert ended.failure is not None
        return ended.failure.signalled or self._signals.came_between(ended.started, ended.due)

    def _receive(self, record: Record, started: float, future: Future) -> None:
        now = time.monotonic()
        try:
            outcome = self._checked(record, future.result())
            if outcome.outputs is None:
                ended = Ended(record, started, now + _hold(outcome), failure=outcome)
            else:
                ended = Ended(self._save(record, outcome), started, now, doubt=outcome.doubt)
        except BaseException as error:
            ended = Ended(record, started, now, error=error)
        self._ended.put(ended)
        if self._stopped:
            self._settle_late()

    def _checked(self, record: Record, outcome: Outcome) -> Outcome:
        """A format behind the user's own function may round a value off its scale."""
        try:
            self.problem.to_unit(np.array(outcome.point))
        except ValueError:
            message = f"The program was given {outcome.point}; write more digits."
            return Outcome(record.point, None, message, outcome.seconds)
        return outcome

    def _save(self, record: Record, outcome: Outcome) -> Record:
        record = replace(
            record,
            point=outcome.point,
            status=_status(outcome),
            outputs=outcome.outputs,
            lacking=outcome.lacking,
            further=outcome.further,
            message=outcome.message,
            seconds=outcome.seconds,
        )
        try:
            self.store.save(record)
        except (OSError, CampaignError) as error:
            told: Any = outcome.outputs or [np.nan] * len(self.problem.output_names)
            if self.problem.along is not None:
                shape = self.problem.parts[part_of(record, self.problem) or 0].run_shape
                values = record.values if outcome.outputs else None
                told = None if values is None else values.reshape(shape).tolist()
                told = told and str(told).replace("nan", "np.nan")
                told = told or "np.nan"
            told = (
                told if record.experiment is None else f"{told}, experiment={record.experiment!r}"
            )
            raise CampaignError(
                f"Run {record.id} could not be stored ({error}); earlier runs are safe. Once that "
                f"is mended, keep it with campaign.tell({record.point}, {told})."
            ) from error
        return record

    def _stop(self) -> None:
        """Runs under way are left to finish, and are stored if they do."""
        for ended in self._held:
            self._ended.put(ended)
        self._stopped = True
        self._settle_late()
        if self._workers is None or not self.running:
            return
        self._workers.cancel_unstarted(list(self.running.values()))
        if self.running and self._workers.must_be_waited_for():
            logger.warning(
                "The campaign has stopped. Waiting to store the %d runs under way; press Ctrl-C "
                "to stop waiting.",
                len(self.running),
            )
            while self.running and self._workers.must_be_waited_for():
                time.sleep(_POLL_SECONDS)
                # A run whose worker has gone since may never get another.
                self._workers.cancel_unstarted(list(self.running.values()))

    def _settle_late(self) -> None:
        """With the loop gone, no one is left to raise an error to, or to start a run again."""
        while True:
            try:
                ended = self._ended.get_nowait()
            except Empty:
                return
            try:
                if isinstance(ended.error, CampaignError):
                    raise ended.error
                if ended.failure is not None and not self._was_stopped(ended):
                    self._save(ended.record, ended.failure)
            except CampaignError as error:
                logger.error("%s", error)
            finally:
                self.running.pop(ended.record.id, None)


def _status(outcome: Outcome) -> str:
    if outcome.outputs is not None:
        return "done"
    return "killed" if outcome.killed else "failed"


def _hold(failure: Outcome) -> float:
    if failure.signalled:
        return HOLD_SECONDS
    return 0 if failure.timed_out else min(HOLD_SECONDS, HOLD_FACTOR * (failure.seconds or 0))


def _explained(record: Record, error: BaseException) -> BaseException:
    """The executor or the store failed, not the simulator, so the run stays pending."""
    if isinstance(error, KeyboardInterrupt | SystemExit | CampaignError):
        return error
    broken = isinstance(error, BrokenExecutor | CancelledError)
    cure = "a new executor" if broken else "a simulator that can be sent to the workers"
    problem = CampaignError(
        f"The executor lost run {record.id}, at {record.point} ({type(error).__name__}: {error}). "
        f"Run the campaign again with {cure}; if this point kills its worker, tell it as NaN first."
    )
    problem.__cause__ = error
    return problem


def _check_simulator(simulator: Simulator, problem: Subject) -> None:
    if not callable(simulator):
        raise TypeError(f"simulator={simulator!r} is not callable; pass simulator(x, d).")
    names = problem.input_names, problem.condition_names
    if (
        isinstance(simulator, CommandSimulator)
        and (simulator.inputs, simulator.conditions) != names
    ):
        raise ValueError(
            f"simulator takes {simulator.inputs} and {simulator.conditions}; give it the "
            f"problem's {problem.input_names} and {problem.condition_names}, in that order."
        )
