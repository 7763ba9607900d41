"""Signals, errors and dying workers lose no run, and are not blamed on the simulator."""

import multiprocessing
import os
import select
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.running import runner
from pymc_inverse.campaign.steering import planning
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = [
    pytest.mark.filterwarnings(SHORT_CHAINS, "ignore:.*fork:DeprecationWarning"),
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX processes"),
]
PROBLEM = curved_problem()
EXECUTORS = {
    "none": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("fork")),
}


def open_campaign(directory=None):
    return pmi.Campaign(PROBLEM, directory, criterion=None, n_initial=6, random_seed=0)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def in_background(tmp_path):
    """Starts a campaign as the leader of a process group of its own."""
    started = []

    def work(simulator, executor, on_term):
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, on_term)
        with suppress(KeyboardInterrupt), EXECUTORS[executor]() as pool:
            open_campaign(tmp_path / "campaign").run(simulator, budget=6, executor=pool, **QUICK)

    def start(simulator, executor, on_term=signal.SIG_DFL):
        context = multiprocessing.get_context("fork")
        started.append(context.Process(target=work, args=(simulator, executor, on_term)))
        started[-1].start()
        return started[-1]

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


def sleeper(folder, check, x, d):
    """Without `check`, its failure shows no trace of the signal."""
    with subprocess.Popen(["sleep", "60"]) as process:
        time.sleep(0.3)
        (folder / f"{process.pid}.pid").touch()
        process.wait()
    if check:
        raise subprocess.CalledProcessError(process.returncode, "sleep")
    return [np.nan, np.nan]


@pytest.mark.parametrize("executor", EXECUTORS)
@pytest.mark.parametrize("how", ["ctrl-c", "term", "term, handled", "term, solver first"])
def test_a_signal_is_no_failure(in_background, tmp_path, executor, how):
    on_term = (lambda *_: sys.exit(1)) if "handled" in how else signal.SIG_DFL
    campaign = in_background(partial(sleeper, tmp_path, "first" in how), executor, on_term)
    n = 1 if executor == "none" else 2
    until(lambda: len(list(tmp_path.glob("*.pid"))) == n)
    if "first" in how:
        for path in tmp_path.glob("*.pid"):
            os.kill(int(path.stem), signal.SIGTERM)
        time.sleep(0.3)
    os.killpg(campaign.pid, signal.SIGINT if how == "ctrl-c" else signal.SIGTERM)
    until(lambda: not campaign.is_alive())
    runs = open_campaign(tmp_path / "campaign").runs
    assert runs["status"].tolist() == ["pending"] * n and runs["attempts"].tolist() == [1] * n


def test_a_stopped_solver_starts_again_for_free_but_only_once(monkeypatch):
    monkeypatch.setattr(runner, "HOLD_SECONDS", 0.01)
    calls = []

    def simulator(x, d):
        calls.append(x[0])
        if len(calls) in (2, 4, 5):
            subprocess.run("kill -TERM $$", shell=True, check=True)
        return curved(x, d)

    runs = open_campaign().run(simulator, budget=6, **QUICK).runs
    assert calls == runs["a"][[0, 1, 1, 2, 2, 3, 4, 5]].tolist()
    assert runs["status"].tolist() == ["done"] * 2 + ["failed"] + ["done"] * 3
    assert runs["attempts"].sum() == 6


@pytest.fixture
def ctrl_c():
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(os.kill, os.getpid(), signal.SIGINT)
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def test_a_simulator_cannot_swallow_ctrl_c(ctrl_c):
    def simulator(x, d):
        with suppress(KeyboardInterrupt):
            ctrl_c()
            time.sleep(60)
        return [-1, -1]

    with pytest.raises(KeyboardInterrupt):
        (campaign := open_campaign()).run(simulator, budget=6, **QUICK)
    assert campaign.runs["status"].tolist() == ["pending"]


def test_ctrl_c_while_a_result_is_being_written(ctrl_c, tmp_path, monkeypatch):
    fsync = os.fsync

    def interrupted(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        ctrl_c()
        time.sleep(0.05)

    def simulator(x, d):
        monkeypatch.setattr(os, "fsync", interrupted)
        return curved(x, d)

    with pytest.raises(KeyboardInterrupt):
        open_campaign(tmp_path).run(simulator, budget=6, **QUICK)
    assert open_campaign(tmp_path).runs["status"].tolist() == ["done"]


@pytest.mark.parametrize("executor", EXECUTORS)
def test_neither_a_program_nor_the_lock_outlives_a_killed_campaign(
    in_background, tmp_path, executor
):
    # The program's child ignores SIGTERM, and holds a pipe open for as long as it lives.
    os.mkfifo(tmp_path / "pipe")
    pipe, said = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), b""
    script = '(trap "" TERM; exec >"$0"; sleep 0.3; printf +; exec sleep 60) & wait'
    simulator = pmi.CommandSimulator(
        ["sh", "-c", script, tmp_path / "pipe", "{{a}} {{b}} {{d}}"],
        inputs=["a", "b"],
        conditions=["d"],
        read_outputs=str,
        directory=tmp_path / "solver",
    )
    campaign = in_background(simulator, executor)
    while len(said) < (1 if executor == "none" else 2):
        assert select.select([pipe], [], [], 30)[0]
        said += os.read(pipe, 8)
    campaign.kill()
    until(lambda: not campaign.is_alive())
    assert len(open_campaign(tmp_path / "campaign").ask()) == 1
    assert select.select([pipe], [], [], 30)[0] and os.read(pipe, 8) == b""
    os.close(pipe)


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_dask_runs_under_way_are_stored_before_an_error_leaves(
    client, tmp_path, monkeypatch, error
):
    choose = planning.Planner.choose

    def simulator(x, d):
        (tmp_path / f"{x[0]}.started").touch()
        while not (tmp_path / "stopped").exists():
            time.sleep(0.02)
        time.sleep(0.5)
        return [1, 2]

    def failing(self, records, initial, size, **options):
        if len(records) < 2:
            return choose(self, records, initial, 1, **options)
        until(lambda: len(list(tmp_path.glob("*.started"))) == 2)
        (tmp_path / "stopped").touch()
        raise error

    monkeypatch.setattr(planning.Planner, "choose", failing)
    with pytest.raises(error):
        (campaign := open_campaign()).run(
            simulator, budget=6, executor=client, n_workers=3, **QUICK
        )
    assert campaign.runs["status"].tolist() == ["done"] * 2


def test_dask_runs_that_no_worker_has_taken_are_not_waited_for(client, ctrl_c):
    campaign, nowhere = open_campaign(), client.get_executor(resources={"licence": 1})

    def interrupt():
        until(lambda: len(client.cluster.scheduler.tasks) == 2)
        time.sleep(0.2)
        ctrl_c()

    threading.Thread(target=interrupt).start()
    with pytest.raises(KeyboardInterrupt):
        campaign.run(curved, budget=6, executor=nowhere, **QUICK)
    assert campaign.runs["status"].tolist() == ["pending"] * 2


def test_a_dask_run_is_not_waited_for_once_its_worker_has_gone(client, ctrl_c, tmp_path, caplog):
    def simulator(x, d):
        (tmp_path / "started").touch()
        while not (tmp_path / "over").exists():
            time.sleep(0.02)

    def interrupt():
        until((tmp_path / "started").exists)
        ctrl_c()
        until(lambda: "Waiting to store" in caplog.text)
        (worker,) = client.cluster.workers.values()
        client.sync(worker.close, executor_wait=False)

    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            (campaign := open_campaign()).run(simulator, budget=6, executor=client, **QUICK)
    finally:
        (tmp_path / "over").touch()
    assert set(campaign.runs["status"]) == {"pending"}


def test_a_dask_executor_really_makes_its_retries(client, tmp_path):
    def simulator(x, d):
        with (tmp_path / "calls").open("a") as file:
            file.write("+")
        return [np.nan, np.nan] if x[0] > 0.9 else curved(x, d)

    executor = client.get_executor(pure=True)
    runs = open_campaign().run(simulator, budget=12, retries=3, executor=executor, **QUICK).runs
    assert runs["attempts"].max() > 1 and (tmp_path / "calls").read_text() == "+" * 12


def test_a_simulator_that_dask_workers_cannot_import_is_an_error(client):
    class Unimportable:
        __call__ = staticmethod(curved)

        def __reduce__(self):
            return __import__, ("the_users_module",)

    with pytest.raises(pmi.CampaignError, match=r"the_users_module.*sent to the workers"):
        (campaign := open_campaign()).run(Unimportable(), budget=6, executor=client, **QUICK)
    assert set(campaign.runs["status"]) == {"pending"}


class KilledWorker(Exception):
    pass


class SharedWorker(ThreadPoolExecutor):
    """Like a Dask worker with two threads, whose death ends the tasks of both."""

    def __init__(self, bad):
        super().__init__(2)
        self.bad = bad
        self._client, self.deaths = SimpleNamespace(nthreads=lambda: {"worker": 2}), 0

    def submit(self, function, *arguments, key, pure):
        def task():
            before = self.deaths
            time.sleep(0.05)
            outcome = function(*arguments)
            self.deaths += outcome.point[0] == self.bad
            time.sleep(0.05)
            if self.deaths > before:
                raise KilledWorker(key)
            return outcome

        return super().submit(task)


def test_a_workers_death_is_blamed_on_the_point_that_causes_it():
    pytest.importorskip("cloudpickle")
    bad = open_campaign().ask()[0, 0]
    with SharedWorker(bad) as executor:
        runs = open_campaign().run(curved, budget=6, executor=executor, **QUICK).runs
    assert runs["status"].tolist() == ["failed"] + ["done"] * 5
    assert "KilledWorker" in runs["message"][0] and runs["attempts"].sum() == 6
