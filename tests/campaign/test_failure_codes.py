import numpy as np
import pandas as pd
import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.steering.planning import is_met
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = [
    pytest.mark.filterwarnings(SHORT_CHAINS),
    pytest.mark.filterwarnings("ignore:About .* where runs failed"),
]
PROBLEM, COLUMNS = curved_problem(), ["a", "b", "d"]
OPTIONS = {"budget": 9, "n_initial": 6, "random_seed": 1} | QUICK


def failing(code):
    """Only the second output shows the failure."""
    return lambda x, d: [curved(x, d)[0], code] if x[0] > 0.8 else curved(x, d)


def said(result):
    return " ".join(text for _, text in result.summary().findings)


def told(code, **options):
    campaign = pmi.Campaign(PROBLEM, random_seed=0, **options)
    points = pmi.maximin_lhd(PROBLEM, 10, random_seed=0)
    campaign.tell(points, [failing(code)(point[:2], point[2:]) for point in points])
    return campaign


@pytest.mark.any_stack
def test_a_code_gives_the_runs_and_the_posterior_of_nan_also_when_resumed(tmp_path):
    # Without an expert, the first design reaches the region that fails.
    problem = curved_problem(prior=None)
    expected = pmi.calibrate(problem, failing(np.nan), **OPTIONS)
    with pytest.warns(UserWarning, match="set aside"):
        pmi.calibrate(problem, failing(-1e30), directory=tmp_path, **OPTIONS | {"budget": 7})
    with pytest.warns(UserWarning, match=r"set aside as failed: run \d, y2 = -1e\+30 \(at a = 0.9"):
        result = pmi.calibrate(problem, failing(-1e30), directory=tmp_path, retries=1, **OPTIONS)
    same = [*COLUMNS, "status", "attempts"]
    pd.testing.assert_frame_equal(result.runs[same], expected.runs[same])
    np.testing.assert_array_equal(result.idata.posterior["m"], expected.idata.posterior["m"])
    pd.testing.assert_frame_equal(result.history, expected.history)
    assert result.runs.loc[result.runs["status"] == "failed", "y2"].tolist() == [-1e30]
    assert "8 good runs, 1 failed" in repr(result) and "y2 = -1e+30" in said(result)


def test_the_user_can_confirm_or_overrule_the_verdict():
    result = told(-9999, emulator=pmi.Kriging(failure_codes=[-9999])).result(**QUICK)
    assert [fine for fine, text in result.summary().findings if "y2 = -9999" in text] == [True]
    trusting = told(-9999, emulator=pmi.Kriging(failure_codes=[]), emulator_error="marginal")
    result = trusting.result(**QUICK)
    assert (result.runs["status"] == "done").all() and result.emulator.y_train_.min() == -9999
    assert result.accuracy.bound > 2 and "unlike any observation: run" in said(result)


def test_a_verification_run_with_a_code_tests_nothing():
    calls = []

    def simulator(x, d):
        calls.append(x)
        return [-9999, -9999] if len(calls) == 8 else curved(x, d)

    with pytest.warns(UserWarning, match="run 7, y1 = -9999, y2 = -9999"):
        result = pmi.calibrate(PROBLEM, simulator, n_verification=2, **OPTIONS)
    assert len(calls) == 9 and result.verification["run"].tolist() == [8, 8]


def test_codes_do_not_count_as_good_runs():
    campaign = pmi.Campaign(PROBLEM)
    campaign.tell(pmi.maximin_lhd(PROBLEM, 4, random_seed=0), [[1.1, 2.3]] + [[-9999, 2.4]] * 3)
    with pytest.raises(pmi.CampaignError, match=r"(?s)needs 3 good runs and has 1.*y1 = -9999"):
        campaign.result()


def test_a_simulator_that_only_returns_a_code_does_not_spend_the_budget():
    campaign = pmi.Campaign(PROBLEM)
    with pytest.raises(pmi.CampaignError, match=r"(?s)No run has worked.*y1 = -9999"):
        campaign.run(lambda x, d: [-9999, -9999], budget=30, **QUICK)
    assert len(campaign.runs) == 4


def test_an_emulator_fitted_to_a_code_is_objected_to():
    runs = told(-1e30).runs
    assert runs.loc[runs["y2"] == -1e30, "status"].unique().tolist() == ["failed"]
    with pytest.warns(UserWarning, match=r"failure_codes=\[-1e\+30\]"):
        emulator = pmi.Kriging().fit(runs[COLUMNS], runs[["y1", "y2"]])
    first = runs["y2"].argmin()
    with pytest.warns(UserWarning, match=f"ruin it: run {first}, y2 = -1e"):
        idata = pmi.sample(
            PROBLEM, emulator, emulator_error="marginal", random_seed=0, **QUICK["sample_kwargs"]
        )
    with pytest.warns(UserWarning, match=f"ruin it: run {first}, y2 = -1e"):
        pmi.build_model(PROBLEM, emulator)
    summary = said(pmi.Result(PROBLEM, emulator, idata, emulator_error="marginal"))
    assert "fitted to what seem" in summary and "of no use yet" in summary


def test_stopping_uses_the_last_two_fits_when_the_count_of_good_runs_has_fallen():
    def rounds(*fits):
        return [{"runs": runs, "bound": bound} for runs, bound in fits]

    assert not is_met(0.5, rounds((6, 0.1), (7, 0.1), (8, 0.1), (6, 0.9)))
    assert is_met(0.5, rounds((6, 0.9), (7, 0.9), (8, 0.9), (6, 0.1), (7, 0.1)))
    assert not is_met(0.5, rounds((6, 0.9), (7, 0.1), (7, 0.1)))
