import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import pymc_inverse as pmi
from pymc_inverse.campaign.storing.record import Record
from pymc_inverse.campaign.storing.store import Store
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

PROBLEM = curved_problem()


def outputs(points):
    return curved(points[:, :2], points[:, 2:])


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_across_reopenings_out_of_order_and_in_part(tmp_path):
    def reopen():
        return pmi.Campaign(PROBLEM, tmp_path, n_initial=6)

    first = reopen().ask(8)
    reopen().tell(first[:1:-1], outputs(first[:1:-1]))
    second = reopen().ask(3)
    assert pdist(np.vstack([first, second])).min() > 0.01
    runs = reopen().runs
    assert runs["status"].tolist() == ["pending"] * 2 + ["done"] * 6 + ["pending"] * 3
    assert runs["origin"].tolist() == ["initial"] * 8 + ["adaptive"] * 3
    # Points that the user holds are not run behind their back.
    with pytest.warns(UserWarning, match="5 asked points are still pending"):
        result = reopen().run(curved, budget=12, **QUICK)
    assert result.runs["status"].value_counts().to_dict() == {"done": 7, "pending": 5}


@given(st.sampled_from(["%.2f", "%.3g", "%.6f", "%.15g", "%.3E"]), st.integers(0, 20))
def test_a_spreadsheets_rounding_and_column_order(style, seed):
    campaign = pmi.Campaign(PROBLEM, random_seed=seed)
    points = campaign.ask(7)
    table = pd.DataFrame(np.hstack([points, outputs(points)]), columns=["a", "b", "d", "y1", "y2"])
    saved = pd.read_csv(
        io.StringIO(table.iloc[::-1, ::-1].assign(note="x").to_csv(float_format=style))
    )
    campaign.tell(saved)
    campaign.tell(points, outputs(points))
    assert campaign.runs["status"].tolist() == ["done"] * 7
    np.testing.assert_array_equal(campaign.runs["a"], saved["a"][::-1])


def test_telling_twice_is_harmless_and_a_conflict_stores_nothing():
    campaign = pmi.Campaign(PROBLEM, random_seed=0)
    points = campaign.ask(2)
    for values in (outputs(points)[0], outputs(points)[0].astype("float32")):
        campaign.tell(points[0], values)
    with pytest.warns(UserWarning, match=r"runs \[0\] .* were kept.*correct.*withdraw"):
        campaign.tell(points[0], [np.nan, np.nan])
    with pytest.raises(
        ValueError, match=r"in row 1, but run 0 at that point.*correct\(0, .*nugget"
    ):
        campaign.tell(points[::-1], outputs(points)[::-1] + 0.001)
    assert campaign.runs["status"].tolist() == ["done", "pending"]
    campaign.tell(points[1], [np.nan, 1])
    assert campaign.runs["status"].tolist() == ["done", "failed"]
    campaign.tell(points[1], outputs(points)[1])
    np.testing.assert_array_equal(campaign.runs[["y1", "y2"]], outputs(points))


def test_imported_runs_replace_the_initial_design():
    campaign, earlier = pmi.Campaign(PROBLEM, n_initial=6), np.random.default_rng(0).random((6, 3))
    campaign.tell(earlier, outputs(earlier))
    campaign.ask()
    assert campaign.runs["origin"].tolist() == ["imported"] * 6 + ["adaptive"]


@pytest.mark.parametrize(
    ("points", "values", "message"),
    [
        (np.zeros((2, 3)), np.zeros((1, 2)), "points has 2 rows and outputs has 1"),
        (np.zeros((2, 2)), np.zeros((2, 2)), r"points has shape \(2, 2\)"),
        (pd.DataFrame({"a": [0], "b": [0]}), [0, 0], r"add \['d'\]"),
        (
            pd.DataFrame({"a": [0], "b": [0], "d": [0], "y1": ["1,5"], "y2": [0]}),
            None,
            "'1,5' in column 'y1'",
        ),
        ([0, 0, 0], None, "outputs is None"),
    ],
)
def test_bad_results(points, values, message):
    with pytest.raises(ValueError, match=message):
        pmi.Campaign(PROBLEM).tell(points, values)


def layered(**options):
    defaults = {"conditions": {"layers": [1, 2, 3, 3]}, "bounds": {"k": (2, 8)}, "noise_sd": 0.05}
    prior = pmi.NIWPrior.from_expert(5, 0.5)
    return pmi.InverseProblem([5, 7, 8, 9], prior=prior, **defaults | options)


def with_pending(problem, directory, points):
    """A campaign that has asked for exactly these points."""
    pmi.Campaign(problem, directory)
    for number, point in enumerate(points):
        Store(directory).save(Record(number, point, point, "initial"))
    return pmi.Campaign(problem, directory)


@pytest.mark.parametrize("whole", [np.round, np.floor, np.ceil])
def test_a_condition_made_a_whole_number_answers_its_point(tmp_path, whole):
    asked = [[2.6, 1.2], [3.8123, 2.5], [7.4, 1.8], [8.0, 2.6], [8.0, 2.9]]
    campaign, told = with_pending(layered(), tmp_path, asked), np.array(asked).round(2)
    told[:, 1] = whole(told[:, 1])
    for rows in (told[::-1], told, told[:1]):
        campaign.tell(rows, rows.prod(axis=1))
        assert campaign.runs["status"].tolist() == ["done"] * 5
    np.testing.assert_array_equal(campaign.runs[["k", "layers"]], told)
    # The point that was asked for is now another point than the one that was run.
    campaign.tell(asked[0], 3.12)
    assert len(campaign.runs) == 6


def test_other_whole_numbers_are_other_runs(tmp_path):
    campaign = with_pending(layered(), tmp_path / "a", [[2.6, 1.2], [5.0, 2.0]])
    campaign.tell([[2.6, 3], [5, 1], [2.6, 2], [2.6, 1]], [1, 2, 3, 4])
    np.testing.assert_array_equal(campaign.runs["y"], [4, np.nan, 1, 2, 3])
    campaign = with_pending(PROBLEM, tmp_path / "b", [[0.1, 0.2, 0.7]])
    campaign.tell([0.1, 0.2, 1], [1, 2])
    assert campaign.runs["status"].tolist() == ["pending", "done"]


def test_a_large_constant_may_be_rounded_too(tmp_path):
    problem = layered(conditions={"pressure": [101325.43] * 4})
    campaign = with_pending(problem, tmp_path, [[2.6, 101325.43]])
    campaign.tell([2.6, 101300], 1)
    assert campaign.runs["status"].tolist() == ["done"]


@pytest.mark.filterwarnings("error")
def test_replicates_of_a_noisy_solver():
    campaign = pmi.Campaign(layered(), emulator=pmi.Kriging(nugget=True), random_seed=0)
    (point,) = campaign.ask()
    values = [2.31, 2.3, 2.274, np.nan, 2.31]
    for told in (values, values[::-1], np.round(values, 2), values[2:3]):
        campaign.tell([point] * len(told), told)
        assert campaign.runs["y"].tolist() == values[:3]
    campaign.tell(point, 2.35)
    assert campaign.runs["origin"].tolist() == ["initial"] + ["imported"] * 3
    with pytest.raises(ValueError, match="replicates=True"):
        campaign.tell(point, 2.45, replicates=False)
    plain = pmi.Campaign(layered())
    with pytest.raises(ValueError, match="Drop that row or row 0"):
        plain.tell([point] * 2, [1, 2])
    plain.tell([point] * 2, [1, 2], replicates=True)
    assert plain.runs["y"].tolist() == [1, 2]


@pytest.mark.filterwarnings("ignore:outputs has NaN")
@settings(max_examples=100)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([2.6, 2.61, 2.6123, 3, 8]),
            st.sampled_from([1, 2]),
            st.sampled_from([1, 1.01, 1.014, 2, np.nan]),
        ),
        min_size=1,
        max_size=8,
    )
)
def test_any_table_told_again_changes_nothing(rows):
    campaign, table = pmi.Campaign(layered()), np.array(rows)
    campaign.tell(table[:, :2], table[:, 2], replicates=True)
    first = campaign.runs
    assert set(first["y"].dropna()) == set(table[:, 2][~np.isnan(table[:, 2])])
    campaign.tell(table[::-1, :2], table[::-1, 2], replicates=True)
    assert campaign.runs.equals(first)
