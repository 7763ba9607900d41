import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import pymc_inverse as pmi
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
    for values in (outputs(points)[0], outputs(points)[0].astype("float32"), [np.nan, np.nan]):
        campaign.tell(points[0], values)
    with pytest.raises(ValueError, match="in row 1, but run 0 at that point"):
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
