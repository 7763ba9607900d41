"""Runs aimed at a question."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_inverse as pmi
from tests.propagation.stated import (
    N_CASES,
    N_DRAWS,
    moments_of_total,
    population,
    problem_with,
    stated_result,
    total,
)

QUIET = {"random_seed": 0, "progressbar": False}
TWO = {"a": stats.norm(), "b": stats.norm()}


def never(x, d):
    pytest.fail("The simulator was run.")


def with_runs(problem, simulator, n_runs, **draws):
    """A stated posterior, beside a campaign's runs."""
    campaign, q = pmi.Campaign(problem), len(problem.input_names)
    points = pmi.maximin_lhd(problem, n_runs, random_seed=0)
    for point in points:
        outputs = simulator(point[:q], point[q:])
        campaign.tell([point], [outputs])
    emulator = pmi.Kriging().fit(points, np.stack(campaign.runs[problem.output_names[0]]))
    result = stated_result(problem, emulator, **draws)
    result.runs = campaign.runs
    return result


def test_a_population_and_random_conditions_beyond_the_calibrations_bounds():
    draws = population(2, spread=0.05)
    result = stated_result(problem_with(2, width=2), total, **draws)
    answer = pmi.propagate(
        result,
        lambda x, d: np.exp((x.sum() + d[0]) / 4) - d[1],
        conditions={"load": stats.norm(1, 2), "height": np.exp(3)},
        above=0.0,
        budget=30,
        tolerance=0.1,
        **QUIET,
    )
    mean, sd = moments_of_total(draws)
    chances = stats.norm.sf(12, mean + 1, np.hypot(sd, 2))
    expected = [chances.mean(), *np.quantile(chances, [0.05, 0.95])]
    np.testing.assert_allclose(answer.exceedance(0).iloc[0], expected, rtol=0.15)
    assert len(answer.runs) < 30 and answer.runs["x0"].max() > 2
    assert (answer.runs["height"] == np.exp(3)).all()
    assert answer.history["error"].iloc[-3:].max() <= 0.1
    assert "met tolerance=0.1" in repr(answer.summary())
    assert answer.sensitivity().index.tolist() == ["x0", "x1", "load"]
    (ax,) = pmi.plots.tail(answer)
    assert ax.lines[-1].get_xdata() == 0
    plt.close("all")


@pytest.mark.long
@pytest.mark.any_stack
def test_a_quantile_of_known_inputs():
    inputs = {"a": stats.lognorm(0.8), "fixed": 2, "b": stats.lognorm(0.6)}
    answer = pmi.propagate(inputs, lambda x, d: x.prod(), quantile=1e-5, budget=14, **QUIET)
    row, exact = answer.quantile_interval(1e-5).iloc[0], 2 * stats.lognorm(1).ppf(1e-5)
    assert row["quantile"] == pytest.approx(exact, rel=0.02)
    assert row["high"] - row["low"] < 0.1 * exact


@pytest.mark.long
@pytest.mark.any_stack
def test_four_regions_at_one_in_a_hundred_million():
    def margin(x, d):
        along, across = (x[0] + x[1]) / np.sqrt(2), x[0] - x[1]
        return min(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))

    answer = pmi.propagate(TWO, margin, below=-4.0, budget=80, tolerance=0.05, **QUIET)
    found = answer.exceedance(-4, below=True)["probability"].item()
    assert found == pytest.approx(5.60e-9, rel=0.1) and len(answer.runs) < 80


@pytest.mark.long
@pytest.mark.any_stack
def test_ten_inputs():
    inputs = {f"x{k}": stats.norm(0, 1 + k / 10) for k in range(10)}
    threshold = 5.6 * np.sqrt(sum(law.var() for law in inputs.values()))
    answer = pmi.propagate(inputs, total, above=threshold, budget=50, tolerance=0.05, **QUIET)
    found = answer.exceedance(threshold)["probability"].item()
    assert found == pytest.approx(stats.norm.sf(5.6), rel=0.1)


@pytest.mark.long
@pytest.mark.any_stack
def test_a_whole_distribution_with_a_discrete_condition():
    conditions = {"count": stats.poisson(3)}
    answer = pmi.propagate({"a": stats.norm()}, total, conditions=conditions, budget=10, **QUIET)
    assert (answer.runs["count"] % 1 == 0).all()
    counts = np.arange(40)
    for level, value in answer.quantile([0.01, 0.5, 0.99]).iloc[0].items():
        chance = stats.poisson(3).pmf(counts) @ stats.norm.cdf(value - counts)
        assert chance == pytest.approx(level, abs=0.001)


@pytest.mark.parametrize("failure", [np.nan, pytest.param(-9999.0, marks=pytest.mark.long)])
def test_where_runs_fail_is_unknown_and_not_safe(failure):
    def breaks(x, d):
        return failure if x[0] > 2.5 else x[0] + 0.1 * x[1]

    answer = pmi.propagate(TWO, breaks, above=3.0, budget=16, **QUIET)
    with pytest.warns(UserWarning, match="where runs failed"):
        row = answer.exceedance(3).iloc[0]
    assert "failed" in set(answer.runs["status"])
    assert row["low"] < 1e-4 and 0.5 < row["high"] / stats.norm.sf(2.5) < 5


def test_runs_keep_to_bounds_and_the_rest_is_unknown():
    options = {"bounds": {"a": (None, 2)}, "above": 4.0, "budget": 10}
    answer = pmi.propagate(
        TWO, lambda x, d: {"gap": np.ptp(x), "sum": x.sum()}, label="sum", **options, **QUIET
    )
    assert answer.runs["a"].max() <= 2 and {"gap", "sum"} <= set(answer.runs)
    with pytest.warns(UserWarning, match=r"upper bound of 'a' \(2\).*Widen bounds="):
        row = answer.exceedance(4).iloc[0]
    assert row["probability"] == pytest.approx(stats.norm.sf(4 / np.sqrt(2)), rel=0.1)
    assert row["high"] == pytest.approx(stats.norm.sf(2), rel=0.1)


@pytest.mark.long
@pytest.mark.any_stack
def test_runs_keep_to_a_truncated_population():
    result = stated_result(problem_with(2, width=1, truncated=True), total, **population(2))
    runs = pmi.propagate(result, total, above=1.9, budget=8, **QUIET).runs
    assert runs[["x0", "x1"]].abs().max(axis=None) <= 1 and runs["y"].max() > 1.8


def test_an_output_that_nobody_measured_starts_from_the_calibrations_runs():
    def simulator(x, d):
        return {"y": x[0] * d[0], "stress": 2 * x[0] + d[0]}

    draws = population(1)
    problem = problem_with(1, width=6, conditions={"load": np.linspace(0.5, 2, N_CASES)})
    result = with_runs(problem, simulator, 8, **draws)
    mean, sd = moments_of_total(draws)
    options = {"output": "stress", "conditions": {"load": 1}, "above": 7.0, **QUIET}
    for budget, call in ((0, never), (2, simulator)):
        answer = pmi.propagate(result, call, budget=budget, **options)
        found = answer.exceedance(7).loc[(1, "stress"), "probability"]
        assert found == pytest.approx(stats.norm.sf(3, mean, sd).mean(), rel=0.1)
        assert answer.runs["origin"].tolist() == ["adaptive"] * budget
    with pytest.raises(ValueError, match=r"output='strain'.*'y', 'stress'"):
        pmi.propagate(result, never, output="strain", budget=5)
    with pytest.raises(ValueError, match=r"conditions \['load'\]"):
        pmi.propagate(result, never, output="stress", budget=5)


@pytest.mark.long
@pytest.mark.any_stack
def test_a_place_on_a_curve_with_its_discrepancy_agrees_with_predict():
    grid = np.linspace(0, 2, 5)
    rows = {"along": np.resize(grid, N_CASES), "groups": np.arange(N_CASES)}
    problem = problem_with(1, width=8, discrepancy=pmi.Discrepancy(sd=1), **rows)
    weights = np.ones((N_DRAWS, 1, problem.discrepancy.size))

    def curve(x, d):
        return x[0] * (1 + grid)

    result = with_runs(problem, curve, 6, discrepancy_weights=weights, **population(1))
    found = []
    for discrepancy in (True, False):
        options = {"along": 0.7, "discrepancy": discrepancy}
        answer = pmi.propagate(
            result, curve, output="y", quantile=0.99, budget=1, **options, **QUIET
        )
        found.append(answer.quantile(0.99).iloc[0, 0])
        expected = result.predict(**options, random_seed=0).quantile(0.99).iloc[0, 0]
        assert found[-1] == pytest.approx(expected, abs=0.1)
    assert abs(found[0] - found[1]) > 0.3 and "leaves out" in repr(answer.summary())
    with pytest.raises(ValueError, match="along=None is not valid, as 'y' is a curve"):
        pmi.propagate(result, never, output="y", budget=5)


@pytest.mark.long
@pytest.mark.any_stack
def test_one_case_with_shared_inputs_under_a_random_condition():
    draws = population(1) | {"shared": np.random.default_rng(1).normal(1, 0.1, (N_DRAWS, 1))}
    result = stated_result(problem_with(2, shared=["x0"]), total, **draws)

    def simulator(x, d):
        return 3 * x[0] + x[1] + d[0]

    options = {"case": 4, "conditions": {"load": stats.norm()}, "above": 8.0, "budget": 12}
    found = pmi.propagate(result, simulator, **options, **QUIET).exceedance(8).iloc[0]
    own = 3 * draws["shared"][:, 0] + draws["X"][:, 4, 0]
    assert found["probability"] == pytest.approx(stats.norm.sf(8 - own).mean(), rel=0.1)


def test_a_discrepancy_beyond_the_observed_conditions_is_pointed_out():
    loads = {"load": np.linspace(0, 1, N_CASES)}
    problem = problem_with(1, width=8, conditions=loads, discrepancy=True)
    weights = np.ones((N_DRAWS, 1, problem.discrepancy.size))
    result = with_runs(problem, total, 6, discrepancy_weights=weights, **population(1))
    for load in (0.5, 2):
        answer = pmi.propagate(result, never, output="y", conditions={"load": load}, budget=0)
        texts = [text for _, text in answer.summary().findings]
        assert any("discrepancy is extrapolated" in text for text in texts) == (load > 1)


def test_a_directory_resumes_with_the_same_runs(tmp_path):
    options = {"above": 4.0, "n_initial": 4, **QUIET}
    whole = pmi.propagate(TWO, total, budget=7, **options).runs
    pmi.propagate(TWO, total, budget=5, directory=tmp_path, **options)
    resumed = pmi.propagate(TWO, total, budget=7, directory=tmp_path, **options).runs
    pd.testing.assert_frame_equal(resumed[["a", "b", "y"]], whole[["a", "b", "y"]])
    other = pmi.propagate(TWO, never, quantile=0.9, budget=7, directory=tmp_path, **QUIET)
    assert other.quantile(0.9).iloc[0, 0] == pytest.approx(1.2816 * np.sqrt(2), abs=0.05)


def test_asking_and_telling_and_an_executor():
    propagation = pmi.Propagation(TWO, above=4.0, n_initial=5, random_seed=0)
    with pytest.raises(pmi.CampaignError, match="needs 3 good runs"):
        propagation.result()
    for size in (5, 3):
        points = np.vstack([propagation.ask(size - 1), propagation.ask()])
        assert len(np.unique(points, axis=0)) == size
        propagation.tell(points[::-1], points[::-1].sum(axis=1))
    propagation.withdraw(0)
    with ThreadPoolExecutor(2) as executor:
        answer = propagation.run(total, budget=12, executor=executor, progressbar=False)
    assert answer.runs["status"].tolist() == ["withdrawn"] + ["done"] * 11
    found = answer.exceedance(4)["probability"].item()
    assert found == pytest.approx(stats.norm.sf(4 / np.sqrt(2)), rel=0.05)


@pytest.mark.long
@pytest.mark.any_stack
def test_an_event_that_cannot_happen_is_said_to_be_beyond_reach():
    inputs = {"a": stats.uniform(), "b": stats.uniform()}
    answer = pmi.propagate(inputs, total, above=5.0, budget=8, **QUIET)
    row = answer.exceedance(5).iloc[0]
    assert row["probability"] == 0 < row["high"]
    assert any("Check its units" in text for _, text in answer.summary().findings)


def test_equal_runs_do_not_prove_that_nothing_happens():
    def overflow(x, d):
        return max(x.sum() - 20, 0)

    with pytest.warns(UserWarning, match="10 of 10 runs gave exactly 0"):
        answer = pmi.propagate(TWO, overflow, above=0.1, budget=10, tolerance=0.1, **QUIET)
    with pytest.warns(UserWarning, match="the runs' own"):
        high = answer.exceedance(0.1)["high"].item()
    runs = answer.runs[["a", "b"]]
    inside = (stats.norm.cdf(runs.max()) - stats.norm.cdf(runs.min())).prod()
    assert high == pytest.approx(1 - inside, rel=0.2)


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({"a": stats.norm}, {}, r"result\['a'\] is a family"),
        ({"a": stats.norm(0, -1)}, {}, "not finite"),
        ({"a": stats.norm([0, 1])}, {}, "array parameters"),
        ({"a": stats.multivariate_normal([0, 0])}, {}, "one variable"),
        ({"a": 1.0}, {}, "nothing varies"),
        ([stats.norm()], {}, "result is a list"),
        (TWO, {"conditions": {"q": "high"}}, r"conditions\['q'\]='high'"),
        (TWO, {"conditions": {"q": np.nan}}, "finite number"),
        (TWO, {"conditions": {"a": 1}}, "'a' is taken"),
        (TWO, {"above": np.inf}, "above=inf"),
        (TWO, {"below": True}, "below=True"),
        (TWO, {"above": 1, "below": 0}, "above and below"),
        (TWO, {"quantile": 99}, "quantile=99"),
        (TWO, {"bounds": {"c": (0, 1)}}, r"some of \['a', 'b'\]"),
        (TWO, {"bounds": {"a": (1, 0)}}, "low < high"),
        (TWO, {"bounds": {"a": (100, 200)}}, "nearly every case"),
        (TWO, {"case": 1}, "case=1 needs"),
        (TWO, {"along": 1}, "along=1 needs"),
        (TWO, {"budget": 2}, "budget=2"),
        (TWO, {"tolerance": 0}, "tolerance=0"),
        (TWO, {"treshold": 0}, "no argument"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(inputs, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmi.propagate(inputs, never, **{"budget": 10} | options)
