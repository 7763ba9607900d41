"""Directories written in format 3. Every later release must open them as they are."""

import shutil

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.campaign.queueing.job import jobs_of
from pymc_inverse.campaign.storing.store import Store
from tests.data.make_fixtures import beam_propagation, spring_problem
from tests.support import DATA


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "campaign_format_3", tmp_path / "campaign")


def test_its_further_outputs_and_jobs_open_whole(stored):
    campaign = pmi.Campaign(spring_problem(), stored)
    runs = campaign.runs
    assert runs["status"].tolist() == ["withdrawn", "killed", "done", "done", "done", "pending"]
    np.testing.assert_allclose(runs["stress"][2:5], 10 * runs["a"][2:5])
    assert runs["strain"].isna().all() and campaign.revisions["stress"].tolist() == [20]
    store = Store(stored)
    store.load()
    jobs = [job for record in store.records for job in jobs_of(record)]
    assert [job.id for job in jobs] == list("1234567")
    ends = ["finished", "out of memory", "finished", "finished", "finished", "cancelled", None]
    assert [job.end for job in jobs] == ends


def test_a_run_with_a_job_is_not_made_elsewhere_and_a_killed_one_can_be_told(stored):
    campaign = pmi.Campaign(spring_problem(), stored)
    with pytest.raises(pmi.CampaignError, match="Run 5 has a job on the queue"):
        campaign.run(lambda x, d: x**2, budget=6, progressbar=False)
    campaign.tell(campaign.runs.loc[[1], ["a"]].assign(y=8.0))
    assert campaign.runs["status"][1] == "done" and len(campaign.runs) == 6


def test_a_propagation_opens_whole_and_gives_its_answer(tmp_path):
    propagation = beam_propagation(shutil.copytree(DATA / "propagation_format_3", tmp_path / "p"))
    runs = propagation.runs
    assert runs["status"].tolist() == ["done"] * 8 + ["pending"]
    np.testing.assert_allclose(runs["ratio"][:8], (runs["load"] / runs["strength"])[:8])
    answer = propagation.result()
    assert answer.history.index.tolist() == [5, 6, 7, 8]
    found = answer.exceedance(0, below=True)["probability"].item()
    assert found == pytest.approx(stats.norm.sf(6 / np.sqrt(2)), rel=0.05)
