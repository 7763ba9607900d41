"""Ctrl-C, and the processes that PyMC starts."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pymc as pm
import pytest

import pymc_inverse as pmi
from tests.own_model.models import plain, problem_with, simulator


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def in_the_foreground():
    """A shell's background jobs inherit an ignored Ctrl-C."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.usefixtures("brief", "in_the_foreground")
@pytest.mark.parametrize(
    ("interrupt", "at"),
    [(press_ctrl_c, 2), (press_ctrl_c, 8), (press_ctrl_c, 20), (raise_interrupt, 42)],
    ids=["tuning", "first chain", "second chain", "no signal"],
)
@pytest.mark.long
def test_an_interrupt_ends_the_final_sampling(monkeypatch, interrupt, at):
    count, astep, handler = [], pm.NUTS.astep, signal.getsignal(signal.SIGINT)

    def counted(self, q):
        count.append(1)
        if len(count) == at:
            interrupt()
        return astep(self, q)

    monkeypatch.setattr(pm.NUTS, "astep", counted)
    campaign = pmi.Campaign(problem_with(), model=plain, criterion=None, random_seed=0)
    options = {"draws": 10, "tune": 5, "chains": 3, "cores": 1}
    with pytest.raises(KeyboardInterrupt):
        campaign.run(simulator, budget=6, sample_kwargs=options, progressbar=False)
    assert len(count) <= at + 2  # a draw of each later chain
    assert len(campaign.runs) == 6 and signal.getsignal(signal.SIGINT) is handler


UNGUARDED = """
import multiprocessing

import pymc_inverse as pmi
from tests.own_model.models import OPTIONS, plain, problem_with, simulator

multiprocessing.set_start_method("spawn", force=True)


def logged(x, d):
    with open("runs.log", "a") as log:
        log.write("run\\n")
    return simulator(x, d)


OPTIONS["sample_kwargs"]["cores"] = 2
result = pmi.calibrate(problem_with(), logged, budget=6, criterion=None, model=plain, **OPTIONS)
print("chains:", result.idata.posterior.sizes["chain"])
other = multiprocessing.Process(target=print)  # as a later pm.sample would start
other.start()
other.join()
"""


@pytest.mark.any_stack
@pytest.mark.long
def test_a_script_without_a_guard_makes_each_run_once_under_spawn(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    root = Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": str(root), "PYTENSOR_FLAGS": "mode=FAST_COMPILE,cxx="}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.stdout == "chains: 2\n", done.stderr
    assert (tmp_path / "runs.log").read_text().count("run") == 6
    assert "Multiprocess sampling" in done.stderr
    assert done.stderr.count("RuntimeError: A new process is importing your script") == 1
