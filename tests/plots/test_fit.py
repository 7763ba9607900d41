import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_inverse as pmi
from pymc_inverse import plots
from pymc_inverse._compat import make_trace
from pymc_inverse.trace.layout import DIMS, dataset

MEAN, SD, NOISE = 2.0, 0.3, 0.1


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def line(x, d):
    return x[..., :1] * d.sum(axis=-1, keepdims=True) * [1, -1] + x[..., 1:]


def known_result(conditions, unmeasured=1, **options):
    """Two outputs and a fixed input, with a trace in which the population is known exactly."""
    rng, conditions = np.random.default_rng(0), pd.DataFrame(conditions)
    x = np.column_stack([rng.normal(MEAN, SD, len(conditions)), np.zeros(len(conditions))])
    y = rng.normal(line(x, conditions.to_numpy()), NOISE)
    y[unmeasured, 0] = np.nan
    problem = pmi.InverseProblem(
        y,
        conditions=conditions,
        noise_sd=NOISE,
        bounds={"k": (-3, 7), "offset": (0, 0)},
        prior=pmi.NIWPrior.from_expert(MEAN, SD),
        **options,
    )
    values = {"m": np.full((1, 4, 1), MEAN), "C": np.full((1, 4, 1, 1), SD**2)}
    posterior = dataset(problem, values, DIMS)
    simulator = dict.fromkeys(options["experiments"], line) if "experiments" in options else line
    return pmi.Result(problem, simulator, make_trace({"posterior": posterior}))


def test_bands_and_residuals_are_the_closed_forms():
    result = known_result({"load": np.linspace(0.1, 3, 30)}, scales={"load": "log"})
    axes = plots.fit(result)
    assert axes.shape == (2, 2) and axes[1, 0].get_xscale() == "log"
    d, edge = axes[0, 0].collections[0].get_paths()[0].vertices.T
    # The error of a 2.5% quantile of 4,000 draws is 0.042 sds.
    np.testing.assert_allclose(abs(edge - MEAN * d) / np.hypot(SD * d, NOISE), 1.96, atol=0.17)
    for j, sign in enumerate((1, -1)):
        y = result.problem.observed[:, j]
        d, residual = axes[1, j].lines[-1].get_data()
        expected = (y[~np.isnan(y)] - sign * MEAN * d) / np.hypot(SD * d, NOISE)
        np.testing.assert_allclose(residual, expected, atol=0.08, rtol=0.1)


def test_several_conditions_give_each_row_its_own_bar():
    rng = np.random.default_rng(1)
    conditions = {"dose": np.repeat([1.0, 2.0], 10), "time": rng.uniform(0, 1, 20)}
    result = known_result(conditions, groups=np.arange(20) // 5)
    above, below = plots.fit(result)[:, 1]
    assert below.get_xlabel() == "time" and len(below.collections[0].get_segments()) == 4
    bars, d = np.array(above.collections[0].get_segments()), sum(conditions.values())
    np.testing.assert_allclose(bars[:, 0, 0], conditions["time"])
    z = (bars[..., 1].T + MEAN * d) / np.hypot(SD * d, NOISE)
    np.testing.assert_allclose(z.T, [[-1.96, 1.96]] * 20, atol=0.17)
    np.testing.assert_array_equal(plots.fit(result, "row")[0, 1].lines[-1].get_xdata(), range(20))
    with pytest.raises(ValueError, match=r"against='k'.*dose"):
        plots.fit(result, "k")


def test_thousands_of_rows_are_covered_as_often_as_the_band_says():
    result = known_result({"load": np.random.default_rng(2).uniform(1, 3, 4000)})
    inside, _, total = plots.fit(result)[0, 1].get_title().split()[:3]
    # The band's own error, from 1,000 draws, is about 0.008.
    assert total == "4000" and int(inside) / 4000 == pytest.approx(0.95, abs=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("against", [None, "load", "row"])
def test_an_experiment_shows_its_own_rows_and_only_the_outputs_that_it_measured(against):
    load, labels = np.linspace(0.1, 3, 30), np.array(["A", "B"] * 15)
    in_b = np.flatnonzero(labels == "B")
    result = known_result({"load": load}, unmeasured=in_b, experiments=labels)
    axes = plots.fit(result, against, experiment="B")
    assert axes[0, 0].get_title() == "not measured" and not axes[0, 0].has_data()
    assert axes[0, 1].get_title().endswith("of 15 within the 95% band")

    x, y = axes[0, 1].lines[-1].get_data()
    np.testing.assert_array_equal(x, in_b if against == "row" else load[in_b])
    np.testing.assert_array_equal(y, result.problem.observed[in_b, 1])
    expected = (y + MEAN * load[in_b]) / np.hypot(SD * load[in_b], NOISE)
    np.testing.assert_allclose(axes[1, 1].lines[-1].get_ydata(), expected, atol=0.08, rtol=0.1)
    with pytest.raises(ValueError, match="experiment='C' is not valid"):
        plots.fit(result, experiment="C")
