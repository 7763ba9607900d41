"""The executor that gives each run a job of its own."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from ..._checks import choice, positive_number
from ..storing.store import MANIFEST, CampaignError, Store
from .folder import LOG, RAN, JobFolder
from .job import ALIVE, Job, State, jobs_of, open_job, with_job
from .request import Request, read_memory, read_texts, read_time
from .scheduler import DIALECTS, Refused, Scheduler, Silent, import_psij, noticed

# The folder of a coarse model's runs.
COARSE_RUNS = "low_fidelity"


class BatchQueue:
    """An `executor` that submits a job for each run. The jobs outlive the script.

    It needs a `directory`, on a file system that the nodes share. Running the script again collects
    the jobs that have finished, and attaches to the others. `n_workers` is the number of jobs to
    keep in the queue, by default 4. Install the `queue` extra.

    Parameters
    ----------
    scheduler : {"slurm", "pbs", "lsf"}
        Only Slurm has been tried on a real installation.
    cores : int
        For each run. They go to one process, or with a `launcher`, to as many.
    nodes : int
        Among which the cores are shared.
    memory : str, optional
        On each node, such as "8GB".
    time : str or timedelta, optional
        The wall time of each job, such as "12:00:00" or "2-00:00:00".
    partition, account : str, optional
    setup : sequence of str
        Shell lines to run first, such as "module load openmpi". One that fails stops the campaign.
    launcher : sequence of str
        What goes before the command, such as ["srun"] or ["mpirun", "-n", "16"].
    options : sequence of str
        Further directives as the scheduler takes them, such as ["--qos=long"].
    python : path, optional
        The node's interpreter, for a simulator that is a function; by default this one.
    wait : bool
        If False, `calibrate`, `run` and `propagate` collect, choose, submit and return at once.
        They return None for as long as jobs are under way.
    poll : float
        The seconds between two queries of the scheduler. One query serves all jobs.
    patience : float
        The seconds to wait for the files of a job that has ended, which a network may show late.

    Examples
    --------
    >>> queue = BatchQueue("slurm", cores=16, time="12:00:00", partition="long")  # doctest: +SKIP
    >>> calibrate(problem, solver, budget=60, directory="reach", executor=queue)  # doctest: +SKIP
    """

    def __init__(
        self,
        scheduler: str = "slurm",
        *,
        cores: int = 1,
        nodes: int = 1,
        memory: str | None = None,
        time: str | timedelta | None = None,
        partition: str | None = None,
        account: str | None = None,
        setup: Sequence[str] = (),
        launcher: Sequence[str] = (),
        options: Sequence[str] = (),
        python: str | os.PathLike | None = None,
        wait: bool = True,
        poll: float = 30.0,
        patience: float = 120.0,
    ) -> None:
        self.scheduler = choice(scheduler, "scheduler", DIALECTS)
        self.request = Request(
            cores=cores,
            nodes=nodes,
            memory=read_memory(memory),
            time=read_time(time),
            partition=partition,
            account=account,
            setup=read_texts("setup", setup),
            launcher=read_texts("launcher", launcher),
            options=read_texts("options", options),
        )
        DIALECTS[scheduler].check(self.request.options)
        (self.python,) = read_texts("python", [sys.executable if python is None else python])
        if not isinstance(wait, bool | np.bool_):
            raise ValueError(f"wait={wait!r} is not valid; pass True or False.")
        self.wait = bool(wait)
        self.poll = positive_number(poll, "poll")
        self.patience = positive_number(patience, "patience")
        import_psij()

    def __repr__(self) -> str:
        return f"BatchQueue({self.scheduler!r}, cores={self.request.cores})"

    def jobs(self, directory: str | os.PathLike) -> pd.DataFrame:
        """Every job in a campaign's or a propagation's directory, by its run.

        The columns are the scheduler's id `job`, its `state`, the `log` with the words of the
        scheduler and the set-up, and the `folder` with the simulator's own logs. This changes
        nothing, so it may be called while the campaign runs.
        """
        store = _opened(directory)
        assert store.directory is not None
        listed = [(record.id, job) for record in store.records for job in jobs_of(record)]
        states = None
        with suppress(Silent):
            states = self._states([job for _, job in listed if job.end is None])
        rows = []
        for run, job in listed:
            folder = JobFolder.of(store.directory, job)
            state = job.end or _present_state(job, folder, states)
            rows.append((run, job.id, str(state), folder.path / LOG, folder.run))
        return pd.DataFrame(rows, columns=["run", "job", "state", "log", "folder"]).set_index("run")

    def cancel(self, directory: str | os.PathLike) -> list[str]:
        """Cancel the directory's own jobs that are queued or running, and return their ids.

        Stop its script first. The runs stay pending, and are submitted again by the next one.
        Results that have not been collected yet are kept.
        """
        store, cancelled = _opened(directory), []
        assert store.directory is not None
        with store.writing():
            store.check_writable()
            if (store.directory / COARSE_RUNS / MANIFEST).exists():
                cancelled += self.cancel(store.directory / COARSE_RUNS)
            try:
                cancelled += self._cancel_all(store)
            except (Silent, Refused) as error:
                raise CampaignError(
                    f"Not every job could be cancelled ({error}); try again."
                ) from None
        return cancelled

    def _cancel_all(self, store: Store) -> list[str]:
        assert store.directory is not None
        jobs = [(record, job) for record in store.records if (job := open_job(record))]
        scheduler, cancelled = Scheduler(self.scheduler), []
        states = self._states([job for _, job in jobs])
        for record, job in jobs:
            folder = JobFolder.of(store.directory, job)
            job_id = job.id or scheduler.find(job)
            if job_id is None and not folder.bar():
                job_id = folder.claimant()
            if folder.report() is not None or (job.id and states.get(job.id) not in ALIVE):
                continue
            if job_id is not None:
                scheduler.cancel(job_id)
                cancelled.append(job_id)
            store.save(with_job(record, replace(job, id=job_id, end=State.RECALLED)))
        return cancelled

    def _states(self, jobs: list[Job]) -> dict[str, State]:
        """What the scheduler says of these jobs, once it is known to be theirs."""
        for job in jobs:
            if job.scheduler != self.scheduler:
                raise CampaignError(
                    f"Job {job.id} was submitted to {job.scheduler}; pass "
                    f"BatchQueue({job.scheduler!r}) until it has been collected or cancelled."
                )
        try:
            return Scheduler(self.scheduler).states(jobs) if jobs else {}
        except Refused as error:
            # An error is no proof that a job is gone.
            raise Silent(str(error)) from None


def _opened(directory: str | os.PathLike) -> Store:
    if not isinstance(directory, str | os.PathLike):
        raise TypeError(f"directory={directory!r} is not a path; pass the campaign's directory.")
    if not (Path(directory).expanduser() / MANIFEST).exists():
        raise ValueError(f"directory={str(directory)!r} holds no campaign; correct the path.")
    store = Store(directory)
    store.load()
    return store


def _present_state(job: Job, folder: JobFolder, states: dict[str, State] | None) -> str:
    """Of a job that the campaign has not dealt with. `states` is None if no answer came."""
    state = (states or {}).get(job.id or "")
    if state in ALIVE:
        return state
    if cause := noticed(folder.log()):
        return cause
    if state not in (None, State.FINISHED):
        return state
    if (report := folder.report()) is not None and report.stage == RAN:
        return State.FINISHED
    return "unknown" if states is None or job.id is None or report else State.VANISHED
