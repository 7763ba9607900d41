"""BatchQueue on a real Slurm."""

import multiprocessing
import os
import re
import shutil
import signal
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from benchmarks.queues import survive_kills
from benchmarks.slurm import SLOTS, until
from pymc_inverse.campaign.queueing.scheduler import Scheduler
from tests.data.make_fixtures import GRIDS, decay_problem
from tests.queueing.study import PROBLEM, Study
from tests.support import QUICK, SHORT_CHAINS

pytestmark = [pytest.mark.any_stack, pytest.mark.long, pytest.mark.filterwarnings(SHORT_CHAINS)]


def submitted(study, n_starts=4, **options):
    assert study.run(wait=False, **options) is None
    until(lambda: len(study.starts) == n_starts)
    return study.jobs["job"].tolist()


@pytest.mark.parametrize("ending", ["", "\\n"])
def test_a_job_has_what_was_asked_for_and_all_text_stays_text(slurm, tmp_path, ending):
    folder = tmp_path / ('it\'s a "dir" $(touch made) `touch made` 5%j;' + ending)
    folder.mkdir()
    text = "$HOME 'a' \"b\" $(touch made)\n#SBATCH --partition=none"
    simulator = pmi.CommandSimulator(
        ["sh", "-c", 'printf "%s|" "$1" "$2" "$TEXT" "$LOADED"', "solver", "{{a}}", text],
        inputs=["a"],
        read_outputs=lambda run: float((run / "stdout.log").read_text().partition("|")[0]) ** 2,
        directory=folder / "solver",
        env={"TEXT": text},
    )
    study = Study(folder)
    result = study.run(
        simulator=simulator,
        cores=2,
        memory="300MB",
        time="1-02:03:00",
        partition="urgent",
        account="river",
        setup=["cd /", "export LOADED=yes", "echo ready"],
        options=["--comment='a note'"],
    )
    assert (result.runs["status"] == "done").all()
    job = study.jobs.loc[0]
    assert job["state"] == "finished" and job["log"].read_text() == "ready\n"
    assert (job["folder"] / "stdout.log").read_text().split("|")[1:4] == [text, text, "yes"]
    shown = slurm.ask("scontrol", "show", "job", job["job"])
    asked = "CPUs/Task=2 Node=300M TimeLimit=1-02:03:00 Partition=urgent Account=river Comment=a"
    assert [entry for entry in asked.split() if entry not in shown] == []
    assert not list(tmp_path.rglob("made"))


def test_a_function_runs_without_pymc_and_reports_once_under_a_launcher(slurm, tmp_path):
    def simulator(x, d):
        if x[0] > 2.6:
            raise RuntimeError("no convergence")
        tasks, rank = (int(os.environ[f"SLURM_{name}"]) for name in ("NTASKS", "PROCID"))
        return {"y": x[0] ** 2, "pymc": "pymc" in sys.modules, "tasks": tasks, "rank": rank}

    runs = Study(tmp_path).run(5, simulator=simulator, cores=2, launcher=["srun"]).runs
    good = runs[runs["a"] <= 2.6]
    np.testing.assert_allclose(good["y"], good["a"] ** 2)
    assert good[["pymc", "tasks", "rank"]].drop_duplicates().to_numpy().tolist() == [[0, 2, 0]]
    assert set(runs.drop(good.index)["message"]) == {"RuntimeError: no convergence"}


def test_experiments_with_curves_go_to_their_own_simulators(slurm, tmp_path):
    simulators = {
        label: lambda x, d, at=grid: {"y": x[0] * np.exp(-x[1] * at), "end": at[-1]}
        for label, grid in GRIDS.items()
    }
    options = {"criterion": None, "executor": pmi.BatchQueue(poll=0.5), "n_workers": SLOTS, **QUICK}
    runs = pmi.calibrate(decay_problem(), simulators, budget=8, directory=tmp_path, **options).runs
    assert runs["experiment"].value_counts().tolist() == [4, 4]
    for run in runs.itertuples():
        grid = GRIDS[run.experiment]
        np.testing.assert_allclose(run.y, run.size * np.exp(-run.rate * grid))
        assert run.end == grid[-1]


def test_time_in_the_queue_is_neither_timed_nor_timed_out(slurm, tmp_path):
    study, start = Study(tmp_path, timeout=4), time.monotonic()
    counted = mock.patch.object(Scheduler, "states", autospec=True, side_effect=Scheduler.states)
    with counted as queries:
        runs = study.run(options=["--begin=now+6"], poll=3).runs
    assert 1 <= queries.call_count <= 1 + (time.monotonic() - start) / 3
    study.assert_whole()
    assert runs["seconds"].between(0, 4).all()
    np.testing.assert_allclose(runs["stress"], 10 * runs["a"])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("echo diverged >&2; exit 3", "exit code 3(.|\n)*diverged"),
        ("sleep 60", "timed out after 3"),
    ],
)
def test_the_solvers_own_failure_is_a_failed_run_that_can_be_retried(
    slurm, tmp_path, fault, message
):
    study = Study(tmp_path, f"if once; then {fault}; fi", timeout=3)
    runs = study.run(5, 5).runs
    assert runs.loc[runs["status"] == "failed", "message"].str.match(f".*{message}").tolist() == [1]
    runs = study.run(6, retries=1).runs
    assert (runs["status"] == "done").all() and runs["attempts"].sum() == 6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"partition": "lnog"}, "refused(.|\n)*invalid partition specified: lnog"),
        ({"setup": ["modul load x"]}, "setup= failed(.|\n)*modul: command not found"),
        ({"simulator": lambda x, d: x, "python": "/no/python"}, "could not load(.|\n)*/no/python"),
    ],
)
def test_a_wrong_request_stops_with_the_cause_and_costs_nothing(slurm, tmp_path, options, words):
    study = Study(tmp_path)
    with pytest.raises(pmi.CampaignError, match=words):
        study.run(n_workers=1, **options)
    study.run()
    study.assert_whole()


def test_a_job_that_can_never_start_is_pointed_out(slurm, tmp_path, caplog):
    study, options = Study(tmp_path), {"partition": "urgent", "time": "3-00:00:00", "wait": False}
    study.run(**options)
    until(lambda: set(study.jobs["state"]) == {"blocked"})
    study.run(**options)
    assert caplog.text.count("more than its partition or account allows") == 1
    assert len(study.queue.cancel(study.directory)) == 4


def test_a_propagation_goes_through_the_queue_from_cron(slurm, tmp_path):
    study = Study(tmp_path)
    arguments = {"a": stats.norm(2, 0.1)}, study.simulator
    options = {"output": "y", "above": 2.3**2, "budget": 7, "random_seed": 0, "progressbar": False}
    options |= {"executor": pmi.BatchQueue(wait=False), "directory": study.directory}
    while (answer := pmi.propagate(*arguments, **options)) is None:
        until(lambda: not slurm.alive())
    assert len(study.starts) == len(answer.runs) == 7
    chance = answer.exceedance(2.3**2)["probability"].item()
    assert chance == pytest.approx(stats.norm.sf(3), rel=0.1)


def test_calls_from_cron_finish_a_steered_campaign_with_a_coarse_model(slurm, tmp_path):
    study, queue = Study(tmp_path), pmi.BatchQueue(wait=False)
    options = {"executor": queue, "n_workers": 3, "directory": study.directory, **QUICK}
    options |= {"low_fidelity": lambda x, d: 1.1 * x**2, "low_fidelity_budget": 6}
    calls = 0
    while not pmi.calibrate(PROBLEM, study.simulator, budget=7, n_verification=1, **options):
        calls += 1
        until(lambda: not slurm.alive())
    study.assert_whole(7)
    assert calls == 5 and {"adaptive", "verification"} <= set(study.campaign.runs["origin"])


def test_the_manuals_examples_run(slurm, tmp_path, monkeypatch, capsys):
    page = (Path(__file__).parents[2] / "docs/simulators.md").read_text()
    program, rest = page.split("## Several runs at once")
    section = rest.split("## On a batch queue")[1].split("## Ask and tell")[0]
    (tmp_path / "module").symlink_to(shutil.which("true"))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    names = {}
    for source in re.findall(r"```python\n(.*?)```", program + section, re.DOTALL):
        exec(source, names)
    assert "The jobs of 4 runs are under way" in capsys.readouterr().err
    assert names["queue"].jobs("cluster")["state"][:8].tolist() == ["finished"] * 8
    until(lambda: not slurm.alive())


def test_calls_from_cron_stop_if_no_run_works(slurm, tmp_path):
    study = Study(tmp_path, "exit 1")
    with pytest.raises(pmi.CampaignError, match="No run has worked yet"):
        for _ in range(3):
            study.run(20, 2, wait=False)
            until(lambda: not slurm.alive())
    assert len(study.starts) == 4


def test_resuming_collects_attaches_and_submits_only_what_is_gone(slurm, tmp_path, caplog):
    study = Study(tmp_path, "once || held")
    # Two run at a time, so one finishes, two are held, and one waits.
    submitted(study, 3, cores=SLOTS // 2)
    until(lambda: sorted(study.jobs["state"]) == ["finished", "queued", "running", "running"])
    (gone,) = study.jobs.query("state == 'queued'")["job"]
    slurm.ask("scancel", gone)
    with pytest.raises(pmi.CampaignError, match="would be made twice"):
        study.campaign.run(study.simulator, budget=4, **QUICK)
    threading.Timer(2, study.release).start()
    runs = study.run(n_workers=1).runs
    study.assert_whole()
    assert sorted(study.jobs["state"]) == ["cancelled from outside", *["finished"] * 4]
    assert f"Job {gone} was cancelled from outside" in caplog.text
    assert runs["message"].str.contains(f"Job {gone} was cancelled").sum() == 1


@pytest.mark.parametrize("moment", ["before", "after", "unseen"])
def test_a_kill_around_the_submission_starts_no_solver_twice(slurm, tmp_path, monkeypatch, moment):
    study, submit = Study(tmp_path), Scheduler.submit

    def submit_and_die(self, script):
        if moment != "before":
            submit(self, script)
        os.kill(os.getpid(), signal.SIGKILL)

    with monkeypatch.context() as patch:
        patch.setattr(Scheduler, "submit", submit_and_die)
        options = {"options": ["--begin=now+3"]}
        script = multiprocessing.get_context("fork").Process(target=study.run, kwargs=options)
        script.start()
        script.join()
    assert script.exitcode == -signal.SIGKILL
    if moment == "unseen":  # as on a scheduler that cannot search by name
        monkeypatch.setattr(Scheduler, "find", lambda self, job: None)
    study.run()
    until(lambda: not slurm.alive())
    study.assert_whole()
    assert len(study.jobs) == (4 if moment == "after" else 5)


def test_sigkills_at_random_moments_lose_and_repeat_nothing(slurm, tmp_path):
    found = survive_kills(5, slurm, tmp_path, budget=8, criterion=None)
    assert found["starts"] == found["runs"] and found["lost"] == 0


def test_a_silent_controller_and_a_forgotten_job_lose_nothing(slurm, tmp_path, caplog):
    study = Study(tmp_path, "held")
    submitted(study, budget=6)
    slurm.stop_controller()
    study.release()
    until(lambda: len(list(tmp_path.glob("campaign/jobs/*/report"))) == 4)

    def come_back():
        until(lambda: "does not answer" in caplog.text)
        until(lambda: (study.campaign.runs["status"] == "done").sum() == 4)
        slurm.start_controller(forget=True)

    threading.Thread(target=come_back).start()
    study.run(6)
    study.assert_whole(6)


def test_files_that_appear_late_are_waited_for_and_never_read_in_part(slurm, tmp_path):
    study = Study(tmp_path)
    submitted(study)
    until(lambda: not slurm.alive())
    jobs = study.jobs
    late = [
        jobs["log"][0].with_name("report"),
        jobs["folder"][1] / "out",
        jobs["folder"][2] / "out",
    ]
    contents = [path.read_bytes() for path in late]
    late[0].unlink(), late[1].unlink(), late[2].write_bytes(contents[2][:3])
    assert study.run(wait=False, patience=60) is None
    assert study.campaign.runs["status"].tolist() == ["pending"] * 3 + ["done"]
    for path, content in zip(late[1:], contents[1:], strict=True):
        path.write_bytes(content)
    # The report comes only after the run has been given another job.
    assert study.run(wait=False, patience=0.001, options=["--hold"]) is None
    late[0].write_bytes(contents[0])
    study.run()
    study.assert_whole()
    assert study.jobs["state"][0].tolist() == ["finished", "cancelled"]
    until(lambda: not slurm.alive())


@pytest.mark.parametrize("mishap", ["pre-empted", "node lost", "cancelled from outside"])
def test_a_lost_job_costs_no_budget_even_if_its_solver_exits_well(slurm, tmp_path, mishap):
    study = Study(tmp_path, "trap 'echo 0 >out; exit 0' TERM; held")
    jobs = submitted(study)
    if mishap == "pre-empted":
        slurm.ask("sbatch", "--partition=urgent", f"--cpus-per-task={SLOTS}", "--wrap=true")
    elif mishap == "node lost":
        slurm.set_node("down")
        slurm.set_node("resume")
    else:
        slurm.ask("scancel", *jobs)
    until(lambda: not slurm.alive())
    study.release()
    study.run()
    study.assert_whole(restarts=4)
    assert study.jobs["state"].tolist() == [mishap, "finished"] * 4


@pytest.mark.parametrize("limit", ["time", "memory"])
def test_a_kill_at_a_limit_is_no_failure_and_a_higher_limit_mends_it(slurm, tmp_path, limit):
    greedy = f"{sys.executable} -c 'import time; held = b\"x\" * 2**28; time.sleep(60)'"
    study = Study(tmp_path, f"if once; then {greedy if limit == 'memory' else 'sleep 90'}; fi")
    low, high = {"time": ("00:01:00", "00:02:00"), "memory": ("100MB", "1GB")}[limit]
    submitted(study, 5, budget=5, n_workers=5, **{limit: low})
    if limit == "time":  # sooner than Slurm's least limit, of a minute
        (job,) = until(lambda: len(running := slurm.alive()) == 1 and running)
        slurm.ask("scontrol", "update", f"JobId={job}", "EndTime=now+1")
    with pytest.warns(UserWarning, match=f"killed at its .*{limit}.*BatchQueue a .* {limit}="):
        runs = study.run(6, **{limit: low}).runs
    assert sorted(runs["status"]) == ["done"] * 5 + ["killed"]
    runs = study.run(7, **{limit: high}).runs
    assert (runs["status"] == "done").all() and runs["attempts"].sum() == 7
    assert (study.jobs["state"] == f"out of {limit}").sum() == 1


def test_ctrl_c_leaves_the_jobs_and_cancel_ends_only_the_campaigns_own(slurm, tmp_path, caplog):
    study = Study(tmp_path, "held")
    other = slurm.ask("sbatch", "--parsable", "--wrap=sleep 300")

    def press():
        until(lambda: len(study.starts) == 4)
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=press).start()
        with pytest.raises(KeyboardInterrupt):
            study.run()
    finally:
        signal.signal(signal.SIGINT, before)
    assert "the jobs of 4 runs go on" in caplog.text and len(slurm.alive()) == 5
    assert study.queue.cancel(study.directory) == study.jobs["job"].tolist()
    until(lambda: slurm.alive() == [other])
    assert study.queue.cancel(study.directory) == []
    study.release()
    study.run()
    study.assert_whole(restarts=4)


def test_the_job_of_a_withdrawn_run_is_recalled(slurm, tmp_path):
    study = Study(tmp_path, "held")
    jobs = submitted(study)
    study.campaign.withdraw(0)
    study.run(wait=False)
    until(lambda: jobs[0] not in slurm.alive())
    assert study.jobs["state"][0] == "cancelled" and len(slurm.alive()) == 4


def test_jobs_that_keep_vanishing_stop_the_campaign(slurm, tmp_path):
    study = Study(tmp_path)
    with pytest.raises(pmi.CampaignError, match="lost 3 jobs in a row"):
        study.run(n_workers=1, setup=["kill -KILL $$"], patience=0.1)
    shutil.rmtree(study.directory / "jobs")
    study.run()
    study.assert_whole()
