"""PBS and LSF, against stand-ins that answer as their manuals say. No real one is at hand."""

import json
import os
import subprocess
import sys

import pytest

from tests.queueing.study import Study

pytest.importorskip("psij", reason="BatchQueue needs the extra `queue`")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="a job's script is for Linux")

NEXT_ID = 'echo >>"$HERE/ids"; id=$(wc -l <"$HERE/ids")'
STATUS = 'cat "$HERE/status"; echo "Unknown Job Id 3" >&2; exit 153'
COMMANDS = {
    "qsub": f'{NEXT_ID}; cp "$1" "$HERE/$id.job"; echo "$id"',
    "bsub": f'{NEXT_ID}; cat >"$HERE/$id.job"; echo "Job <$id> is submitted to queue <long>."',
    "qstat": STATUS,
    "bjobs": STATUS,
    "qdel": 'echo "$1" >>"$HERE/cancelled"',
    "bkill": 'echo "$1" >>"$HERE/cancelled"',
}
NO_REASON = {"EXIT_REASON": "", "KILL_REASON": "", "SUSPEND_REASON": ""}
# The first job runs, the second was killed, and the third is forgotten.
STATUSES = {
    "pbs": {
        "Jobs": {
            "1": {"job_state": "R"},
            "2": {"job_state": "F", "Exit_status": -29, "comment": "exceeded resource walltime"},
        }
    },
    "lsf": {
        "RECORDS": [
            NO_REASON | {"JOBID": "1", "STAT": "RUN"},
            NO_REASON | {"JOBID": "2", "STAT": "EXIT", "EXIT_REASON": "TERM_RUNLIMIT: job killed"},
            {"JOBID": "3", "ERROR": "Job <3> is not found"},
        ]
    },
}
DIRECTIVES = {
    "pbs": ["#PBS -l select=1:ncpus=4", "#PBS -l walltime=2:0:0", "#PBS -q long"],
    "lsf": ["#BSUB -n 4", "#BSUB -W 2:0", '#BSUB -q "long"'],
}


@pytest.mark.parametrize("scheduler", ["pbs", "lsf"])
def test_jobs_are_submitted_followed_and_cancelled(tmp_path, monkeypatch, scheduler):
    for name, text in COMMANDS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "status").write_text(json.dumps(STATUSES[scheduler]))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("HERE", str(tmp_path))
    study = Study(tmp_path)
    options = {"scheduler": scheduler, "cores": 4, "time": "02:00:00", "partition": "long"}
    study.run(3, wait=False, **options)
    script = (tmp_path / "3.job").read_text()
    assert [line for line in DIRECTIVES[scheduler] if line not in script] == []

    subprocess.run(["bash", tmp_path / "3.job"], check=True)
    with pytest.warns(UserWarning, match="killed at its wall time of 2:00:00"):
        study.run(3, wait=False, **options)
    assert study.campaign.runs["status"].tolist() == ["pending", "killed", "done"]
    assert study.jobs["state"].tolist() == ["running", "out of time", "finished"]
    assert study.queue.cancel(study.directory) == (tmp_path / "cancelled").read_text().split()
    assert study.jobs["state"][0] == "cancelled"
