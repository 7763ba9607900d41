import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.storing.store import Store
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)
PROBLEM = curved_problem()


@pytest.fixture
def told(tmp_path):
    campaign = pmi.Campaign(PROBLEM, tmp_path, criterion=None, n_initial=8, random_seed=0)
    points = campaign.ask(8)
    right = curved(points[:, :2], points[:, 2:])
    wrong = np.vstack([[[-9999, 1]] * 3, right[3:]])
    campaign.tell(points, wrong)
    return campaign, points, right, wrong


def test_revised_runs_stay_on_record_and_out_of_the_fit(told, tmp_path):
    campaign, points, right, wrong = told
    assert campaign.revisions.empty
    for _ in range(2):
        campaign.correct(0, {"y2": right[0, 1], "y1": right[0, 0]}, reason="typo")
        campaign.correct(1, np.nan)
        campaign.withdraw(2, reason="old mesh")
    campaign = pmi.Campaign(PROBLEM, tmp_path, criterion=None)
    with pytest.warns(UserWarning, match=r"rows \[0, 1, 2\] .* corrected or withdrawn"):
        campaign.tell(points, wrong)
    result = campaign.run(curved, budget=9, retries=2, **QUICK)
    assert result.runs["status"].tolist() == ["done", "failed", "withdrawn"] + ["done"] * 6
    assert result.runs["message"][0] == "Corrected (was [-9999.0, 1.0]): typo"
    np.testing.assert_array_equal(result.emulator.y_train_[:6], right[[0, 3, 4, 5, 6, 7]])
    revisions = campaign.revisions
    np.testing.assert_array_equal(revisions.iloc[:, :5], np.hstack([points, wrong])[:3])
    assert revisions["message"].tolist() == ["typo", "", "old mesh"]


def test_a_withdrawn_run_comes_back_by_a_new_value_or_by_correct(told):
    campaign, points, right, _ = told
    campaign.withdraw(campaign.runs.index[[0, 5]])
    campaign.tell(points[0], right[0])
    campaign.correct(5, right[5], point=[0.5, 0.25, 1])
    runs = campaign.runs
    assert runs["status"].tolist() == ["done", "failed", "failed"] + ["done"] * 5  # two are codes
    assert runs["b"][5] == 0.25
    assert campaign.revisions.loc[5, "status"].tolist() == ["done", "withdrawn"]


def test_a_withdrawn_pending_point_frees_its_budget_and_ignores_a_late_writer(told, tmp_path):
    campaign, late = told[0], Store(tmp_path)
    campaign.ask()
    late.load()
    campaign.withdraw(8)
    late.save(late.records[8])
    assert campaign.runs.loc[8, ["status", "attempts"]].tolist() == ["withdrawn", 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.withdraw([0, 8]), "run=8 is not among the 8"),
        (lambda c: c.withdraw(-1), "run=-1"),
        (lambda c: c.withdraw([True, False]), "run=True"),
        (lambda c: c.correct([0], [1, 2]), r"run=\[0\]"),
        (lambda c: c.correct(0, [1, 2, 3]), "outputs has shape"),
        (lambda c: c.correct(0, np.ones((2, 2))), "outputs has 2 rows"),
        (lambda c: c.correct(0, [1, 2], point=[np.nan, 0, 0]), "point holds nan"),
    ],
)
def test_bad_revisions_change_nothing(told, call, message):
    with pytest.raises(ValueError, match=message):
        call(told[0])
    assert told[0].revisions.empty
