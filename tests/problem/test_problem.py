import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.problem.box import box_mass, draw_within
from pymc_inverse.problem.scales import natural_summaries

TABLE = pd.DataFrame({"level": [1.0, 2.0, np.nan], "flow": [3, 4, 5]}, index=["u", "v", "w"])


def make(**changes):
    arguments = {
        "observed": TABLE["level"],
        "conditions": TABLE[["flow"]],
        "noise_sd": 0.1,
        "bounds": {"k": (1, 9)},
        "prior": pmi.NIWPrior.from_expert(1.5, 0.5),
    }
    return pmi.InverseProblem(**(arguments | changes))


def test_names_box_and_immutability():
    problem = make()
    assert (problem.point_names, problem.output_names) == (("k", "flow"), ("level",))
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([1, 3], [9, 5])
    assert problem.case_labels.tolist() == ["u", "v", "w"]
    with pytest.raises(AttributeError, match="cannot be changed"):
        problem.truncated = True
    with pytest.raises(ValueError, match="read-only"):
        problem.observed[0] = 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conditions": [1, 2]}, "conditions has 2 rows and observed has 3"),
        ({"conditions": TABLE[["flow"]][::-1]}, "different indexes: w and u at position 0"),
        ({"noise_sd": pd.Series([0.1] * 3)}, "different indexes"),
        ({"observed": [1, np.inf, 2]}, "observed holds inf at position 1"),
        (
            {"observed": TABLE.assign(level=[1, "n/a", 2])[["level"]]},
            "'n/a' in column 'level', row v",
        ),
        ({"observed": [np.nan] * 3}, "no value for 'y'"),
        ({"observed": {"a": [1, 2, 3], "b": [1]}}, "columns of the lengths"),
        ({"observed": []}, r"observed has shape \(0,\)"),
        (
            {"conditions": {"rain": TABLE["level"]}, "groups": [1, 2, 3]},
            "nan in column 'rain', row w",
        ),
        ({"conditions": pd.date_range("2020", periods=3)}, "conditions holds"),
        ({"bounds": {"k": (9, 1)}}, r"bounds\['k'\]=\(9, 1\).*low < high"),
        ({"bounds": {"flow": (1, 9)}}, "'flow' is taken"),
        ({"bounds": {"k": (1, 9), "j": (0, 1)}}, "prior describes 1 inputs and bounds has 2"),
        ({"noise_sd": 0}, "noise_sd holds 0.0"),
        ({"noise_sd": [0.1, -1, 0.1]}, "noise_sd holds -1.0"),
        ({"noise_sd": [0.1, 0.1]}, r"noise_sd has shape \(2,\)"),
        ({"condition_bounds": {"flow": (4, 9)}}, "leaves out observed conditions"),
        ({"groups": ["a", None, "a"]}, "no label at position 1"),
        ({"scales": {"k": "sqrt"}}, r"scales\['k'\]='sqrt'"),
        ({"scales": {"k": "logit"}}, "strictly between 0.0 and 1.0"),
        ({"scales": {"k": "log"}, "prior": pmi.NIWPrior.from_expert(5, 1)}, "state the prior on"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        make(**changes)


def test_a_natural_sd_on_a_log_scale_is_noticed():
    with pytest.warns(UserWarning, match="its sd belongs on the 'log' scale"):
        make(scales={"k": "log"}, prior=pmi.NIWPrior.from_expert(1.5, 2))


def test_a_condition_is_on_a_log_scale_only_if_it_crowds_its_low_end():
    scales = [
        make(conditions=d).scales[1] for d in ([1, 9, 100], [1, 50, 100], [0, 9, 100], [4, 5, 20])
    ]
    assert scales == ["log", "linear", "linear", "linear"]
    assert make(conditions=[1, 9, 100], scales={"d": "linear"}).scales[1] == "linear"


def test_labelled_values_are_matched_by_name():
    problem = make(
        observed=TABLE,
        conditions=None,
        noise_sd={"flow": 2, "level": 1},
        bounds={"k": (1, 9), "j": (0, 1)},
        prior=pmi.NIWPrior.from_expert({"j": 0.5, "k": 5}, {"k": 2, "j": 0.1}),
    )
    assert problem.noise_sd[0].tolist() == [1, 2]
    assert problem.prior.mu.tolist() == [5, 0.5]
    np.testing.assert_allclose(problem.prior.scale, 2 * np.diag([4, 0.01]))


def test_missing_values_in_any_spelling():
    for observed in (
        pd.array([1, None, 2], "Int64"),
        np.ma.masked_equal([1, 0, 2], 0),
        [1, None, 2],
    ):
        problem = make(observed=observed, noise_sd=[0.1, np.nan, 0.2])
        np.testing.assert_array_equal(problem.observed[:, 0], [1, np.nan, 2])


@given(st.floats(0, 1), st.sampled_from(["linear", "log", ("logit", 0, 10)]))
def test_unit_cube_round_trip(u, scale):
    problem = make(scales={"k": scale}, whole_numbers=[])
    np.testing.assert_allclose(problem.to_unit(problem.from_unit(np.full(2, u))), u, atol=1e-12)


def test_natural_summaries_of_a_log_scale_are_lognormal():
    values, law = (
        natural_summaries(np.array([1.0]), np.array([0.7]), ["log"]),
        stats.lognorm(0.7, 0, np.e),
    )
    np.testing.assert_allclose(
        np.ravel(list(values.values())), [law.median(), law.mean(), law.std()]
    )


def test_box_mass_matches_scipy():
    m, C = np.array([0.8, 0.1, 0.5]), 0.1 * (np.eye(3) + 0.5)
    expected = stats.multivariate_normal(m, C, seed=0).cdf(np.ones(3), lower_limit=np.zeros(3))
    assert box_mass(m, np.linalg.cholesky(C), np.zeros(3), np.ones(3)) == pytest.approx(
        expected, 2e-3
    )


@pytest.mark.parametrize("m", [0.9, 3.0])
def test_draws_within_the_box_are_truncated_normals(m):
    each = np.full((2000, 1), m), np.full((2000, 1, 1), 0.09)
    x = draw_within(*each, np.zeros(1), np.ones(1), np.random.default_rng(0))
    assert stats.kstest(x[:, 0], stats.truncnorm(-m / 0.3, (1 - m) / 0.3, m, 0.3).cdf).pvalue > 1e-3
