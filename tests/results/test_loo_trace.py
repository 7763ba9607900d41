"""ArviZ's predictive checks, against a linear model whose leave-one-case-out law is normal.

Case i has x_i ~ N(m, SD²) and the measurements slope × x_i + noise, with m ~ N(MEAN, PRIOR_SD²).
The traces hold exact, independent draws of m.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import ARVIZ_1, groups_of, make_trace
from pymc_inverse.results import loo_trace, predictive
from pymc_inverse.trace.layout import DIMS, dataset

MEAN, PRIOR_SD, SD, NOISE = 2.0, 1.0, 0.3, 0.1
N_CASES, N_DRAWS = 7, 4000
# Leaving out one of seven cases keeps over a third of the draws' effective number.
EFFECTIVE = N_DRAWS / 3
GRID = np.linspace(1, 2, 3)
needs_arviz_1 = pytest.mark.skipif(not ARVIZ_1, reason="ArviZ 0 does not have it.")


def two_outputs(x, d):
    return x * d * [1, -2]


def one_output(x, d):
    return x * d


def curve(x, d):
    return x * GRID


class Linear:
    def __init__(self, kind):
        rng = np.random.default_rng(0)
        n_rows = 3 if kind in ("repeats", "curves", "missing") else 1
        # The rows of a case are not neighbours, and the labels are not sorted.
        case = np.tile(np.arange(N_CASES), n_rows)
        d = rng.uniform(1, 2, (case.size, 1))
        self.simulator = two_outputs if kind in ("outputs", "missing") else one_output
        slope = self.simulator(1.0, d)
        y = rng.normal(slope * rng.normal(MEAN, SD, N_CASES)[case, None], NOISE)
        options = {"conditions": d, "groups": np.array(list("gcafbed"))[case]}
        if kind == "curves":
            self.simulator = curve
            options = {"along": d[:, 0], "grid": GRID, "groups": options["groups"]}
        if kind == "missing":
            y[0] = y[3, 0] = y[9, 1] = np.nan
        prior = pmi.NIWPrior.from_expert(MEAN, SD)
        self.problem = pmi.InverseProblem(
            y, noise_sd=NOISE, bounds={"k": (-3, 7)}, prior=prior, **options
        )
        seen = ~np.isnan(y)
        self.y, self.slope, self.case = y[seen], slope[seen], case[np.nonzero(seen)[0]]

        m = self.posterior_without(None).rvs((2, N_DRAWS // 2, 1), random_state=rng)
        values = {"m": m, "C": np.full((*m.shape, 1), SD**2)}
        idata = make_trace({"posterior": dataset(self.problem, values, DIMS)})
        self.result = pmi.Result(self.problem, self.simulator, idata)

    def posterior_without(self, left_out):
        precision, weighted = PRIOR_SD**-2, MEAN / PRIOR_SD**2
        for case in set(self.case) - {left_out}:
            slope, y = self.slope[self.case == case], self.y[self.case == case]
            solved = np.linalg.solve(
                SD**2 * np.outer(slope, slope) + NOISE**2 * np.eye(y.size), slope
            )
            precision += solved @ slope
            weighted += solved @ y
        return stats.norm(weighted / precision, precision**-0.5)

    def left_out_law(self):
        """Of each measurement, given the other cases."""
        mean, variance = np.transpose([self.posterior_without(case).stats() for case in self.case])
        return stats.norm(self.slope * mean, np.sqrt(self.slope**2 * (variance + SD**2) + NOISE**2))


@pytest.fixture(scope="module", params=["plain", "outputs", "repeats", "curves", "missing"])
def linear(request):
    model = Linear(request.param)
    model.trace = model.result.loo_trace(random_seed=0)
    yield model
    plt.close("all")


def loo_pit(trace):
    return np.asarray(az.loo_pit(trace)["y"] if ARVIZ_1 else az.loo_pit(trace, y="y"))


def test_loo_pit_is_that_of_leaving_the_case_out(linear):
    expected = linear.left_out_law().cdf(linear.y)
    error = np.sqrt(expected * (1 - expected) / EFFECTIVE)
    np.testing.assert_array_less(np.abs(loo_pit(linear.trace) - expected), 4 * error)


@needs_arviz_1
def test_expectations_and_metrics_are_those_of_leaving_the_case_out(linear):
    law = linear.left_out_law()
    error = law.std() / np.sqrt(EFFECTIVE)
    mean = az.loo_expectations(linear.trace)[0]
    np.testing.assert_array_less(np.abs(mean - law.mean()), 4 * error)
    # Without the weights the replicates are measurably nearer the data.
    unweighted = linear.trace.posterior_predictive["y"].mean(("chain", "draw"))
    assert (np.abs(unweighted - law.mean()) > 4 * error).any()
    rmse = np.sqrt(np.mean((linear.y - law.mean()) ** 2))
    found = az.loo_metrics(linear.trace, round_to="none").mean
    assert found == pytest.approx(rmse, abs=4 * error.mean() / np.sqrt(N_CASES))


def test_loo_counts_each_case_once(linear):
    name = "y" if linear.y.size == N_CASES else "cases"
    if name == "cases":
        with pytest.raises(TypeError, match="var_name"):
            az.loo(linear.trace)
    found = az.loo(linear.trace, var_name=name)
    expected = az.loo(linear.result.log_likelihood(random_seed=0))
    key = "elpd" if ARVIZ_1 else "elpd_loo"
    assert getattr(found, key) == pytest.approx(getattr(expected, key), abs=0.2)
    assert found.n_data_points == N_CASES


@pytest.fixture(scope="module")
def missing():
    return Linear("missing")


@needs_arviz_1
def test_the_plots_draw_one_output_value_by_value(missing):
    trace = missing.result.loo_trace("y2", random_seed=0)
    y = missing.y[missing.slope < 0]
    np.testing.assert_array_equal(trace.observed_data["y"], y)
    for plot in (az.plot_ppc_interval, az.plot_loo_interval):
        (ax,) = plot(trace).viz["figure"].item().axes
        drawn = [np.asarray(one.get_offsets())[:, 1] for one in ax.collections]
        assert any(np.array_equal(values, y) for values in drawn)
    replicates = trace.posterior_predictive["y"].to_numpy()
    pits = {
        az.plot_ppc_pit: (replicates < y).mean(axis=(0, 1)),
        az.plot_loo_pit: missing.left_out_law().cdf(missing.y)[missing.slope < 0],
    }
    for plot, pit in pits.items():
        (ax,) = plot(trace).viz["figure"].item().axes
        # They draw the ECDF less the uniform's, at places of their own; it moves in steps of 1/n.
        gap = max(np.abs(line.get_ydata()).max() for line in ax.lines)
        assert gap == pytest.approx(stats.kstest(pit, "uniform").statistic, abs=2 / y.size)
    plt.close("all")
    with pytest.raises(ValueError, match=r"output='y3'.*y1"):
        missing.result.loo_trace("y3")


def test_a_large_study_has_a_replicate_for_each_draw_that_is_kept(missing, monkeypatch):
    for module in (predictive, loo_trace):
        monkeypatch.setattr(module, "MAX_REPLICATES", 30_000)
    monkeypatch.setattr(loo_trace, "MAX_VALUES", 2 * 1000 * missing.y.size)
    trace = missing.result.loo_trace(random_seed=0)
    assert {group.sizes.get("draw") for group in groups_of(trace).values()} == {None, 1000}
    replicates = trace.posterior_predictive["y"] / missing.slope
    # A replicate belongs to its own draw of m, so their regression on m has the slope 1.
    fit = stats.linregress(np.ravel(trace.posterior["m"]), np.ravel(replicates.mean("measurement")))
    assert fit.slope == pytest.approx(1, abs=4 * fit.stderr)


def test_a_new_case_is_never_one_that_the_simulator_cannot_run():
    linear = Linear("plain")
    limit = (linear.y / linear.slope).max()

    def simulator(x, d):
        return np.where(x < limit, x * d, np.nan)

    trace = pmi.Result(linear.problem, simulator, linear.result.idata).loo_trace(random_seed=0)
    assert np.isfinite(trace.posterior_predictive["y"]).all()


def test_a_hand_written_model_is_checked_with_its_own_noise():
    linear = Linear("plain")
    problem = pmi.InverseProblem(
        linear.y,
        conditions=linear.slope,
        noise_sd=9.0,
        bounds={"k": (-3, 7)},
        prior=linear.problem.prior,
    )
    with pm.Model() as model:
        X = pm.Normal("X", MEAN, SD, shape=(N_CASES, 1))
        pmi.Measurements("stage", X, problem=problem, emulator=one_output, noise_sd=NOISE)
    groups = groups_of(pm.to_inference_data(prior={"X": np.zeros((1, N_CASES, 1))}, model=model))
    groups["posterior"] = groups_of(linear.result.idata)["posterior"]
    trace = pmi.Result(problem, one_output, make_trace(groups)).loo_trace(random_seed=0)
    expected = linear.left_out_law().cdf(linear.y)
    np.testing.assert_allclose(loo_pit(trace), expected, atol=4 * 0.5 / np.sqrt(EFFECTIVE))


def test_without_a_normal_population_there_are_replicates_and_a_warning():
    linear = Linear("plain")
    X = np.random.default_rng(0).normal(MEAN, SD, (2, 500, N_CASES, 1))
    posterior = xr.Dataset({"X": (("chain", "draw", "case", "input"), X)})
    result = pmi.Result(linear.problem, one_output, make_trace({"posterior": posterior}))
    with pytest.warns(UserWarning, match="no log_likelihood.*pm.compute_log_likelihood"):
        trace = result.loo_trace(random_seed=0)
    assert set(groups_of(trace)) == {"posterior", "observed_data", "posterior_predictive"}
    mean = trace.posterior_predictive["y"].mean(("chain", "draw")) / linear.slope
    np.testing.assert_allclose(mean, MEAN, atol=4 * np.hypot(SD, NOISE) / np.sqrt(1000))
