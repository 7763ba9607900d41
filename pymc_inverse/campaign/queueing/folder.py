"""A job's folder: the script that the node runs, and what that leaves for the campaign.

The folder, not the scheduler, says whether a run has a result. So the result is still found when
the controller is silent or has forgotten the job.
"""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...simulators.folder import STDERR, STDOUT
from ...simulators.process import GRACE_SECONDS
from .job import Job

JOBS = "jobs"
SCRIPT, LOG, CLAIM, REPORT = "job.sh", "job.log", "claim", "report"
# What the campaign writes in a claim, where a job writes its id.
BARRED = "barred"
# How far a job got.
SETTING_UP, RAN, STOPPED = "setup", "ran", "stopped"
LOG_BYTES = 4000

# Only the holder of the claim may start the simulator, so a run is made once even if the scheduler
# holds a job that the campaign does not know of. The report lists the run's files with their sizes,
# since on a network file system they may appear after it.
BODY = """
cd {folder} || exit
exec >>{log} 2>&1
(set -o noclobber; echo "${id_variable}" >{claim}) 2>/dev/null || exit 0

pmi_report() {{
    pmi_code=$?
    set +o errexit
    cd {folder} && {{
        echo "$pmi_stage $pmi_code $pmi_start $(date +%s.%N)"
        (cd {run_folder} && find . -type f -printf '%s %p\\0')
    }} >{report}.tmp
    mv {report}.tmp {report}
    exit "$pmi_code"
}}
pmi_stage={setting_up} pmi_start=$(date +%s.%N)
trap pmi_report EXIT
trap 'pmi_stage={stopped}; exit 143' HUP INT TERM
{setup}
pmi_stage={ran} pmi_start=$(date +%s.%N)
(
    cd {run_folder} || exit{exports}
    exec {command} </dev/null >{stdout} 2>{stderr}
)
"""


class Launch(NamedTuple):
    """A program to start, in a folder that is ready for it."""

    command: Sequence[str]
    folder: Path
    env: Mapping[str, str]
    timeout: float | None


class Report(NamedTuple):
    stage: str
    code: int
    seconds: float
    sizes: dict[str, int]  # of the files in the run's folder


@dataclass(frozen=True)
class JobFolder:
    path: Path
    run: Path  # where the simulator runs

    @classmethod
    def of(cls, directory: Path, job: Job) -> "JobFolder":
        path = directory / JOBS / job.name
        return cls(path, path / "run" if job.run_folder is None else Path(job.run_folder))

    def write_script(
        self, directives: list[str], id_variable: str, setup: Sequence[str], launch: Launch
    ) -> Path:
        """Only `setup` is code. Everything else that comes from the user is quoted."""
        command = list(launch.command)
        if launch.timeout is not None:
            command = ["timeout", "-k", str(GRACE_SECONDS), f"{launch.timeout:f}", *command]
        exports = [shlex.quote(f"{name}={value}") for name, value in launch.env.items()]
        body = BODY.format(
            folder=shlex.quote(str(self.path)),
            run_folder=shlex.quote(str(launch.folder)),
            id_variable=id_variable,
            # Through eval, a line with a slip of syntax fails like any other.
            setup="\n".join(f"eval {shlex.quote(line)} || exit" for line in setup),
            exports="".join(f"\n    export {export}" for export in exports),
            command=shlex.join(command),
            log=LOG,
            claim=CLAIM,
            report=REPORT,
            stdout=STDOUT,
            stderr=STDERR,
            setting_up=SETTING_UP,
            ran=RAN,
            stopped=STOPPED,
        )
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / SCRIPT).write_bytes(os.fsencode("\n".join(["#!/bin/bash", *directives, body])))
        return self.path / SCRIPT

    def bar(self) -> bool:
        """Keep the job from ever starting the simulator; False if it is too late for that."""
        try:
            with (self.path / CLAIM).open("x", encoding="utf-8") as claim:
                claim.write(BARRED)
        except FileExistsError:
            return self.claimant() == BARRED
        except FileNotFoundError:  # nor can the job enter a folder that is gone
            pass
        return True

    def claimant(self) -> str | None:
        return self._read(CLAIM).decode(errors="replace").strip() or None

    def report(self) -> Report | None:
        head, _, listing = self._read(REPORT).partition(b"\n")
        try:
            stage, code, start, end = head.decode().split()
            entries = [os.fsdecode(entry).split(" ", 1) for entry in listing.split(b"\0")[:-1]]
            sizes = {name: int(size) for size, name in entries}
            return Report(stage, int(code), float(end) - float(start), sizes)
        except ValueError:
            return None

    def shows(self, report: Report) -> bool:
        """Whether the files that the job left can be seen from here, whole."""
        try:
            os.listdir(self.run)  # makes an NFS client look again
            return all((self.run / k).stat().st_size >= size for k, size in report.sizes.items())
        except OSError:
            return False

    def log(self) -> str:
        """Its end. It has the scheduler's words and the set-up's, but not the simulator's."""
        return self._read(LOG)[-LOG_BYTES:].decode(errors="replace").strip()

    def _read(self, name: str) -> bytes:
        try:
            return (self.path / name).read_bytes() if name in os.listdir(self.path) else b""
        except OSError:
            return b""
