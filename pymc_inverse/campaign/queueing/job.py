"""One job of a run, as it is stored, and the ways in which it can end."""

from dataclasses import asdict, dataclass, replace
from enum import StrEnum

from ..storing.record import Record


class State(StrEnum):
    QUEUED = "queued"
    BLOCKED = "blocked"  # queued, but it cannot start without someone's help
    RUNNING = "running"
    FINISHED = "finished"  # the simulator came to its own end, well or badly
    WALL_TIME = "out of time"
    MEMORY = "out of memory"
    PREEMPTED = "pre-empted"
    NODE_LOST = "node lost"
    CANCELLED = "cancelled from outside"
    VANISHED = "vanished"  # it is gone, and left neither a result nor a cause
    NOT_SET_UP = "set-up failed"
    NOT_SUBMITTED = "not submitted"
    RECALLED = "cancelled"  # by the campaign itself


ALIVE = (State.QUEUED, State.BLOCKED, State.RUNNING)
# How a job can be lost through no fault of its run, which is then submitted again at no cost.
MISHAPS = {
    State.PREEMPTED: "was pre-empted",
    State.NODE_LOST: "lost its node",
    State.CANCELLED: "was cancelled from outside",
    State.VANISHED: "ended without a result",
}


@dataclass(frozen=True)
class Job:
    """The fields are those of the stored format, which docs/storage.md describes."""

    name: str  # on the queue, and of its folder
    scheduler: str
    point: list[float]  # as the simulator gets it
    run_folder: str | None  # a CommandSimulator's
    time: int | None  # its limits, as in `Request`
    memory: int | None
    id: str | None = None  # unknown until the scheduler has answered
    overdue: float | None = None  # since when its files have been waited for, in Unix time
    end: str | None = None  # a `State`, once the campaign has dealt with it


def jobs_of(record: Record) -> list[Job]:
    return [Job(**entry) for entry in record.jobs]


def open_job(record: Record) -> Job | None:
    """The one that the campaign has not dealt with yet. A run never has two."""
    return next((job for job in jobs_of(record) if job.end is None), None)


def with_job(record: Record, job: Job) -> Record:
    """With `job` added, or in place of the one of its name."""
    entries = {entry["name"]: entry for entry in record.jobs} | {job.name: asdict(job)}
    return replace(record, jobs=list(entries.values()))
