"""Talk to a scheduler, in the directives and commands that PSI/J has for it.

PSI/J's own loop is not used. It gives every job up when the controller is silent, takes a forgotten
job for a finished one, and discards the log in which Slurm says why it killed a job.
"""

import io
import os
import re
import signal
import subprocess
import threading
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

from .folder import LOG
from .job import Job, State
from .request import Request

# Longer than the commands' own retries, which take up to a minute.
COMMAND_SECONDS = 120
# How the commands say that they got no answer, as against a refusal.
SILENCE = re.compile(
    r"unable to contact|cannot connect|connection refused|timed out|temporarily unavailable"
    r"|zero bytes were transmitted|not responding|standby mode",
    re.IGNORECASE,
)
# How PBS and LSF say that they have forgotten one of the jobs that they were asked about.
FORGOTTEN = re.compile(r"unknown job|is not found", re.IGNORECASE)
# From squeue's manual. PSI/J reads all of these as "failed".
SLURM_ENDS = {
    "TO": State.WALL_TIME,
    "OOM": State.MEMORY,
    "PR": State.PREEMPTED,
    "NF": State.NODE_LOST,
    "BF": State.NODE_LOST,
    "DL": State.CANCELLED,
}
# Its reasons for which a job would wait for ever. By default, Slurm accepts such a job.
SLURM_BLOCKS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|(Assoc|QOS)Max(Wall|CpuPerJob)|JobHeld"
)
# What schedulers write in a job's log or status when they kill it. The first match counts.
NOTICES = {
    State.WALL_TIME: r"DUE TO TIME LIMIT|walltime \d+ exceeded|resource walltime|TERM_RUNLIMIT",
    State.MEMORY: r"oom[-_]kill|Exceeded job memory|mem \d+kb exceeded|resource mem|TERM_MEMLIMIT",
    State.PREEMPTED: r"DUE TO PREEMPTION|DUE TO JOB REQUEUE|TERM_PREEMPT",
    State.NODE_LOST: r"DUE TO NODE FAILURE",
    State.CANCELLED: r"\*\*\* JOB \d+ ON \S+ CANCELLED|TERM_OWNER|TERM_ADMIN",
}


@dataclass(frozen=True)
class Dialect:
    prefix: str  # of a directive
    id_variable: str
    # These name the job, keep its log, and stop the scheduler from starting it a second time.
    directives: tuple[str, ...]
    reserved: str  # the options with which a job could not be followed

    def check(self, options: tuple[str, ...]) -> None:
        for option in options:
            if re.search(self.reserved, option):
                raise ValueError(
                    f"options has {option!r}, but the campaign must itself name each job, place "
                    "its log and find it again; drop that option."
                )


DIALECTS = {
    "slurm": Dialect(
        prefix="#SBATCH",
        id_variable="SLURM_JOB_ID",
        directives=("--open-mode=append", "--no-requeue"),
        reserved=r"^(-[JoeaMW]|--(job-name|output|error|array|clusters?|wait|wrap)([ =]|$))",
    ),
    "pbs": Dialect(
        prefix="#PBS",
        id_variable="PBS_JOBID",
        directives=("-N {name}", "-o {log}", "-j oe", "-r n"),
        reserved=r"^-[NoeJ]",
    ),
    "lsf": Dialect(
        prefix="#BSUB",
        id_variable="LSB_JOBID",
        directives=("-J {name}", "-o {log}", "-rn"),
        reserved=r"^-(J|oo?|eo?|K)( |$)",
    ),
}
# Of PSI/J's directives, these discard the log, or work only on IBM's CSM clusters.
UNWANTED = re.compile(r".* (/dev/null|-nnodes \d+)")


class Silent(Exception):
    """The scheduler did not answer. What it was asked may have been done all the same."""


class Refused(Exception):
    """The scheduler answered with an error."""


def noticed(text: str) -> State | None:
    """The cause of a kill that the scheduler's words name."""
    return next((state for state, words in NOTICES.items() if re.search(words, text)), None)


class Scheduler:
    def __init__(self, name: str) -> None:
        self.name, self.dialect = name, DIALECTS[name]
        self._executor = _executor(name)

    def directives(self, request: Request, job_name: str) -> list[str]:
        """The head of a job's script. The user's options come last, and so prevail."""
        prefix, script = self.dialect.prefix, io.StringIO()
        context: dict[str, Any] = {"job": self._psij_job(request)}
        if request.time is not None:
            minutes = -(-request.time // 60)  # LSF would round down
            context["formatted_job_duration"] = self._executor._format_duration(
                timedelta(minutes=minutes)
            )
        self._executor.generate_submit_script(context["job"], context, script)
        lines = [line for line in script.getvalue().splitlines() if line.startswith(prefix)]
        added = [text.format(name=job_name, log=LOG) for text in self.dialect.directives]
        return [
            *(line for line in lines if not UNWANTED.fullmatch(line)),
            *(f"{prefix} {option}" for option in (*added, *request.options)),
        ]

    def submit(self, script: Path) -> str:
        """The job's id."""
        command = self._executor.get_submit_command(None, script)
        if self.name == "slurm":
            # As arguments, these stay text, and prevail over SBATCH_ variables.
            log = _slurm_literal(script.with_name(LOG))
            command[1:1] = [f"--job-name={script.parent.name}", f"--output={log}"]
        # LSF reads directives only from its standard input.
        if self.name == "lsf":
            answer = _answer(command[:1], script.parent, script.read_text(encoding="utf-8"))
        else:
            answer = _answer(command, script.parent)
        # On a federation of clusters, Slurm adds "on cluster x".
        return self._executor.job_id_from_submit_output(answer.partition(" on cluster ")[0])

    def states(self, jobs: list[Job]) -> dict[str, State]:
        """By id, from one query, for those of `jobs` that the scheduler still knows.

        On Slurm they are sought by name, so an id that has since been reused is not mistaken.
        """
        if self.name == "slurm":
            return self._slurm_states([job.name for job in jobs])
        if not (ids := [job.id for job in jobs if job.id is not None]):
            return {}
        answer = _answer(self._executor.get_status_command(ids), harmless=FORGOTTEN)
        if "{" not in answer or (self.name == "pbs" and '"Jobs"' not in answer):
            return {}
        # PSI/J 0.9.11 fails on an LSF job that has a reason, for want of this key.
        answer = re.sub(r'("EXIT_REASON" *: *("[^"]*"))', r'\1, "reason": \2', answer)
        statuses = self._executor.parse_status_output(0, answer)
        return {key: _state(status) for key, status in statuses.items()}

    def find(self, job: Job) -> str | None:
        """The id of a job whose submission was cut short, if the scheduler can search by name."""
        return next(iter(self.states([job])), None)

    def cancel(self, job_id: str) -> None:
        _answer(self._executor.get_cancel_command(job_id), harmless=re.compile("finished"))

    def _slurm_states(self, names: list[str]) -> dict[str, State]:
        command = [*self._executor.get_status_command([]), "--all", f"--name={','.join(names)}"]
        rows = re.findall(r"^(\d+) +([A-Z]+)(.*)", _answer(command), re.MULTILINE)
        # PSI/J stops at a reason that it does not know, or that has spaces.
        table = ["header", *(f"{key} {code} NonZeroExitCode" for key, code, _ in rows)]
        statuses = self._executor.parse_status_output(0, "\n".join(table))
        states = {key: SLURM_ENDS.get(code) or _state(statuses[key]) for key, code, _ in rows}
        blocked = [key for key, code, why in rows if code == "PD" and SLURM_BLOCKS.search(why)]
        return states | dict.fromkeys(blocked, State.BLOCKED)

    def _psij_job(self, request: Request) -> Any:
        import psij

        # Only Slurm's template can give one process several cores.
        is_threaded = self.name == "slurm" and not request.launcher
        resources = psij.ResourceSpecV1(
            node_count=request.nodes,
            processes_per_node=1 if is_threaded else request.cores // request.nodes,
            cpu_cores_per_process=request.cores if is_threaded else None,
            memory=request.memory,
        )
        attributes = psij.JobAttributes(queue_name=request.partition, account=request.account)
        return psij.Job(psij.JobSpec(resources=resources, attributes=attributes))


@cache
def _executor(name: str) -> Any:
    """One for each scheduler, because each starts a thread."""
    return import_psij().JobExecutor.get_instance(name)


def import_psij() -> Any:
    """It takes SIGCHLD over for its local executor, which is not used here, so that is undone."""
    handler = signal.getsignal(signal.SIGCHLD)
    try:
        import psij
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'BatchQueue needs PSI/J: pip install "pymc-inverse[queue]".'
        ) from error
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGCHLD, handler)
    return psij


def _slurm_literal(path: Path) -> str:
    """Slurm expands %j and the like anywhere in a log's path, unless that has a backslash."""
    text = str(path)
    return text.replace("\\", "\\\\") if "\\" in text else text.replace("%", "%%")


def _state(status: Any) -> State:
    if not status.final:
        return State.QUEUED if str(status.state) == "QUEUED" else State.RUNNING
    otherwise = State.CANCELLED if str(status.state) == "CANCELED" else State.FINISHED
    return noticed(status.message or "") or otherwise


def _answer(
    command: list[str],
    folder: Path | None = None,
    given: str = "",
    harmless: re.Pattern[str] | None = None,
) -> str:
    """What a scheduler's command prints. An error that is `harmless` is passed over."""
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            # A user's own defaults for squeue could hide a job.
            env={key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")},
            input=given,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            start_new_session=True,  # so that Ctrl-C does not look like a refusal
        )
    except subprocess.TimeoutExpired:
        raise Silent(f"{command[0]} gave no answer in {COMMAND_SECONDS} s") from None
    except FileNotFoundError:
        raise Refused(f"{command[0]} was not found; run this where jobs are submitted") from None
    words = done.stderr.strip() or done.stdout.strip()
    if done.returncode and (SILENCE.search(words) or done.returncode < 0):
        raise Silent(words)
    if done.returncode and not (harmless and harmless.search(words)):
        raise Refused(words)
    return done.stdout
