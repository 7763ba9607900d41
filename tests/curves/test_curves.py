"""Curves and wide tables, as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inverse as pmi
from pymc_inverse.diagnostics.checks.model import verdicts
from tests.plots.drawn import assert_drawn
from tests.support import (
    GRID,
    QUICK,
    SHORT_CHAINS,
    assert_same_posterior,
    bent,
    bent_emulator,
    bent_problem,
    nuts_for,
)

OPTIONS = {"random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def result():
    return pmi.calibrate(bent_problem(), bent, budget=25, n_verification=2, **OPTIONS)


def test_the_posterior_is_that_of_the_place_as_a_condition(result):
    curves = result.problem

    def at_a_place(x, d):
        weights = np.array([np.interp(d[:, 0], GRID, unit) for unit in np.eye(GRID.size)]).T
        return (bent(x, d) * weights).sum(axis=1)

    options = {"along": None, "grid": None, "conditions": curves.along}
    expected = pmi.sample(bent_problem(**options), at_a_place, **OPTIONS)
    assert_same_posterior(pmi.sample(curves, bent, **OPTIONS), expected)
    assert_same_posterior(result.idata, expected)
    assert result.accuracy.bound < 0.2 and len(result.verification) == 2 * GRID.size


def test_predictions_plots_and_the_table_of_runs(result):
    runs, prediction = result.runs, result.predict(along=[0, 0.5], random_seed=0)
    np.testing.assert_allclose(np.stack(runs["y"]), bent(runs[["a", "b", "c"]].to_numpy(), None))
    expected = bent(result.draw_inputs(20_000, random_seed=0).to_numpy(), None)[:, [0, 10]]
    np.testing.assert_allclose(prediction.quantile(0.5)[0.5], np.median(expected, 0), atol=0.02)
    own = result.predict(case=2).quantile(0.5)[0.5]
    rows = result.problem.case_index == 2
    np.testing.assert_array_equal(own.index.get_level_values("along"), result.problem.along[rows])
    np.testing.assert_allclose(own, result.problem.observed[rows, 0], atol=0.15)
    with pytest.raises(ValueError, match=r"along=\[2\] is not within the grid"):
        result.predict(along=[2])
    assert len(pmi.plots.fit(result)[1, 0].lines) == 8
    for plot in ("design", "criterion", "leave_one_out", "posterior", "population", "progress"):
        assert_drawn(plot, result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize(
    "criterion", ["ecd", "wimse", "imse", "mmse", pmi.criteria.WIMSE(weight="product")]
)
def test_each_criterion_proposes_in_the_box(result, criterion):
    points = pmi.propose(
        result.idata,
        result.problem,
        result.emulator,
        criterion=criterion,
        n_points=2,
        random_seed=0,
    )
    assert (
        points.shape == (2, 3) and ((points >= 0) & (points <= 1)).all() and np.ptp(points, 0).any()
    )


def test_the_pointwise_log_likelihood_is_that_of_the_true_simulator(result):
    exact = pmi.Result(result.problem, bent, result.idata)
    first, second = (r.log_likelihood(random_seed=0).log_likelihood["y"] for r in (result, exact))
    np.testing.assert_allclose(
        first.mean(("chain", "draw")), second.mean(("chain", "draw")), atol=0.15
    )


def test_pm_sample_takes_our_steps(result):
    with pmi.build_model(result.problem, result.emulator):
        idata = pm.sample(500, tune=100, chains=2, cores=1, **OPTIONS)
        assert pm.sample_prior_predictive(3).prior_predictive["y"].shape == (1, 3, 40, 1)
    assert "site_acceptance" in idata.sample_stats
    assert_same_posterior(idata, result.idata)


@pytest.mark.any_stack
@pytest.mark.long
def test_joint_error_of_a_poor_emulator_against_the_dense_logp():
    problem = bent_problem(n_cases=8, shared=["c"])
    emulator = bent_emulator(problem, 11)
    idata = pmi.sample(problem, emulator, emulator_error="joint", **OPTIONS)
    assert idata.sample_stats.attrs["joint_rank"] > 0
    with pmi.build_model(problem, emulator) as model:
        nuts = pm.sample(300, tune=60, chains=2, cores=1, step=nuts_for(model, idata), **OPTIONS)
    assert_same_posterior(idata, nuts, ("m", "sd", "shared"))


@pytest.mark.any_stack
@pytest.mark.long
def test_correlated_noise_is_found_and_cured():
    rng, along = np.random.default_rng(0), np.linspace(0, 1, 60)
    alike = np.exp(-np.abs(along - along[:, None]) / 0.1)
    y = bent(rng.normal(0.5, 0.1, (10, 3)), None, along) + rng.multivariate_normal(
        0 * along, 0.05**2 * alike, 10
    )
    options = {
        "groups": np.arange(10).repeat(60),
        "along": np.tile(along, 10),
        "bounds": dict.fromkeys("abc", (0, 1)),
    }
    options |= {
        "prior": pmi.NIWPrior.from_expert([0.5] * 3, [0.1] * 3),
        "noise_sd": pmi.NoisePrior(0.05),
    }
    simulator = lambda x, d: bent(x, d, along)  # noqa: E731
    with pytest.warns(UserWarning, match=r"correlation of 0\.\d.*noise_length=pmi.NoisePrior"):
        plain = pmi.calibrate(
            pmi.InverseProblem(y.ravel(), **options), simulator, budget=20, **OPTIONS
        )
    relative = pmi.InverseProblem(y.ravel(), relative_noise=0.001, **options)
    text = verdicts(pmi.Result(relative, plain.emulator, plain.idata))["correlation"].text
    assert "would replace relative_noise" in text
    problem = pmi.InverseProblem(y.ravel(), noise_length=pmi.NoisePrior(0.05, 1), **options)
    cured = pmi.Result(problem, plain.emulator, pmi.sample(problem, plain.emulator, **OPTIONS))
    table = cured.summary().table
    assert cured.convergence.converged and verdicts(cured)["correlation"].fine
    assert abs(table.loc["noise_length", "mean"] - 0.1) < 3 * table.loc["noise_length", "sd"]
    assert cured.case_inputs()["sd"].mean() > 1.5 * plain.case_inputs()["sd"].mean()


@pytest.mark.any_stack
def test_a_wide_table_is_compressed_unasked():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    simulator = lambda x, d: bent(x, d, grid)  # noqa: E731
    y = rng.normal(simulator(rng.normal(0.5, 0.1, (8, 3)), None), 0.1)
    y[rng.random(y.shape) < 0.2] = np.nan
    prior = pmi.NIWPrior.from_expert([0.5] * 3, [0.1] * 3)
    problem = pmi.InverseProblem(y, noise_sd=0.1, bounds=dict.fromkeys("abc", (0, 1)), prior=prior)
    result = pmi.calibrate(problem, simulator, budget=25, **OPTIONS)
    assert result.draws.sites.observed.shape[1] < 7 and result.runs.shape[1] == 3 + 40 + 5
    assert_same_posterior(result.idata, pmi.sample(problem, simulator, **OPTIONS))
    assert result.predict(n_cases=5).draws.shape == (200, 5, 1, 40)
    assert all(fine for fine, text in result.summary().findings if "prior" not in text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": GRID[:11]}, r"grid runs from 0 to 0.5, but along has 0.\d+ in row \d"),
        ({"grid": GRID[::-1]}, "it must rise"),
        ({"grid": 5}, "list the places"),
        ({"along": None}, "grid needs along="),
        ({"along": np.ones((40, 2))}, "along has 2 columns"),
        ({"along": np.zeros(40), "noise_length": 1}, "distinct places"),
        ({"along": None, "grid": None, "noise_length": 1}, "noise_length=1 needs along"),
        ({"noise_length": 1, "noise_df": 4}, "noise_length cannot be combined with noise_df"),
    ],
)
def test_bad_statements(options, message):
    with pytest.raises(ValueError, match=message):
        bent_problem(**options)


def test_a_curve_of_the_wrong_length():
    problem, short = bent_problem(), lambda x, d: bent(x, d)[..., :-1]
    with pytest.raises(pmi.CampaignError, match=r"shape \(20,\), not \(21,\)"):
        pmi.calibrate(problem, short, budget=20, **QUICK)
    with pytest.raises(ValueError, match=r"shape \(\d+, 20\), not \(\d+, 21\)"):
        pmi.sample(problem, short)
    with pytest.raises(ValueError, match=r"Row 1 of outputs has the shape \(20,\)"):
        pmi.Campaign(problem).tell(np.full((2, 3), [[0.1], [0.2]]), [GRID, GRID[1:]])


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_curves_are_stored_told_corrected_and_screened(tmp_path):
    campaign = pmi.Campaign(bent_problem(), tmp_path, random_seed=0)
    points = campaign.ask(7)
    curves = list(bent(points, None))
    curves[1], curves[2] = np.nan, np.where(GRID > 0.5, -9999, curves[2])
    campaign.tell(points[0], pd.Series(curves[0], GRID))
    campaign.tell(points, curves)
    assert campaign.runs["status"].tolist() == ["done", "failed", "failed", *["done"] * 4]
    campaign.correct(2, bent(points[2], None))
    assert campaign.revisions["y"].iloc[0][-1] == -9999
    other = pmi.Campaign(bent_problem())
    other.tell(pmi.Campaign(bent_problem(), tmp_path).runs)
    assert len(other.result(**QUICK).emulator.X_train_) == 6
    with pytest.raises(pmi.CampaignError, match=r"grid of 21 places.*Pass the first as grid="):
        pmi.Campaign(bent_problem(grid=None), tmp_path)
    with pytest.raises(pmi.CampaignError, match="made with along="):
        pmi.Campaign(bent_problem(grid=None, along=None), tmp_path)
