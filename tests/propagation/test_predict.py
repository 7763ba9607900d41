"""`predict` far into a tail, against closed forms."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pymc_inverse as pmi
from pymc_inverse.prediction import Prediction
from pymc_inverse.propagation.error import ErrorBasis, growth_of
from pymc_inverse.propagation.laws import Law
from pymc_inverse.propagation.outputs import with_error
from tests.propagation.stated import (
    N_CASES,
    N_DRAWS,
    moments_of_total,
    population,
    problem_with,
    stated_result,
    total,
)
from tests.support import curved, curved_problem, learned

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# A population's chance has a Monte Carlo error of about 15%. That leaves about 2% in their mean,
# and moves the ends of their interval by less than itself.
MEAN, ENDS = 0.08, 0.2


def predicted(draws, simulator=total, **options):
    problem = problem_with(draws["m"].shape[1], **options)
    return stated_result(problem, simulator, **draws).predict(random_seed=0)


def assert_chances(row, chances):
    assert row["probability"] == pytest.approx(chances.mean(), rel=MEAN)
    np.testing.assert_allclose(row[["low", "high"]], np.quantile(chances, [0.05, 0.95]), rtol=ENDS)


@pytest.mark.parametrize(("q", "sds"), [(1, 2.0), (2, 4.0), (10, 5.6)])
def test_either_tail_down_to_one_in_a_hundred_million(q, sds):
    draws = population(q, spread=0.05)
    prediction, (mean, sd) = predicted(draws), moments_of_total(draws)
    threshold = sds * sd.mean()
    assert_chances(prediction.exceedance(threshold).iloc[0], stats.norm.sf(threshold, mean, sd))
    lower = prediction.exceedance(-threshold, below=True).iloc[0]
    assert_chances(lower, stats.norm.cdf(-threshold, mean, sd))
    rest = prediction.exceedance(-threshold).iloc[0]
    np.testing.assert_allclose(1 - rest, lower[["probability", "high", "low"]], rtol=1e-6)


def test_four_separate_regions_are_all_found():
    draws = population(2, spread=0.02) | {"C": np.tile(np.eye(2), (N_DRAWS, 1, 1))}
    prediction = predicted(draws, lambda x, d: np.abs(x).max(axis=-1))
    each = stats.norm.sf(5.5, draws["m"]) + stats.norm.cdf(-5.5, draws["m"])
    found = prediction.exceedance(5.5)["probability"].item()
    assert found == pytest.approx(each.sum(axis=1).mean(), rel=MEAN)


@pytest.mark.parametrize("level", [1e-6, 0.3, 0.999])
def test_a_quantile_and_its_interval(level):
    draws = population(2)
    prediction, (mean, sd) = predicted(draws), moments_of_total(draws)
    row, each = prediction.quantile_interval(level).iloc[0], stats.norm.ppf(level, mean, sd)
    pooled = optimize.brentq(lambda y: stats.norm.cdf(y, mean, sd).mean() - level, -20, 20)
    # A common level uses half of the draws, whose 5% point has an error of 0.15 sds.
    expected = [pooled, *np.quantile(each, [0.05, 0.95])]
    np.testing.assert_allclose(row, expected, atol=0.45 * each.std())
    assert prediction.quantile(level).iloc[0, 0] == row["quantile"]


def test_mass_outside_the_bounds_is_unknown_and_named():
    def within_bounds(x, d):
        assert np.abs(x).max() <= 3.3
        return x[..., 0]

    draws = population(1)
    prediction, (mean, sd) = predicted(draws, within_bounds, width=3.3), moments_of_total(draws)
    with pytest.warns(UserWarning, match=r"above the upper bound of 'x0' \(3.3\)"):
        row = prediction.exceedance(3.4).iloc[0]
    outside = stats.norm.sf(3.3, mean, sd) + stats.norm.cdf(-3.3, mean, sd)
    assert row["probability"] == pytest.approx(stats.norm.sf(3.4, mean, sd).mean(), rel=MEAN)
    assert row["low"] == 0
    assert row["high"] == pytest.approx(np.quantile(outside, 0.95), rel=ENDS)
    with pytest.warns(UserWarning, match="unknown"):
        assert prediction.quantile_interval(0.9999)["high"].item() == np.inf
    assert any("bound of 'x0'" in text for _, text in prediction.summary(above=3.4).findings)


def test_a_truncated_population_ends_at_its_bounds_but_never_gives_a_zero_interval():
    draws = population(1)
    prediction, (mean, sd) = predicted(draws, width=1.5, truncated=True), moments_of_total(draws)
    cut = stats.truncnorm((-1.5 - mean) / sd, (1.5 - mean) / sd, mean, sd)
    assert_chances(prediction.exceedance(1.499).iloc[0], cut.sf(1.499))
    assert np.abs(prediction.draws).max() < 1.5
    beyond = prediction.exceedance(2).iloc[0]
    assert beyond["probability"] == 0 < beyond["high"] < 1e-9


def test_truncation_with_correlated_inputs_against_rejection():
    draws = population(2, spread=0)
    x = np.random.default_rng(0).multivariate_normal([0, 0], draws["C"][0], 10**6)
    expected = (x[np.abs(x).max(axis=1) < 1].sum(axis=1) > 1.6).mean()
    found = predicted(draws, width=1, truncated=True).exceedance(1.6)["probability"].item()
    assert found == pytest.approx(expected, rel=0.04)  # four errors of 12,000 counts


def test_shared_inputs_and_covariates_reach_the_tail():
    size = np.arange(N_CASES) % 2
    problem = problem_with(2, shared=["x1"], covariates={"x0": {"size": size}})
    draws, rng = population(1), np.random.default_rng(1)
    shared, effect = rng.normal(1, 0.2, (2, N_DRAWS, 1))
    result = stated_result(problem, total, shared=shared, effect=effect, **draws)
    mean, sd = moments_of_total(draws)
    small, large = (
        stats.norm.sf(6, mean + shared[:, 0] + side * effect[:, 0], sd) for side in (-0.5, 0.5)
    )
    stated = result.predict(covariates={"size": 1}, random_seed=0)
    assert_chances(stated.exceedance(6).iloc[0], large)
    assert_chances(result.predict(random_seed=0).exceedance(6).iloc[0], (small + large) / 2)


@pytest.fixture(scope="module")
def ignorant():
    """An emulator of few runs, under a narrow population that is known exactly."""
    problem, runs = problem_with(1, width=1), np.array([[-1], [-0.7], [0.7], [1]])
    emulator = pmi.Kriging(length_scale=0.5).fit(runs, runs[:, 0])
    draws = population(1, spread=0)
    return stated_result(problem, emulator, **draws | {"C": draws["C"] * 0.01**2})


def test_the_emulators_error_is_in_the_interval_and_not_in_the_scatter(ignorant):
    row = ignorant.predict(random_seed=0).quantile_interval(0.001).iloc[0]
    at = [[0.01 * stats.norm.ppf(0.001)]]
    (mean,), (sd,) = ignorant.emulator.predict(at, return_std=True)
    assert sd > 10 * abs(mean)
    assert row["quantile"] == pytest.approx(mean, rel=0.02)
    expected = stats.norm.ppf([0.05, 0.95], mean, sd)
    np.testing.assert_allclose(row[["low", "high"]], expected, atol=0.4 * sd)


def test_the_summary_says_what_would_narrow_the_interval(ignorant):
    summary = ignorant.predict(random_seed=0).summary(quantile=0.001)
    assert summary.table["removable by runs"].item() > 0.95
    assert not summary.findings[0][0] and "pmi.propagate" in summary.findings[0][1]

    summary = predicted(population(1)).summary(above=5)
    assert summary.table.loc["P(y > 5)", "removable by runs"] == pytest.approx(0, abs=1e-9)
    fine, text = summary.findings[-1]
    assert not fine and "assumption" in text
    # The widest populations make most of the tail, and 5 is fewer of their sds.
    assert 4.5 < float(re.search(r"lies (\S+) sds", text)[1]) < 5.2
    assert "P(y &gt; 5)" in summary._repr_html_() and "0%" in repr(summary)


@pytest.mark.parametrize("output", [0, 1])
def test_drawn_errors_have_the_emulators_correlation(output):
    emulator, rng = learned(curved_problem(), curved, 10), np.random.default_rng(0)
    points = rng.random((20, 3))
    basis = ErrorBasis.among(emulator, output, points, rng)
    cov = emulator.predict(points, return_cov=True)[1][..., output]
    sd = np.sqrt(np.diag(cov))
    np.testing.assert_allclose(basis(points) @ basis(points).T, cov / np.outer(sd, sd), atol=1e-3)
    np.testing.assert_allclose(np.linalg.norm(basis(rng.random((50, 3))), axis=1), 1)


def test_an_output_learned_on_a_log_scale_has_a_lognormal_error():
    x = np.linspace(0, 1, 8)[:, None]
    emulator = pmi.Kriging.learned().fit(x, np.exp(9 * x[:, 0] + np.sin(4 * x[:, 0])))
    mean = emulator.predict([[0.5]])
    moved = with_error(mean, -3 * mean, growth_of(emulator, mean, 0))
    assert moved == pytest.approx(mean * np.exp(-3), rel=0.05)


def test_a_tail_beyond_the_draws_is_bounded_and_warned_of():
    draws = population(1)
    case = stated_result(problem_with(1), total, **draws).predict(case=0, random_seed=0)
    bare = Prediction(case.draws, case.conditions)
    for prediction in (case, bare):
        median = prediction.quantile(0.5).iloc[0, 0]
        assert median == pytest.approx(np.median(draws["X"][:, 0]))
        with pytest.warns(UserWarning, match="too rare for the draws"):
            row = prediction.exceedance(median + 5).iloc[0]
        assert row.tolist() == pytest.approx([0, 0, -np.log(0.05) / N_DRAWS])


def test_an_interval_holds_its_answer_even_with_no_scatter():
    shared = population(1)["m"]
    result = stated_result(problem_with(1, shared=["x0"]), total, shared=shared)
    row = result.predict(random_seed=0).exceedance(0.2).iloc[0]
    assert row["high"] >= row["probability"] == pytest.approx((shared > 0.2).mean())


def test_shapley_effects_of_correlated_inputs():
    C = np.array([[1, 0, 0], [0, 1, 1.8], [0, 1.8, 4]])
    draws = population(3, spread=0) | {"C": np.tile(C, (N_DRAWS, 1, 1))}
    effects = predicted(draws).sensitivity()["effect"].to_dict()
    assert effects == pytest.approx({"x0": 0.1042, "x1": 0.4182, "x2": 0.4776}, abs=0.01)


def test_the_plot_shows_the_curve_and_a_pickle_still_reaches_the_tail():
    draws = population(1)
    prediction = pickle.loads(pickle.dumps(predicted(draws, lambda x, d: x[..., 0])))
    (ax,) = pmi.plots.tail(prediction, below=True, down_to=1e-6)
    x, chances = ax.lines[0].get_data()
    mean, sd = (
        each[np.linspace(0, N_DRAWS - 1, 200).astype(int)] for each in moments_of_total(draws)
    )
    np.testing.assert_allclose(
        chances, stats.norm.cdf(x[:, None], mean, sd).mean(axis=1), rtol=MEAN
    )
    assert ax.get_yscale() == "log" and chances.min() < 1.1e-6
    with pytest.raises(TypeError, match="prediction is a dict"):
        pmi.plots.tail({})
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.quantile_interval(1), "level=1 is not valid"),
        (lambda p: p.quantile_interval([0.1, 0.9]), "pass one number"),
        (lambda p: p.exceedance(1, below=2.0), "below=2.0 is not valid"),
        (lambda p: p.exceedance(np.nan), "threshold"),
        (lambda p: p.summary(above=1, quantile=0.5), "above and quantile"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(predicted(population(1)))


LAWS = [stats.gumbel_r(1013, 558), stats.lognorm(1), stats.uniform(2, 3), stats.t(4)]


@given(st.sampled_from(LAWS), st.floats(-6, 6))
def test_a_law_gives_the_quantile_of_its_score(distribution, score):
    value = Law(distribution, "x", "result")(np.array([score]))
    chance = distribution.sf(value) if score > 0 else distribution.cdf(value)
    assert chance == pytest.approx(stats.norm.sf(abs(score)), rel=1e-3)
