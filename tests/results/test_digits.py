import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inverse as pmi
from pymc_inverse.diagnostics.digits import data_text, estimate_text


@pytest.mark.parametrize(
    ("row", "printed"),
    [
        ([1000002.34, 3.21, 999997.06, 1000007.6], "1000002.3 3.21 999997.1 1000007.6"),
        ([0.5, 0.04123, 0.43218, 0.56782], "0.500 0.0412 0.432 0.568"),
        ([293.15123, 0.0021, 293.1478, 293.15468], "293.1512 0.00210 293.1478 293.1547"),
        (
            [2.00001e-9, 3e-14, 1.99996e-9, 2.00006e-9],
            "2.000010e-09 3.00e-14 1.999960e-09 2.000060e-09",
        ),
        ([40.0, 300.0, 0.0123, 150.0], "40.0 300 0.0123 150"),
        ([1.0, 0.0, 1.0, 1.0], "1 0 1 1"),
        ([np.inf, np.nan, 0.0, 2.5], "inf nan 0 2.50"),
    ],
)
def test_a_summary_prints_the_digits_that_the_sd_calls_for(row, printed):
    table = pd.DataFrame([row], ["m[k]"], ["mean", "sd", "5%", "95%"])
    summary = pmi.report.Summary("Title", table, [])
    assert repr(summary).splitlines()[3].split() == ["m[k]", *printed.split()]
    assert re.findall("<td>(.*)</td>", summary._repr_html_()) == printed.split()
    np.testing.assert_array_equal(summary.table.iloc[0], row)


@given(st.floats(-1e9, 1e9), st.integers(-30, 30), st.sampled_from([estimate_text, data_text]))
def test_rounding_moves_a_number_by_at_most_a_twentieth_of_its_spread(in_sds, power, text):
    spread = 1.001 * 10.0**power
    assert abs(float(text(in_sds * spread, spread)) / spread - in_sds) <= 0.05


def test_an_outlier_far_from_zero_is_quoted_with_the_digits_that_show_it():
    y = np.random.default_rng(0).normal(1e6, 0.1, 20).round(3)
    y[7] = 1000002.125
    problem = pmi.InverseProblem(
        y,
        noise_sd=0.05,
        bounds={"k": (1e6 - 5, 1e6 + 5)},
        prior=pmi.NIWPrior.from_expert(1e6, 0.1),
    )

    def simulator(x, d):
        return x

    idata = pmi.sample(problem, simulator, random_seed=0, progressbar=False)
    summary = pmi.Result(problem, simulator, idata).summary()
    assert any("y[7] = 1000002.125 " in text for _, text in summary.findings)
    assert "e+06" not in repr(summary)
