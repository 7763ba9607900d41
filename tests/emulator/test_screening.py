import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inverse as pmi
from benchmarks.responses import HONEST, SMOOTH, runs_of
from pymc_inverse.emulator.failures.screening import find_codes

pytestmark = pytest.mark.any_stack

EVIDENT = [-9999, -999.25, 99999, -1e30, 1e20, np.finfo(float).max, float(np.float32(9.99e30))]


def found(problem, points, outputs, **options):
    return find_codes(problem, pmi.Kriging(**options), points, outputs)[:, 0]


# Until a run lands on the cliff, its foot cannot be told from a code.
@pytest.mark.parametrize("name", sorted(set(HONEST) - {"cliff to zero"}))
def test_honest_responses_are_left_alone(name):
    for n_runs in (5, 8, 12, 20, 40):
        assert not found(*runs_of(HONEST[name], n_runs, seed=0)).any()


@given(
    st.sampled_from(["depth", "waves", "negative"]),
    st.integers(0, 99),
    st.lists(st.sampled_from(EVIDENT), min_size=1, max_size=5),
)
def test_evident_codes_are_found_among_five_runs_however_many_and_mixed(name, seed, codes):
    problem, points, outputs = runs_of(SMOOTH[name], 5, seed)
    outputs[: len(codes), 0] = codes
    assert found(problem, points, outputs).tolist() == [k < len(codes) for k in range(5)]


@pytest.mark.parametrize("code", [0, -1, 1e4, -9999 * 0.3048, 7.3187e12])
@pytest.mark.parametrize("name", ["depth", "waves"])
def test_other_codes_are_found_by_what_the_rest_predict(name, code):
    problem, points, outputs = runs_of(SMOOTH[name], 20, seed=0)
    corner = points[:, 0] > 0.8
    lone = np.arange(20) == points[:10, 0].argmax()
    for bad in (corner, lone):
        assert (found(problem, points, np.where(bad[:, None], code, outputs)) == bad).all()


def test_a_later_run_on_the_slope_acquits_an_honest_zero():
    problem, points, _ = runs_of(HONEST["cliff to zero"], 30, seed=0)
    points = np.vstack([points[points[:, 0] < 0.62], [[0.9, 0.5]]])
    assert found(problem, points, HONEST["cliff to zero"](*points.T)[:, None])[-1]
    points = np.vstack([points, [[0.72, 0.4], [0.8, 0.55]]])
    assert not found(problem, points, HONEST["cliff to zero"](*points.T)[:, None]).any()


def test_wrong_units_are_no_failure_code():
    problem, points, outputs = runs_of(SMOOTH["depth"], 12, seed=0)
    assert not found(problem, points, 1e18 * outputs).any()


def test_stated_codes_replace_the_search():
    problem, points, outputs = runs_of(SMOOTH["depth"], 8, seed=0)
    outputs[:2, 0] = -9999, np.float32(2.7)
    assert np.flatnonzero(found(problem, points, outputs, failure_codes=[2.7])).tolist() == [1]
    assert not found(problem, points, outputs, failure_codes=[]).any()


def test_kriging_warns_of_a_code_and_leaves_out_a_stated_one():
    _, points, outputs = runs_of(SMOOTH["depth"], 8, seed=0)
    outputs[3] = -9999
    with pytest.warns(UserWarning, match=r"\[-9999.0\] in the rows \[3\]"):
        assert len(pmi.Kriging().fit(points, outputs).X_train_) == 8
    with warnings.catch_warnings(action="error"):
        pmi.Kriging(failure_codes=[]).fit(points, outputs)
        emulator = pmi.Kriging(failure_codes=[-9999]).fit(points, outputs)
    expected = pmi.Kriging().fit(np.delete(points, 3, 0), np.delete(outputs, 3, 0))
    np.testing.assert_array_equal(emulator.predict(points), expected.predict(points))
    assert len(emulator.with_runs([0.5, 0.5], -9999).X_train_) == 7


@pytest.mark.parametrize("codes", [None, "none", False, [np.nan], ["dry"]])
def test_bad_failure_codes_are_refused(codes):
    with pytest.raises((ValueError, TypeError), match="failure_codes"):
        pmi.Kriging(failure_codes=codes).fit([[0], [1], [2]], [0, 1, 4])


def test_an_output_that_would_overflow_is_refused():
    with pytest.raises(ValueError, match="1e\\+300 in row 2"):
        pmi.Kriging(failure_codes=[]).fit([[0], [1], [2]], [0, 1, 1e300])
