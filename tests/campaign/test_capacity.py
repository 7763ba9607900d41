import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.telling import capacity
from pymc_inverse.campaign.telling import tell as tell_module
from tests.support import curved_problem

POINTS = np.random.default_rng(0).random((3001, 3))


def test_too_long_a_table_is_refused_before_its_rows_are_matched(tmp_path, monkeypatch):
    monkeypatch.delattr(tell_module, "reconcile")
    campaign = pmi.Campaign(curved_problem(), tmp_path)
    with pytest.raises(ValueError, match=r"points has 3001 good runs.*limited to 3000"):
        campaign.tell(POINTS, POINTS[:, :2])
    assert campaign.runs.empty


@pytest.fixture
def _limit_of_five(monkeypatch):
    monkeypatch.setattr(capacity, "MAX_RUNS", 5)


@pytest.mark.usefixtures("_limit_of_five")
def test_the_limit_counts_earlier_runs_but_not_failed_repeated_or_withdrawn_ones():
    campaign = pmi.Campaign(curved_problem(), emulator=pmi.Kriging(failure_codes=[-9999]))
    outputs = POINTS[:9, :2].copy()
    outputs[0], outputs[1] = np.nan, -9999
    rows = [*range(7), 5, 6]
    campaign.tell(POINTS[rows], outputs[rows])
    campaign.tell(POINTS[rows], outputs[rows])
    with pytest.raises(ValueError, match="from 5 to 7"):
        campaign.tell(POINTS[7:9], outputs[7:9])
    assert len(campaign.runs) == 7
    campaign.withdraw([2, 3])
    campaign.tell(POINTS[7:9], outputs[7:9])
    assert (campaign.runs["status"] == "done").sum() == 5


@pytest.mark.usefixtures("_limit_of_five")
def test_each_experiment_has_the_limit_to_itself():
    campaign = pmi.Campaign(curved_problem(experiments=["A", "B"] * 4))
    for label in "AB":
        campaign.tell(POINTS[:5], POINTS[:5, :2], experiment=label)
    with pytest.raises(ValueError, match="from 5 to 6 in the experiment 'B'"):
        campaign.tell(POINTS[5:6], POINTS[5:6, :2], experiment="B")


@pytest.mark.usefixtures("_limit_of_five")
def test_curves_that_end_after_the_data_are_counted_before_they_are_matched(monkeypatch):
    monkeypatch.delattr(tell_module, "reconcile")
    problem = pmi.InverseProblem(
        [1.0, 1.2, 0.9, 1.3],
        groups=[0, 0, 1, 1],
        along=[0, 1, 0, 1],
        grid=[0, 1, 2, 3],
        noise_sd=0.1,
        bounds={"start": (0, 1), "slope": (0, 1)},
    )
    curves = POINTS[:6, :1] + POINTS[:6, 1:2] * [0, 1, 2, np.nan]
    with pytest.raises(ValueError, match="points has 6 good runs"):
        pmi.Campaign(problem).tell(POINTS[:6, :2], curves)
