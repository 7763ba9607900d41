"""Labels, whole numbers and impossible inputs, in the emulator, the campaign and the results."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_inverse as pmi
from pymc_inverse.likelihood.study import Study
from tests.support import SHORT_CHAINS, curved, curved_problem, emulate

SHORT = {"draws": 200, "max_draws": 200, "chains": 2, "random_seed": 1, "progressbar": False}


def line_problem(**options):
    observed = np.random.default_rng(0).normal(7, 0.6, 8)
    defaults = {"observed": observed, "noise_sd": 0.4, "prior": pmi.NIWPrior.from_expert(6.5, 0.7)}
    return pmi.InverseProblem(bounds={"k": (0, 10)}, **(defaults | options))


def cut_at(edge):
    return lambda x, d: np.where(x[..., 0] < edge, np.nan, x[..., 0])


@pytest.mark.parametrize("held", [dict, pd.DataFrame, pl.DataFrame])
def test_an_emulators_labels_are_matched_to_the_problems(held):
    problem = curved_problem()
    points = pmi.maximin_lhd(problem, 12, random_seed=0)
    (a, b, d), y = points.T, curved(points[:, :2], points[:, 2:])
    X, swapped = held({"A ": a, "b": b, "d": d}), held({"y2": y[:, 1], "y1": y[:, 0]})
    emulator = pmi.Kriging().fit(X, swapped)
    np.testing.assert_allclose(Study(problem, emulator).response.moments(points)[0], y, atol=1e-3)
    more = emulator.with_runs(held({"d": [0.3], "b": [0.2], "a": [0.1]}), {"y1": 1, "y2": 2})
    assert [*more.X_train_[-1], *more.y_train_[-1]] == [0.1, 0.2, 0.3, 2, 1]
    with pytest.raises(ValueError, match="order them as"):
        Study(problem, pmi.Kriging().fit(held({"B": b, "A": a, "D": d}), y))
    with pytest.raises(ValueError, match="label them"):
        Study(problem, pmi.Kriging().fit(X, held({"y2": y[:, 1], "other": y[:, 0]})))
    with pytest.raises(ValueError, match="NaN"):
        pmi.Kriging().fit(points, np.ma.masked_equal(y, y[0, 0]))


def test_a_switch_is_only_ever_on_or_off():
    def simulator(x, d):
        assert np.isin(d, (0, 1)).all()
        return x[..., 0] + d[..., 0]

    problem = line_problem(conditions=np.arange(8) % 2)
    Study(problem, simulator)
    emulator = emulate(problem, simulator, 10, trend="quadratic")
    assert emulator.predict([[3, 1]]) == pytest.approx(4)


def test_a_campaign_stored_without_a_foreign_tables_names_opens(tmp_path):
    flow, depth = np.linspace(0, 1, 8), np.linspace(6, 8, 8)
    pmi.Campaign(line_problem(observed=depth, conditions=flow), tmp_path).tell([5, 0.5], 5)
    named = line_problem(observed=pl.Series("depth", depth), conditions=pl.Series("flow", flow))
    assert pmi.Campaign(named, tmp_path).runs[["flow", "depth"]].values.tolist() == [[0.5, 5]]


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_predictions_leave_out_impossible_inputs_and_say_so():
    problem = line_problem(conditions=np.linspace(0, 1, 8))
    with pytest.warns(UserWarning, match="not finite for .* of the fitted population"):
        result = pmi.Result(problem, cut_at(6.5), pmi.sample(problem, cut_at(6.5), **SHORT))
    assert any(not fine and "not finite" in text for fine, text in result.summary().findings)
    with pytest.warns(UserWarning, match="describes only the rest"):
        prediction = result.predict(xr.Dataset({"d": ("at", [0.5])}), n_cases=50)
    assert prediction.quantile(0)[0].min() >= 6.5
    assert prediction.exceedance(6.4)["probability"].tolist() == [1]


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_reweighting_drops_impossible_draws():
    problem = line_problem()
    result = pmi.Result(problem, cut_at(0), pmi.sample(problem, cut_at(0), **SHORT))
    kept = (result.idata.posterior["X"].min(("case", "input")) >= 6.3).sum()
    posterior = result.reweight(cut_at(6.3), n_draws=400, random_seed=0).posterior
    assert posterior["X"].min() >= 6.3 and kept < 400
    assert posterior.attrs["importance_ess"] == pytest.approx(int(kept))
    with pytest.raises(pmi.diagnostics.UnreliableWeightsError, match="not finite"):
        result.reweight(cut_at(9))
