import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import ARVIZ_1, pareto_smooth
from pymc_inverse.diagnostics import UnreliableWeightsError
from tests.support import curved, curved_problem, emulate

OPTIONS = {"random_seed": 0, "progressbar": False}


def line(x, d):
    return x[..., 0] * d[..., 0]


def line_problem(mean=2.0, **options):
    rng = np.random.default_rng(0)
    d = rng.uniform(1, 2, 20)
    y = rng.normal(2, 0.3, 20) * d + rng.normal(0, 0.1, 20)
    defaults = {
        "bounds": {"k": (-3, 7)},
        "prior": pmi.NIWPrior.from_expert(mean, 0.3),
        "noise_sd": 0.1,
    }
    return pmi.InverseProblem(
        y, conditions=d, condition_bounds={"d": (1, 3)}, **(defaults | options)
    )


@pytest.fixture(scope="module")
def result():
    return pmi.calibrate(line_problem(), line, budget=16, **OPTIONS)


def theta(result):
    return (result.idata.posterior[name].to_numpy().ravel() for name in ("m", "sd"))


def test_predictions_against_the_closed_form(result):
    # The closed form has no emulator's error, which is not negligible this far from the data.
    result = pmi.Result(result.problem, line, result.idata)
    (m, sd), prediction = theta(result), result.predict([1.5, 3], random_seed=0)
    chances = stats.norm.sf(7, 3 * m, 3 * sd)
    row = prediction.exceedance(7).loc[3, "y"]
    assert row["probability"] == pytest.approx(chances.mean(), abs=4 * chances.std() / np.sqrt(200))
    np.testing.assert_allclose(row[["low", "high"]], np.quantile(chances, [0.05, 0.95]), atol=0.06)
    level = stats.norm.cdf(prediction.quantile(0.9).loc[(1.5, "y"), 0.9], 1.5 * m, 1.5 * sd)
    assert level.mean() == pytest.approx(0.9, abs=4 * level.std() / np.sqrt(200))
    inputs = result.draw_inputs(2000, random_seed=0)["k"]
    assert (
        stats.kstest(inputs, lambda x: stats.norm.cdf(x[:, None], m, sd).mean(axis=1)).pvalue > 1e-3
    )
    with pytest.raises(ValueError, match=r"d = 4.0, outside.*condition_bounds"):
        result.predict([4])


def test_constant_conditions_and_a_threshold_on_one_output():
    y, d = np.ones((4, 2)), {"u": [0, 1, 1, 2], "v": [0, 1, 2, 3]}
    problem = pmi.InverseProblem(
        y, conditions=d, noise_sd=1, bounds={"k": (-3, 7)}, prior=line_problem().prior
    )

    def simulator(x, d):
        return x + d

    result = pmi.Result(problem, simulator, pmi.sample(problem, simulator, **OPTIONS))
    with pytest.warns(UserWarning, match="below the lower bound of 'k'"):
        table = result.predict({"v": 3, "u": [0, 1]}).exceedance({"y2": -9})
    expected = {(0, 3, "y2"): 1, (1, 3, "y2"): 1}
    assert table["probability"].to_dict() == pytest.approx(expected, abs=0.01)


def test_log_likelihood_against_the_closed_form(result):
    (m, sd), trace, problem = theta(result), result.log_likelihood(random_seed=0), result.problem
    d, y = problem.conditions[:, 0], problem.observed[:, 0]
    expected = stats.norm.logpdf(y, m[:, None] * d, np.hypot(sd[:, None] * d, 0.1))
    np.testing.assert_allclose(
        trace.log_likelihood["y"].values.reshape(-1, 20), expected, atol=0.15
    )
    loo = az.loo(trace)
    assert 0.5 < (loo.p if ARVIZ_1 else loo.p_loo) < 3


def test_arviz_works_on_the_result(result):
    assert list(az.summary(result.idata, var_names=["m", "sd"]).index) == ["m[k]", "sd[k]"]
    assert az.rhat(result.idata)["m"].max() < 1.01
    az.plot_trace(result.idata, var_names=["m"])
    (az.plot_ppc_dist if ARVIZ_1 else az.plot_ppc)(result.idata)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")
    replicates = result.idata.posterior_predictive["y"].values / result.problem.conditions
    assert replicates.mean() == pytest.approx(next(theta(result)).mean(), abs=0.02)


def test_summary_in_plain_words(result):
    assert all(fine for fine, _ in result.summary().findings)
    assert "chains converged" in repr(result) and "is good enough" in result._repr_html_()
    prior = pmi.NIWPrior.from_expert([-0.5, 0], [0.3, 1])
    problem = line_problem(bounds={"k": (-3, 7), "<idle>": (-9, 9)}, prior=prior)
    other = pmi.Result(problem, line, pmi.sample(problem, line, **OPTIONS))
    text = " ".join(text for fine, text in other.summary().findings if not fine)
    assert (
        "hardly informed m[<idle>], sd[<idle>]" in text
        and "conflict with the prior of m[k]" in text
    )
    assert "<idle>" not in other._repr_html_()


def test_pareto_smoothing_keeps_the_sign_of_the_weights():
    log_weights = 0.3 * np.random.default_rng(0).standard_normal(1000)
    smoothed, k = pareto_smooth(log_weights)
    assert np.corrcoef(smoothed, log_weights)[0, 1] > 0.99 and k < 0.5


def test_reweighting_removes_a_small_bias_and_refuses_a_large_one():
    problem = line_problem(noise_sd=0.5)

    def biased(shift):
        emulator = emulate(problem, lambda x, d: line(x, d) + shift, 25)
        return pmi.Result(problem, emulator, pmi.sample(problem, emulator, draws=1000, **OPTIONS))

    exact, result = pmi.sample(problem, line, draws=1000, **OPTIONS).posterior["m"], biased(0.1)
    mended = result.reweight(line, n_draws=4000, random_seed=0).posterior
    error = 4 * float(exact.std()) * np.sqrt(2 / mended.attrs["importance_ess"] + 1 / 2000)
    assert (
        abs(mended["m"].mean() - exact.mean())
        < error
        < abs(result.idata.posterior["m"].mean() - exact.mean())
    )
    with pytest.raises(UnreliableWeightsError, match="k-hat"):
        biased(1.5).reweight(line)


def test_estimated_accuracy_falls_with_the_runs():
    problem, distances = curved_problem(), []
    for n_runs in (8, 40):
        emulator = emulate(problem, curved, n_runs)
        idata = pmi.sample(problem, emulator, emulator_error="marginal", **OPTIONS)
        distances.append(pmi.Result(problem, emulator, idata).accuracy.distance)
    assert distances[0] > 0.1 > 0.02 > distances[1]
