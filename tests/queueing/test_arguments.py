import pickle
import sys
import threading
from datetime import timedelta

import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.queueing.scheduler import Scheduler
from tests.queueing.study import PROBLEM, Study

pytest.importorskip("psij", reason="BatchQueue needs the extra `queue`")


@pytest.mark.parametrize(
    "options",
    [
        {"scheduler": "sge"},
        {"cores": 0},
        {"nodes": 2, "cores": 4},
        {"cores": 3, "nodes": 2, "launcher": ["srun"]},
        {"time": 60},
        {"time": "30:00"},
        {"time": timedelta(0)},
        {"memory": 8},
        {"memory": "8"},
        {"partition": "long\ntouch made"},
        {"account": "a b"},
        {"setup": "module load x"},
        {"launcher": ["mpirun", "-n", 4]},
        {"options": ["qos=long"]},
        {"options": ["--qos=long\ntouch made"]},
        {"options": ["--job-name=mine"]},
        {"wait": "no"},
        {"poll": 0},
    ],
)
def test_a_bad_argument_is_named(options):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(options))}"):
        pmi.BatchQueue(**options)


def test_no_limit_is_asked_for_unless_one_is_given():
    request = pickle.loads(pickle.dumps(pmi.BatchQueue(cores=16))).request
    directives = " ".join(Scheduler("slurm").directives(request, "name"))
    assert "--cpus-per-task=16" in directives
    assert "--time" not in directives and "--mem" not in directives


def test_it_needs_a_directory_that_holds_a_campaign(tmp_path):
    queue = pmi.BatchQueue()
    with pytest.raises(ValueError, match="needs a directory"):
        pmi.calibrate(PROBLEM, lambda x, d: x, budget=5, executor=queue)
    for method in (queue.jobs, queue.cancel):
        with pytest.raises(ValueError, match="holds no campaign"):
            method(tmp_path)
    assert queue.jobs(Study(tmp_path).campaign._store.directory).empty


def test_a_missing_scheduler_or_library_is_named(tmp_path, monkeypatch):
    study = Study(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(pmi.CampaignError, match="sbatch was not found"):
        study.run()
    monkeypatch.setitem(sys.modules, "psij", None)
    with pytest.raises(ModuleNotFoundError, match=r"pymc-inverse\[queue\]"):
        pmi.BatchQueue()


def test_a_simulator_that_cannot_be_sent_is_refused(tmp_path):
    lock = threading.Lock()
    with pytest.raises(pmi.CampaignError, match="be sent"):
        Study(tmp_path).run(simulator=lambda x, d: lock.locked())
