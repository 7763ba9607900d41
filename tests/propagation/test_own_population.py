"""New cases from the user's own model."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import groups_of, make_trace
from pymc_inverse.model.new_cases import with_new_cases
from tests.propagation.stated import N_CASES, problem_with, total

CENTRE = np.linspace(-0.2, 0.2, 20).reshape(2, 10)


def result_of(law, **further):
    """The posterior of the centre is stated, and that of X has no tail at all."""
    problem = problem_with(1)
    with pm.Model() as model:
        X = pm.Deterministic("X", pm.Normal("centre") + law("z", shape=(N_CASES, 1)))
    cases = ("chain", "draw", "case", "input"), np.resize([-1.0, 1], (2, 10, N_CASES, 1))
    posterior = xr.Dataset({"centre": (("chain", "draw"), CENTRE), "X": cases, **further})
    idata = make_trace({"posterior": posterior})
    idata = with_new_cases(idata, model, X, problem, np.random.default_rng(0))
    return pmi.Result(problem, total, idata)


def heavy(name, shape):
    return pm.StudentT(name, nu=3, shape=shape)


NAMED = {
    "m": (("chain", "draw", "input"), CENTRE[..., None]),
    "C": (("chain", "draw", "input", "input_bis"), np.ones((2, 10, 1, 1))),
}


@pytest.mark.parametrize("further", [{}, NAMED], ids=["unnamed", "named m and C"])
def test_new_cases_have_the_models_tails(further):
    result, expected = result_of(heavy, **further), stats.t(3).sf(3 - CENTRE).mean()
    error = np.sqrt(expected / 20_000)
    found = result.predict(random_seed=0).exceedance(3)["probability"].item()
    assert found == pytest.approx(expected, abs=4 * error)
    drawn = result.draw_inputs(20_000, random_seed=0)["x0"]
    assert (drawn > 3).mean() == pytest.approx(expected, abs=6 * error)


def test_a_normal_population_stays_one_and_so_reaches_further():
    result = result_of(pm.Normal, **NAMED)
    assert "new_cases" not in groups_of(result.idata)
    found = result.predict(random_seed=0).exceedance(5)["probability"].item()
    assert found == pytest.approx(stats.norm.sf(5 - CENTRE).mean(), rel=0.1)


def test_without_a_way_to_draw_the_fitted_cases_stand_in_with_a_warning():
    with pytest.warns(UserWarning, match="only the fitted ones again"):
        prediction = result_of(pm.Flat).predict(random_seed=0)
    assert set(np.unique(prediction.draws)) == {-1, 1}
