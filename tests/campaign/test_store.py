import copy
import errno
import json
import os
import pickle
import shutil

import arviz as az
import numpy as np
import pytest

import pymc_inverse as pmi
from benchmarks.campaigns import survive_kills
from tests.support import DATA, QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)
PROBLEM = curved_problem()


@pytest.fixture
def stored(tmp_path):
    """A campaign written in format 1. Every later release must open it as it is."""
    return shutil.copytree(DATA / "campaign_format_1", tmp_path / "campaign")


def test_format_1_opens_whole_and_resumes(stored):
    # Not the copy: while a path is open, xarray would serve its old contents again below.
    assert az.from_netcdf(DATA / "campaign_format_1/trace.nc").posterior["m"].shape == (2, 30, 2)
    campaign = pmi.Campaign(PROBLEM, stored)
    runs = campaign.runs
    assert runs["origin"].tolist() == ["imported"] + ["initial"] * 5 + ["adaptive"] * 2 + [
        "verification",
        "adaptive",
    ]
    assert runs["status"].tolist() == ["done"] * 2 + ["failed"] + ["done"] * 6 + ["pending"]
    assert runs["message"][2] == "RuntimeError: no convergence"
    good = runs[runs["status"] == "done"]
    np.testing.assert_allclose(
        good[["y1", "y2"]], curved(good[["a", "b"]].values, good[["d"]].values), rtol=1e-14
    )
    with pytest.warns(UserWarning, match="still pending"):
        result = campaign.run(curved, budget=11, **QUICK)
    assert result.runs[:10].equals(runs) and len(result.verification) == 2
    assert result.history.index.tolist() == [5, 6, 7, 8, 9]
    np.testing.assert_array_equal(
        az.from_netcdf(stored / "trace.nc").posterior["X"], result.idata.posterior["X"]
    )


def files_of(directory):
    return {path.relative_to(directory): path.read_bytes() for path in directory.rglob("*.json")}


def test_a_revision_changes_one_file_and_only_that_one_needs_format_2(stored):
    before, campaign = files_of(stored), pmi.Campaign(PROBLEM, stored)
    campaign.tell([0.11, 0.22, 0.33], [1, 2])
    campaign.withdraw(3)
    changed = {
        path.name: json.loads(data)
        for path, data in files_of(stored).items()
        if data != before.get(path)
    }
    assert {name: c["format"] for name, c in changed.items()} == {
        "000003.json": 2,
        "000010.json": 1,
    }
    first = json.loads((stored / "runs/000000.json").read_text())
    assert list(changed["000010.json"]["data"]) == list(first["data"])


def test_format_2_opens_whole(tmp_path):
    campaign = pmi.Campaign(PROBLEM, shutil.copytree(DATA / "campaign_format_2", tmp_path / "c"))
    runs, revisions = campaign.runs, campaign.revisions
    assert runs["status"].tolist() == [
        "done",
        "done",
        "withdrawn",
        "failed",
        "withdrawn",
        "pending",
    ]
    assert runs["attempts"].tolist() == [1, 1, 1, 1, 0, 1]
    np.testing.assert_allclose(
        runs[["y1", "y2"]][:2], curved(runs[["a", "b"]].values, runs[["d"]].values)[:2]
    )
    assert revisions.index.get_level_values("run").tolist() == [1, 1, 2, 3, 4]
    np.testing.assert_array_equal(revisions["y1"], [15, 150, 7, -9999, np.nan])
    assert revisions["message"].tolist() == ["typo", "centimetres", "old mesh", "dry", ""]


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_copy_goes_on_as_the_original_would(tmp_path, clone, on_disk):
    campaign = pmi.Campaign(PROBLEM, tmp_path if on_disk else None, random_seed=3)
    campaign.tell(campaign.ask(), [1, 2])
    other = clone(campaign)
    assert other.runs.equals(campaign.runs)
    np.testing.assert_array_equal(other.ask(), pmi.Campaign(PROBLEM, random_seed=3).ask(2)[1:])
    assert len(campaign.runs) == 1 + on_disk


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: (d / "runs/000003.json").write_text('{"form'), "000003.json is damaged"),
        (lambda d: (d / "runs/000003.json").write_bytes(b"\xff\x00"), "000003.json is damaged"),
        (lambda d: (d / "runs/000003.json").unlink(), "000003.json is damaged .it is missing"),
        (lambda d: (d / "campaign.json").unlink(), "campaign.json is damaged"),
        (
            lambda d: edit(d / "runs/000001.json", lambda c: c["data"].update(outputs=[0, 0])),
            "checksum",
        ),
        (lambda d: edit(d / "campaign.json", lambda c: c.update(format=4)), "format 4.*upgrade"),
    ],
)
def test_damage_and_newer_formats_are_named(stored, spoil, message):
    spoil(stored)
    with pytest.raises(pmi.CampaignError, match=message):
        pmi.Campaign(PROBLEM, stored)


def test_other_inputs_are_refused(stored):
    with pytest.raises(
        pmi.CampaignError, match=r"inputs \['a', 'b'\] and the problem has \['b', 'a'\]"
    ):
        pmi.Campaign(curved_problem(bounds={"b": (0, 1), "a": (0, 1)}), stored)


def test_a_second_writer_is_refused_but_may_read(tmp_path):
    seen = []

    def simulator(x, d):
        if not seen:
            other = pmi.Campaign(PROBLEM, tmp_path)
            seen.append(len(other.runs))
            with pytest.raises(pmi.CampaignError, match="Another campaign is writing") as error:
                other.ask()
            seen.append(error.type)
        return curved(x, d)

    pmi.calibrate(PROBLEM, simulator, budget=5, criterion=None, directory=tmp_path, **QUICK)
    assert seen == [1, pmi.CampaignError]


def test_a_full_disk_damages_nothing_and_reports_the_unsaved_result(tmp_path, monkeypatch):
    calls = []

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def simulator(x, d):
        calls.append(curved(x, d).tolist())
        if len(calls) == 4:
            monkeypatch.setattr(os, "fsync", full)
        return calls[-1]

    with pytest.raises(pmi.CampaignError, match=r"No space left.*campaign.tell") as error:
        pmi.calibrate(PROBLEM, simulator, budget=6, criterion=None, directory=tmp_path, **QUICK)
    monkeypatch.undo()
    assert str(calls[-1]) in str(error.value) and not list(tmp_path.rglob("*.tmp"))
    runs = pmi.Campaign(PROBLEM, tmp_path).runs
    assert runs["status"].tolist() == ["done"] * 3 + ["pending"]
    assert runs[["y1", "y2"]].values[:3].tolist() == calls[:3]


@pytest.mark.any_stack
def test_sigkills_lose_and_repeat_nothing(tmp_path):
    outcome = survive_kills(4, tmp_path)
    assert (outcome["kills"], outcome["lost"], outcome["repeated"], outcome["diverged"]) == (
        4,
        0,
        0,
        0,
    )
