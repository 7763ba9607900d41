import multiprocessing
import os
import signal
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import FunctionType

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pymc_inverse as pmi
from pymc_inverse.campaign.steering import planning
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings(SHORT_CHAINS)]
PROBLEM = curved_problem()
OPTIONS = {"budget": 11, "n_initial": 6, "random_seed": 0, **QUICK}


def assert_complete(runs):
    points = runs[["a", "b", "d"]].to_numpy()
    assert runs["status"].tolist() == ["done"] * 11 and pdist(points).min() > 1e-3
    np.testing.assert_allclose(runs[["y1", "y2"]], curved(points[:, :2], points[:, 2:]))


def test_workers_are_refilled_while_one_run_drags_on():
    calls, others_done = [], threading.Event()

    def simulator(x, d):
        calls.append(x)
        if x is calls[0]:
            assert others_done.wait(120)
        elif len(calls) == 11:
            others_done.set()
        return curved(x, d)

    with ThreadPoolExecutor(2) as executor:
        assert_complete(pmi.calibrate(PROBLEM, simulator, executor=executor, **OPTIONS).runs)


def test_a_run_is_stored_while_the_emulator_is_being_fitted(tmp_path, monkeypatch):
    fitting, slow, fit, statuses = threading.Event(), [], planning.Planner.emulator, []

    def simulator(x, d):
        slow.append(x)
        if x is slow[0]:
            assert fitting.wait(120)
        return curved(x, d)

    def watched_fit(self, records, **options):
        if not fitting.is_set():
            fitting.set()
            for _ in range(600):
                statuses[:] = pmi.Campaign(PROBLEM, tmp_path).runs["status"]
                if "pending" not in statuses:
                    break
                threading.Event().wait(0.1)
        return fit(self, records, **options)

    monkeypatch.setattr(planning.Planner, "emulator", watched_fit)
    with ThreadPoolExecutor(2) as executor:
        pmi.calibrate(PROBLEM, simulator, executor=executor, directory=tmp_path, **OPTIONS)
    assert statuses == ["done"] * 6


def crash(x, d):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_broken_process_pool_leaves_runs_to_resume(tmp_path):
    context = multiprocessing.get_context("fork")
    with (
        ProcessPoolExecutor(2, context) as executor,
        pytest.raises(pmi.CampaignError, match="a new executor"),
    ):
        pmi.calibrate(PROBLEM, crash, executor=executor, directory=tmp_path, **OPTIONS)
    with ProcessPoolExecutor(2, context) as executor:
        assert_complete(
            pmi.calibrate(PROBLEM, curved, executor=executor, directory=tmp_path, **OPTIONS).runs
        )


@pytest.mark.long
def test_dask_cluster_with_a_worker_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"
    # A copy is sent by value, so the workers need not be able to import the tests.
    formula = FunctionType(curved.__code__, {"np": np})

    def simulator(x, d):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return formula(x, d)
        os.kill(os.getpid(), signal.SIGKILL)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        result = pmi.calibrate(PROBLEM, simulator, executor=client, **OPTIONS)
    assert marker.exists()
    assert_complete(result.runs)


def test_a_programs_exit_code_and_time_out_are_recorded(tmp_path):
    script = (
        "import sys, time; a, b, d = map(float, sys.argv[1:]); "
        "a > 0.85 and sys.exit(3); a < 0.15 and time.sleep(60); print(a + b + d, a * b + 1)"
    )
    options = {"conditions": ["d"], "directory": tmp_path, "timeout": 3}
    options["read_outputs"] = lambda folder: np.loadtxt(folder / "stdout.log")
    command = [sys.executable, "-c", script, "{{a}}", "{{b}}", "{{d}}"]
    simulator = pmi.CommandSimulator(command, inputs=["a", "b"], **options)
    runs = pmi.calibrate(PROBLEM, simulator, budget=8, criterion=None, **QUICK).runs.sort_values(
        "a"
    )
    assert runs["status"].tolist() == ["failed"] + ["done"] * 6 + ["failed"]
    assert "exit code 3" in runs["message"].iloc[-1] and "time" in runs["message"].iloc[0]
    with pytest.raises(ValueError, match="in that order"):
        pmi.calibrate(
            PROBLEM, pmi.CommandSimulator(command, inputs=["b", "a"], **options), budget=8
        )
