"""What the releases stored, as data/make_fixtures.py wrote it with their own code."""

import json
import pickle
import shutil

import arviz as az
import numpy as np
import pytest

import pymc_inverse as pmi
from tests.data.make_fixtures import GRIDS, answers, decay, decay_problem, decay_simulators
from tests.support import DATA, QUICK, SHORT_CHAINS

pytestmark = [
    pytest.mark.filterwarnings(SHORT_CHAINS),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]
PICKLES = [
    *(f"kriging_0_1_0/{name}" for name in ("plain", "rough")),
    *(f"kriging_0_2_0/{name}" for name in ("plain", "rough", "learned", "curves", "coarse")),
    *(f"kriging_0_3_0/{name}" for name in ("plain", "rough", "learned", "curves", "coarse")),
]


def stored_emulator(name):
    return pickle.loads((DATA / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickled_emulator_answers_as_it_did(name):
    emulator = stored_emulator(name)
    expected = json.loads((DATA / f"{name}.json").read_text())
    assert type(emulator) is pmi.Kriging
    for one in (emulator, pickle.loads(pickle.dumps(emulator))):
        for key, value in answers(one).items():
            # A variance is a small difference of large terms, whose rounding varies by processor.
            share = 1e-3 if key in ("sd", "covariance", "left_out_sd") else 1e-5
            tolerance = share * np.abs(expected[key]).max()
            assert np.shape(value) == np.shape(expected[key]), key
            np.testing.assert_allclose(value, expected[key], rtol=0, atol=tolerance, err_msg=key)


@pytest.mark.parametrize("name", [name for name in PICKLES if "curves" not in name])
def test_a_pickled_emulator_can_be_sampled_with(name):
    emulator = stored_emulator(name)
    truth = np.array([0.5, 0.6])
    problem = pmi.InverseProblem(
        emulator.predict([truth] * 6),
        noise_sd=0.05,
        bounds={"a": (0.1, 1), "b": (0.1, 1)},
        prior=pmi.NIWPrior.from_expert(truth, [0.02, 0.02]),
    )
    options = {"random_seed": 0, "progressbar": False}
    idata = pmi.sample(problem, emulator, emulator_error="marginal", **options)
    # The prior's sd of m bounds the posterior's.
    np.testing.assert_allclose(idata.posterior["m"].mean(("chain", "draw")), truth, atol=0.02)


@pytest.fixture(params=["campaign_0_2_0", "campaign_0_3_0"])
def directory(request, tmp_path):
    return shutil.copytree(DATA / request.param, tmp_path / "campaign")


def test_stored_runs_revisions_and_coarse_runs_open_whole(directory):
    campaign = pmi.Campaign(decay_problem(), directory)
    runs, revisions, coarse = campaign.runs, campaign.revisions, campaign.low_fidelity_runs
    assert runs["status"].tolist() == ["done", "withdrawn"] + ["done"] * 9
    assert runs["origin"].tolist() == ["initial"] * 8 + ["adaptive"] * 2 + ["verification"]
    assert coarse["experiment"].value_counts().to_dict() == {"warm": 6, "cold": 6}
    for table, bias in ((runs.drop(1), 0), (coarse, 0.1)):
        for _, run in table.iterrows():
            x, grid = np.array([run["size"], run["rate"]]), GRIDS[run["experiment"]]
            np.testing.assert_allclose(run["y"], decay(x, grid) + bias * grid, rtol=1e-14)
    assert revisions["message"].tolist() == ["an offset", "no offset after all", "old mesh"]
    np.testing.assert_allclose(revisions["y"].iloc[1], runs["y"][0] + 1)


def test_a_stored_trace_makes_a_result(directory):
    idata = az.from_netcdf(directory / "trace.nc")
    assert idata.posterior["X"].shape == (2, 10, 5, 2)
    assert idata.posterior_predictive["y"].shape == (2, 10, 20, 1)
    result = pmi.Result(decay_problem(), decay_simulators(), idata)
    table = result.summary().table
    assert table.loc["m[size]", "mean"] == pytest.approx(float(idata.posterior["m"][..., 0].mean()))


def test_a_stored_campaign_resumes_and_repeats_no_run(directory):
    before = {path: path.read_bytes() for path in directory.rglob("*.json")}
    campaign = pmi.Campaign(
        decay_problem(), directory, low_fidelity=decay_simulators(0.1), low_fidelity_budget=12
    )
    result = campaign.run(decay_simulators(), budget=12, **QUICK)
    assert {path: path.read_bytes() for path in before} == before
    assert set(directory.rglob("*.json")) - set(before) == {directory / "runs/000011.json"}
    assert len(result.emulator["warm"].low_fidelity_.X_train_) == 6
    assert set(result.verification["run"]) == {10}
