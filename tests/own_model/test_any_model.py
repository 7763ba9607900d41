"""Any valid model works in a campaign, or is refused before the first run."""

import datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.trace.draws import moving_entries
from tests.own_model.models import OPTIONS, N, inputs, measure, plain, problem_with, simulator
from tests.support import SHORT_CHAINS

pytestmark = [pytest.mark.usefixtures("brief"), pytest.mark.filterwarnings(SHORT_CHAINS)]


def calibrated(model, problem=None, **options):
    """With one steered run."""
    options |= {"budget": 7, "n_initial": 6, "model": model, "random_seed": 0}
    result = pmi.calibrate(problem or problem_with(), simulator, **options, **OPTIONS)
    assert result.runs["origin"].iloc[-1] == "adaptive"
    assert np.isfinite([result.convergence.r_hat, result.accuracy.bound]).all()
    return result


@pytest.mark.long
def test_a_model_with_a_name_and_sub_models():
    def model(problem, emulator):
        with pm.Model("rig") as whole:
            m = pm.Normal("m", 0.5, 0.1, shape=1)
            C = pm.Deterministic("C", pt.diag(pm.LogNormal("spread", -2, 0.2, shape=1) ** 2))
            X = pm.Normal("X", m, pt.sqrt(C[0]), shape=(N, 1))
            with pm.Model("gauge"):
                shared = pm.Beta("shared", 5, 5)
                noise_sd = pm.LogNormal("noise_sd", np.log(0.3), 0.01)
                measure(X, problem, emulator, "level", shared=shared, noise_sd=noise_sd)
        return whole

    result = calibrated(model, problem_with(shared=["b"]))
    posterior, table = result.idata.posterior, result.summary().table
    assert table.loc["m[a]", "mean"] == pytest.approx(posterior["rig::m"].mean())
    assert table.loc["shared[b]", "mean"] == pytest.approx(posterior["rig::gauge::shared"].mean())
    assert "rig::m[0]" not in table.index
    np.testing.assert_allclose(result.draws.noise_sd, 0.3, rtol=0.1)
    assert list(result.idata.posterior_predictive.data_vars) == ["rig::gauge::level"]


def test_labels_of_any_kind_reach_the_replicates_and_the_file(tmp_path):
    days = [datetime.date(2024, 2, 27) + datetime.timedelta(k) for k in range(N)]

    def model(problem, emulator):
        # "case" and "input" are the package's dims too.
        with pm.Model(coords={"case": days, "input": ["p", "q"], "kind": ["speed"]}) as own:
            measure(inputs(dims=("case", "input")), problem, emulator, "v", dims=("case", "kind"))
        return own

    idata = calibrated(model, directory=tmp_path).idata
    misfit = idata.posterior_predictive["v"] - idata.observed_data["v"]
    assert dict(misfit.sizes) == {"chain": 2, "draw": 10, "case": N, "kind": 1}
    with xr.open_datatree(tmp_path / "trace.nc", engine="h5netcdf") as stored:
        np.testing.assert_array_equal(stored["posterior/z"], idata.posterior["z"])
        assert list(pd.DatetimeIndex(stored["posterior/case"].to_numpy()).date) == days


def test_constant_entries_and_noise_held_as_data():
    def model(problem, emulator):
        with pm.Model() as own:
            m = pm.Deterministic("m", pt.stack([pm.Normal("centre", 0.5, 0.1), 0.5]))
            pm.Deterministic("C", pt.as_tensor(np.diag([0.01, 0])))
            X = pt.stack([pm.Normal("a", m[0], 0.1, shape=N), np.full(N, 0.5)], axis=1)
            measure(X, problem, emulator, noise_sd=pm.Data("noise_sd", 0.2))
        return own

    result = calibrated(model)
    assert (result.draw_inputs(20, random_seed=0)["b"] == 0.5).all()
    assert (result.draws.noise_sd == 0.2).all() and "centre" in result.summary().table.index


def test_a_model_with_nothing_but_the_cases_own_variables():
    def model(problem, emulator):
        with pm.Model() as own:
            kind = pm.Bernoulli("kind", 0.5, shape=(N, 1))
            measure(pm.Normal("z", 0.4 + 0.2 * kind, 0.1, shape=(N, 2)), problem, emulator)
        return own

    assert "z[5, 1]" in calibrated(model).summary().table.index


def test_only_chains_that_moved_are_excused_their_constant_entries():
    moved = np.random.default_rng(0).normal(size=(2, 20))
    one = moved**2 / np.sqrt(moved**4 * 3) * np.sqrt(3)
    assert np.ptp(one) > 0
    kept = moving_entries({"corr": np.stack([one, moved, 0 * moved], axis=-1)})
    np.testing.assert_array_equal(kept["corr"][..., 0], moved)
    assert kept["corr"].shape == (2, 20, 1)
    stuck = moving_entries({"centre": np.ones((2, 20)), "kind": (moved > 0).astype(int)})
    assert stuck["centre"].size == 40


def test_a_model_that_needs_stable_arithmetic_is_not_refused():
    def model(problem, emulator):
        with plain(problem, emulator) as own:
            pm.Potential("rule", -pt.log(1 + pt.exp(2000 * own["centre"])))
        return own

    with pytensor.config.change_flags(mode=Mode("py", "fast_run")):
        assert len(pmi.Campaign(problem_with(), model=model).ask(2)) == 2


def test_initial_values_are_hidden_from_the_log_likelihood_alone():
    problem = problem_with()
    with pm.Model() as model:
        X = inputs(initval=np.full((N, 2), 0.4))
        with pm.Model("inner"):
            measure(X, problem, lambda x, d: x.sum(axis=-1))
            pm.Normal("later", initval=0.7)
    idata = pm.sample(5, tune=0, chains=1, step=pm.Metropolis(model=model), model=model)
    found = pm.compute_log_likelihood(idata, model=model, progressbar=False).log_likelihood
    mean = idata.posterior["z"].to_numpy().sum(axis=-1, keepdims=True)
    np.testing.assert_allclose(found["inner::y"], stats.norm.logpdf(problem.observed, mean, 0.1))
    start = model.initial_point()
    assert start["inner::later"] == 0.7 and (start["z"] == 0.4).all()
    with pytest.raises(NotImplementedError, match="initial_values"):  # as for any model
        pm.do(model, {"centre": 0.5})


def impossible_start(problem, emulator):
    with plain(problem, emulator) as model:
        pm.Potential("rule", pt.switch(model["centre"] > 0.6, 0, -np.inf))
    return model


def cusp_at_the_start(problem, emulator):
    with plain(problem, emulator) as model:
        pm.Potential("rule", -pt.sqrt((pm.Normal("offset", shape=2) ** 2).sum()))
    return model


def too_few_labels(problem, emulator):
    with pm.Model(coords={"day": range(N - 1), "input": ["a", "b"]}) as model:
        measure(inputs(dims=("day", "input")), problem, emulator)
    return model


def named_as_a_dim(name):
    def build(problem, emulator):
        with plain(problem, emulator) as model:
            pm.Normal(name)
        return model

    return build


def dim_named_X(problem, emulator):
    model = plain(problem, emulator)
    model.add_coord("X", ["a", "b"])
    return model


def nothing_to_infer(problem, emulator):
    with pm.Model() as model:
        measure(np.full((N, 2), 0.5), problem, emulator)
    return model


def another_emulator(problem, emulator):
    points = pmi.maximin_lhd(problem, 12, random_seed=0)
    return plain(problem, pmi.Kriging().fit(points, simulator(points.T, None)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (impossible_start, r"log-density of \['rule'\].*initval="),
        (cusp_at_the_start, r"gradient in \['offset'\].*initval="),
        (too_few_labels, "day"),
        (named_as_a_dim("draw"), "draw"),
        (named_as_a_dim("z_dim_0"), "z_dim_0"),
        (dim_named_X, "a dim 'X'"),
        (nothing_to_infer, "no free variable"),
        (another_emulator, "an emulator of its own"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(model, message):
    with pytest.raises(ValueError, match=message):
        pmi.Campaign(problem_with(), model=model)
