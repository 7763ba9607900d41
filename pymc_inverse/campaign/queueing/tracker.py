"""Submit a campaign's jobs, follow them, and judge how each ended.

A job is stored before it is submitted, and everything that is known of it is on disk. So a script
that is killed at any instant leaves its successor enough to go on.
"""

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from ..._checks import count
from ...simulators.errors import failure
from ..running.execution import Outcome, Task
from ..storing.record import Record
from ..storing.store import CampaignError, Store
from .batch_queue import BatchQueue
from .folder import BARRED, JOBS, LOG, RAN, SETTING_UP, JobFolder, Report
from .job import ALIVE, MISHAPS, Job, State, jobs_of, open_job, with_job
from .payload import FunctionPayload, payload_of
from .request import BYTES
from .scheduler import Refused, Scheduler, Silent, noticed

DEFAULT_JOBS = 4
# A run whose jobs are lost this often in a row, other than by pre-emption, stops the campaign.
MAX_MISHAPS = 3
# The seconds between looks at the jobs' folders, which cost the scheduler nothing.
LOOK_SECONDS = 1.0
# The seconds between queries while the fate of a job that has ended hangs on the answer.
URGENT_SECONDS = 5.0

logger = logging.getLogger("pymc_inverse")


class Verdict(NamedTuple):
    record: Record  # with its job closed, and not yet stored
    outcome: Outcome


class Tracker:
    """`task_of` gives the call that makes a run."""

    def __init__(
        self,
        queue: BatchQueue,
        store: Store,
        n_workers: int | None,
        task_of: Callable[[Record], Task],
    ) -> None:
        if store.directory is None:
            raise ValueError(
                f"executor={queue!r} needs a directory, in which to find its jobs again; pass one "
                "that the nodes can write to."
            )
        self.queue, self._store, self._directory = queue, store, store.directory
        self.size = DEFAULT_JOBS if n_workers is None else count(n_workers, "n_workers")
        self.runs: dict[int, Record] = {}  # those under way
        self._task_of, self._scheduler = task_of, Scheduler(queue.scheduler)
        # The scheduler's last word on each job, by name. None: it does not know the job.
        self._heard: dict[str, State | None] = {}
        self._asked = -np.inf
        self._is_silent = self._is_urgent = False

    def attach(self, records: list[Record]) -> None:
        """Follow the jobs of pending runs, and recall those of runs that were told or withdrawn."""
        for record in records:
            if record.status == "pending" and (open_job(record) or self._late_job(record)):
                self.runs[record.id] = record
        unwanted = [(r, job) for r in records if r.status != "pending" and (job := open_job(r))]
        with suppress(Silent, Refused):
            self._recall([job for _, job in unwanted])
            for record, job in unwanted:
                self._store.save_jobs(with_job(record, replace(job, end=State.RECALLED)))
        self._asked = -np.inf

    def start(self, record: Record) -> None:
        """Submit a job, now or once the scheduler answers."""
        self.runs[record.id] = record
        self._submit(record)

    def has_more_room(self, record: Record) -> bool:
        """Whether the limit at which a run was killed has been raised, or left to the scheduler."""
        job, request = jobs_of(record)[-1], self.queue.request
        if job.end == State.WALL_TIME:
            old, new = job.time, request.time
        else:
            old, new = job.memory, request.memory
        return old != new and (old is None or new is None or new > old)

    def pause(self) -> None:
        time.sleep(min(LOOK_SECONDS, self.queue.poll / 4))

    def verdicts(self) -> Iterator[Verdict]:
        """Look at every run once. Each verdict must be stored before the next is asked for."""
        # Asked before the files are read, so that a job never seems gone without its result.
        self._ask()
        for run in list(self.runs):
            if (outcome := self._look(run)) is not None:
                yield Verdict(self.runs.pop(run), outcome)

    def _ask(self) -> None:
        interval = min(self.queue.poll, URGENT_SECONDS) if self._is_urgent else self.queue.poll
        if time.monotonic() - self._asked < interval:
            return
        jobs = [job for record in self.runs.values() if (job := open_job(record))]
        self._is_urgent = False
        try:
            states = self.queue._states(jobs)
            for run, record in self.runs.items():
                if (job := open_job(record)) is not None and job.id is None:
                    self._identify(run, job)
        except (Silent, Refused) as error:
            self._note_silence(error)
        else:
            blocked = [key for key, state in states.items() if state == State.BLOCKED]
            if blocked and State.BLOCKED not in self._heard.values():
                logger.warning(
                    "Job %s is held, or asks for more than its partition or account allows, and "
                    "will not start; squeue shows why. To ask for less, stop this script, call "
                    "queue.cancel(%r), and run again.",
                    blocked[0],
                    str(self._directory),
                )
            self._heard = {job.name: states.get(job.id) for job in jobs if job.id is not None}
            self._is_silent = False
        self._asked = time.monotonic()

    def _identify(self, run: int, job: Job) -> None:
        """Settle whether a submission that was cut short went through."""
        folder = self._folder(job)
        if (job_id := self._scheduler.find(job)) is None and folder.bar():
            self._update(run, job, end=State.NOT_SUBMITTED)
        elif (job_id := job_id or folder.claimant()) not in (None, BARRED):
            self._update(run, job, id=job_id)
        elif self._is_overdue(run, job):  # its node died while it wrote the claim
            self._update(run, job, end=State.VANISHED)

    def _look(self, run: int) -> Outcome | None:
        """The run's outcome, if it has one by now. If it needs a job, one is submitted."""
        record = self.runs[run]
        if (late := self._late_job(record)) is not None:
            return self._take_late(run, late)
        if (job := open_job(record)) is None:
            self._submit(record)
            return None
        folder = self._folder(job)
        report = folder.report()
        # The scheduler writes its notice before it kills, and some solvers then exit with 0.
        cause = noticed(folder.log()) if report is not None or job.name in self._heard else None
        if report is not None and _is_success(report) and cause is None:
            return self._collect(run, job, report)

        state = self._heard.get(job.name, State.RUNNING)
        if state in ALIVE:
            # A failure is judged only once the scheduler has had its say.
            self._is_urgent |= report is not None
            return None
        if state not in (None, State.FINISHED):
            # Slurm calls a job that it killed for its memory cancelled, and says why in the log.
            cause = cause if state == State.CANCELLED and cause else state
        if cause in (State.WALL_TIME, State.MEMORY):
            return self._killed(run, job, cause, report)
        if cause is None and report is not None and report.stage in (RAN, SETTING_UP):
            return self._collect(run, job, report)
        if cause is not None or report is not None:
            self._replace_job(run, job, cause or State.CANCELLED)
        elif self._is_overdue(run, job):
            self._replace_job(run, job, State.VANISHED)
        return None

    def _submit(self, record: Record) -> None:
        if self._is_silent:
            return
        task, request = self._task_of(record), self.queue.request
        payload = payload_of(task.simulator, self.queue.python)
        name = f"run{record.id}-{uuid.uuid4().hex[:8]}"
        job = Job(name, self._scheduler.name, task.point, None, request.time, request.memory)
        x, d = np.split(np.array(task.point), [len(task.inputs)])
        launch = payload.prepare(x, d, self._folder(job).run)
        if not isinstance(payload, FunctionPayload):
            job = replace(job, run_folder=str(launch.folder))
        script = self._folder(job).write_script(
            self._scheduler.directives(request, name),
            self._scheduler.dialect.id_variable,
            request.setup,
            launch._replace(command=[*request.launcher, *launch.command]),
        )
        self._update(record.id, job)
        try:
            job_id = self._scheduler.submit(script)
        except Silent as error:
            self._note_silence(error)
        except Refused as error:
            self._folder(job).bar()
            self._update(record.id, job, end=State.NOT_SUBMITTED)
            del self.runs[record.id]
            raise CampaignError(
                f"The scheduler refused the job of run {record.id}:\n{error}\nThat cost nothing of "
                f"the budget. Correct the BatchQueue, and run again. The job's script is {script}."
            ) from None
        else:
            self._update(record.id, job, id=job_id)

    def _collect(self, run: int, job: Job, report: Report) -> Outcome | None:
        """The outcome of a job that came to its own end, once its files are there."""
        folder = self._folder(job)
        if not folder.shows(report) and not self._is_overdue(run, job):
            return None
        task = self._task_of(self.runs[run])._replace(point=job.point)
        payload = payload_of(task.simulator, self.queue.python)
        if isinstance(payload, FunctionPayload) != (job.run_folder is None):
            raise CampaignError(
                f"Job {job.id} ran another kind of simulator; pass that one until it is collected."
            )
        if report.stage == SETTING_UP or not payload.has_started(report):
            self._update(run, job, end=State.NOT_SET_UP)
            del self.runs[run]
            raise _not_set_up(job, folder, report)
        outcome = payload.outcome(task, folder.run, report)
        self._close(run, job, State.FINISHED)
        message = " ".join(filter(None, [outcome.message, *_mishaps(self.runs[run])]))
        return replace(outcome, seconds=report.seconds, message=message)

    def _killed(self, run: int, job: Job, cause: State, report: Report | None) -> Outcome:
        if cause == State.WALL_TIME:
            limit = "wall time" + (f" of {timedelta(seconds=job.time)}" if job.time else "")
            cure = "a longer time="
        else:
            limit = "memory limit" + (f" of {job.memory / BYTES['M']:.0f} MB" if job.memory else "")
            cure = "a larger memory="
        message = (
            f"Job {job.id} was killed at its {limit}. That says nothing about the simulator at "
            f"this point. Give the BatchQueue {cure}; the run is then made again, if the budget "
            "has room."
        )
        self._close(run, job, cause)
        return Outcome(job.point, None, message, report.seconds if report else None, killed=True)

    def _replace_job(self, run: int, job: Job, cause: State) -> None:
        self._folder(job).bar()
        self._update(run, job, end=cause)
        ends = [job.end for job in jobs_of(self.runs[run])]
        streak = next((k for k, end in enumerate(ends[::-1]) if not _is_ominous(end)), len(ends))
        if streak and streak % MAX_MISHAPS == 0:
            raise CampaignError(
                f"Run {run} has lost {streak} jobs in a row, at no cost to the budget. "
                f"{' '.join(_mishaps(self.runs.pop(run))[-MAX_MISHAPS:])} See that the nodes can "
                f"write to {self._directory / JOBS}, and read {self._folder(job).path / LOG}. "
                "Then run again, or withdraw the run."
            )
        logger.warning("Job %s %s; run %d is submitted again.", job.id, MISHAPS[cause], run)
        self._submit(self.runs[run])

    def _late_job(self, record: Record) -> Job | None:
        """One that was given up, and has turned out to have a result."""
        for job in jobs_of(record):
            if job.end in (State.VANISHED, State.RECALLED):
                folder = self._folder(job)
                report = folder.report()
                if report and _is_success(report) and not noticed(folder.log()):
                    return job
        return None

    def _take_late(self, run: int, late: Job) -> Outcome | None:
        if (spare := open_job(self.runs[run])) is not None:
            self._folder(spare).bar()
            with suppress(Silent, Refused):
                self._recall([spare])
            self._update(run, spare, end=State.RECALLED)
        self._update(run, late, end=None, overdue=None)
        return self._look(run)

    def _recall(self, jobs: list[Job]) -> None:
        for job in jobs:
            self._folder(job).bar()
        for job_id, state in self.queue._states(jobs).items():
            if state in ALIVE:
                self._scheduler.cancel(job_id)

    def _is_overdue(self, run: int, job: Job) -> bool:
        """Whether its files have been waited for long enough, by this script or earlier ones."""
        if job.overdue is None:
            self._update(run, job, overdue=time.time())
            return False
        return time.time() - job.overdue >= self.queue.patience

    def _update(self, run: int, job: Job, **changes: Any) -> None:
        self.runs[run] = with_job(self.runs[run], replace(job, **changes))
        self._store.save(self.runs[run])

    def _close(self, run: int, job: Job, end: State) -> None:
        """This is stored with the outcome, in one write."""
        self.runs[run] = with_job(self.runs[run], replace(job, end=end))

    def _folder(self, job: Job) -> JobFolder:
        return JobFolder.of(self._directory, job)

    def _note_silence(self, error: Exception) -> None:
        if not self._is_silent:
            logger.warning(
                "The scheduler does not answer, and will be asked again; no job is given up. It "
                "said: %s",
                error,
            )
        self._is_silent, self._heard = True, {}


def _is_success(report: Report) -> bool:
    return report.stage == RAN and report.code == 0


def _is_ominous(end: str | None) -> bool:
    return end in MISHAPS and end != State.PREEMPTED


def _mishaps(record: Record) -> list[str]:
    lost = [job for job in jobs_of(record) if job.end in MISHAPS]
    return [f"Job {job.id} {MISHAPS[State(str(job.end))]}." for job in lost]


def _not_set_up(job: Job, folder: JobFolder, report: Report) -> CampaignError:
    if report.stage == SETTING_UP:
        what = f"A line of setup= failed in job {job.id}:\n{folder.log()}"
    else:
        what = str(failure(f"Job {job.id} could not load the simulator", folder.run, report.code))
    return CampaignError(
        f"{what}\nThat cost nothing of the budget. Correct the BatchQueue's setup=, launcher= or "
        "python=, and run again."
    )
