"""A coarse model in a campaign, and the first design."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.design.spread import spread_design
from tests.curves.test_experiments import rig, setting
from tests.support import (
    QUICK,
    SHORT_CHAINS,
    assert_same_posterior,
    bent,
    bent_problem,
    curved,
    curved_problem,
    roughly_curved,
)

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings(SHORT_CHAINS)]
PROBLEM, COLUMNS = curved_problem(), ["a", "b", "d"]
COARSE = {"low_fidelity": roughly_curved, "low_fidelity_budget": 16, "random_seed": 0}


def test_the_first_design_has_the_quantiles_of_the_box_and_the_prior_together():
    points = spread_design(PROBLEM, 0, 10, np.random.default_rng(0))
    law, centres = stats.t(5, 0.5, 0.12 * (1.5 * 3 / 5) ** 0.5), np.arange(0.05, 1, 0.1)
    a, d = np.sort(points[:, [0, 2]], axis=0).T
    levels = (a + 2 * (law.cdf(a) - law.cdf(0))) / (1 + 2 * (law.cdf(1) - law.cdf(0)))
    np.testing.assert_allclose([levels, d], [centres, centres], atol=1e-4)


def test_few_runs_give_the_true_posterior():
    def coarse(x, d):
        return 0.9 * curved(x, d) + 0.2 * x[0]

    options = {"random_seed": 0, "progressbar": False}
    result = pmi.calibrate(PROBLEM, curved, budget=8, low_fidelity=coarse, **options)
    assert_same_posterior(result.idata, pmi.sample(PROBLEM, curved, **options))
    assert len(result.runs) == 8 and len(result.emulator.low_fidelity_.X_train_) == 36
    assert result.accuracy.bound < 0.3 and np.size(pmi.plots.design(result))


def test_coarse_runs_are_stored_made_once_and_used_on_reopening(tmp_path):
    calls = []

    def coarse(x, d):
        calls.append(1)
        if len(calls) == 11:
            raise KeyboardInterrupt
        return roughly_curved(x, d)

    options = COARSE | QUICK | {"budget": 7}
    expected = pmi.calibrate(PROBLEM, curved, **options)
    options |= {"low_fidelity": coarse, "directory": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        pmi.calibrate(PROBLEM, curved, **options)
    result = pmi.calibrate(PROBLEM, curved, **options)
    pd.testing.assert_frame_equal(result.runs[COLUMNS], expected.runs[COLUMNS])
    assert len(calls) == 17

    reopened = pickle.loads(pickle.dumps(pmi.Campaign(PROBLEM, tmp_path)))
    again = reopened.result(**QUICK)
    np.testing.assert_array_equal(again.idata.posterior["m"], expected.idata.posterior["m"])
    own = pmi.Campaign(PROBLEM, tmp_path / "low_fidelity").runs
    pd.testing.assert_frame_equal(own, reopened.low_fidelity_runs)


def test_ask_and_tell():
    campaign = pmi.Campaign(PROBLEM, **COARSE)
    points = campaign.ask(4)
    campaign.tell(points, curved(points[:, :2], points[:, 2:]))
    np.testing.assert_array_equal(copy.copy(campaign).ask(), campaign.ask())
    assert len(campaign.low_fidelity_runs) == 16
    assert campaign.runs["origin"].tolist() == ["initial"] * 4 + ["adaptive"]


def test_a_broken_coarse_model_costs_no_run_and_can_be_dropped(tmp_path):
    options = QUICK | {"budget": 6, "directory": tmp_path}
    with pytest.raises(pmi.CampaignError, match="No run has worked") as caught:
        pmi.calibrate(PROBLEM, curved, low_fidelity=lambda x, d: 1 / 0, **options)
    assert (
        "low_fidelity" in caught.value.__notes__[0] and pmi.Campaign(PROBLEM, tmp_path).runs.empty
    )
    assert pmi.calibrate(PROBLEM, curved, **options).emulator.low_fidelity_ is None


@pytest.mark.parametrize(
    "useless", [lambda x, d: 1000 * curved(x, d), lambda x, d: 5 + np.cos(3 * x + d)]
)
def test_a_coarse_model_that_misses_the_data_does_not_place_the_first_runs(useless):
    def first_runs(**options):
        return pmi.Campaign(PROBLEM, n_initial=5, **COARSE | options).ask(5)

    alone = first_runs(low_fidelity=None, low_fidelity_budget=None)
    np.testing.assert_array_equal(first_runs(low_fidelity=useless), alone)
    assert first_runs(low_fidelity=curved)[:, :2].std() < 0.8 * alone[:, :2].std()


def test_curves():
    problem, points = bent_problem(), np.random.default_rng(0).normal(0.5, 0.1, (50, 3))
    errors = []
    for options in ({}, {"low_fidelity": lambda x, d: 0.8 * bent(x, d) + 0.1}):
        result = pmi.calibrate(problem, bent, budget=8, random_seed=0, **options, **QUICK)
        errors.append((result.emulator.predict(points) - bent(points, None)).std())
    assert errors[1] < errors[0] / 2 and np.isfinite(result.accuracy.bound)


def test_experiments_on_an_executor():
    problem, simulators, _ = setting({"a": 1.0, "b": 2.0})
    options = COARSE | QUICK | {"low_fidelity": {"a": partial(rig, 1.1), "b": partial(rig, 2.2)}}
    with ThreadPoolExecutor(2) as pool:
        result = pmi.calibrate(problem, simulators, budget=10, executor=pool, **options)
    assert [len(one.low_fidelity_.X_train_) for one in result.emulator.values()] == [8, 8]


@pytest.mark.long
def test_the_users_own_model():
    short = {"max_draws": 20, "tune": 20, "chains": 2, "cores": 1}
    options = COARSE | {"model": pmi.build_model, "sample_kwargs": short, "progressbar": False}
    result = pmi.calibrate(PROBLEM, curved, budget=5, n_initial=4, **options)
    assert result.emulator.low_fidelity_ is not None and len(result.history) == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"low_fidelity": 3}, TypeError, "low_fidelity"),
        ({"low_fidelity_budget": 20}, ValueError, "low_fidelity_budget=20 needs low_fidelity="),
        (COARSE | {"low_fidelity_budget": 2}, ValueError, "low_fidelity_budget=2"),
        (COARSE | {"low_fidelity_budget": 10**5}, ValueError, "low_fidelity_budget=100000 is more"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        pmi.Campaign(PROBLEM, **options)
