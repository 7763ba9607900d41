import json
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import pymc_inverse as pmi
from pymc_inverse.campaign.running.execution import attempt
from pymc_inverse.problem.runs import further_names

PLAIN = pmi.InverseProblem({"level": [1.9, 2.3, 2.1]}, noise_sd=0.1, bounds={"a": (1, 9)})
TIMES = np.arange(4.0)
CURVES = pmi.InverseProblem(
    {"level": [1.0, 2, 3, 4]},
    along=pd.Series(TIMES, name="t"),
    groups=[0, 0, 0, 0],
    noise_sd=0.1,
    bounds={"a": (1, 9)},
)
STEPS = np.linspace(0, 3, 7)


def outcome_of(returned, problem):
    grid = None if problem.along is None else problem.curve_grid
    return attempt(lambda x, d: returned, [2.0], ("a",), (), ("level",), grid, 0)


@pytest.mark.parametrize(
    "returned",
    [
        {"stress": 7.0, "level": 2.0},
        pd.Series({"stress": 7.0, "level": 2.0}),
        pd.DataFrame({"stress": [7], "level": [2.0]}),
        pl.DataFrame({"stress": [7.0], "level": [2.0]}),
        xr.Dataset({"stress": 7.0, "level": 2.0}),
        namedtuple("Run", "stress level")(7.0, 2.0),
        {"level": 2.0, "stress": 7, "a": 2.0, "status": 1, "note": "ok", "mesh": np.ones((2, 3))},
        {"level": 2.0, "stress": np.array([7.0]), "ragged": [[1], [2, 3]], "log": None, "z": 1j},
    ],
)
def test_a_number_is_kept_from_any_container_and_the_rest_is_left_out(returned):
    outcome = outcome_of(returned, PLAIN)
    assert (outcome.outputs, outcome.further) == ([2.0], {"stress": 7.0}), outcome.message


def test_a_single_label_serves_an_output_that_has_no_name():
    assert attempt(lambda x, d: {"life": 3.0}, [2.0], ("a",), (), ("y",), None, 0).outputs == [3]
    assert outcome_of({"life": 3.0}, PLAIN).outputs is None


def test_only_a_measured_output_can_fail_a_run():
    outcome = outcome_of({"level": 2.0, "stress": np.inf, "strain": np.nan}, PLAIN)
    assert (outcome.outputs, outcome.further) == ([2.0], {"stress": None, "strain": None})
    assert outcome_of({"level": np.nan, "stress": 1.0}, PLAIN).outputs is None
    assert "exactly ['level']" in outcome_of({"levle": 2.0, "stress": 1.0}, PLAIN).message


@pytest.mark.parametrize(
    "returned",
    [
        {"t": STEPS, "level": STEPS, "flow": 2 * STEPS, "peak": 7, "mesh": np.ones(3), "ok": "y"},
        pd.DataFrame({"t": STEPS, "level": STEPS, "flow": 2 * STEPS, "peak": 7.0, "ok": "y"}),
        pd.DataFrame({"level": STEPS, "flow": 2 * STEPS, "peak": 7.0}, pd.Index(STEPS, name="t")),
        {"level": TIMES, "flow": 2 * TIMES, "peak": 7.0},
        xr.Dataset(
            {"level": ("t", STEPS), "flow": ("t", 2 * STEPS), "peak": 7.0, "mesh": ("k", [1, 2])},
            {"t": STEPS},
        ),
    ],
)
def test_a_further_curve_is_put_on_the_grid(returned):
    outcome = outcome_of(returned, CURVES)
    assert outcome.outputs == [0, 1, 2, 3], outcome.message
    assert outcome.further == {"flow": [0, 2, 4, 6], "peak": 7.0}


def test_they_are_told_stored_in_format_3_and_shown_last(tmp_path):
    campaign = pmi.Campaign(PLAIN, tmp_path)
    campaign.tell([1.0], [1.0])
    campaign.tell([2.0], {"level": 2.0, "stress": 20.0, "profile": np.ones(5)})
    campaign.tell([3.0, 4.0], [{"level": 3.0, "strain": 0.3}, {"level": np.nan, "stress": 1.0}])
    table = {"a": [5, np.nan, 6], "level": [5, np.nan, 6], "stress": [np.inf, 1, 60], "by": "me"}
    campaign.tell(pd.DataFrame(table))
    runs = pmi.Campaign(PLAIN, tmp_path).runs
    assert further_names(runs) == ["stress", "strain"]
    np.testing.assert_array_equal(runs["stress"], [np.nan, 20, np.nan, np.nan, np.nan, 60])
    assert runs["status"].tolist() == ["done"] * 3 + ["failed"] + ["done"] * 2
    formats = [json.loads(path.read_text())["format"] for path in sorted(tmp_path.glob("runs/*"))]
    assert formats == [1, 3, 3, 1, 3, 3]

    copy = pmi.Campaign(PLAIN)
    copy.tell(runs.reset_index())
    pd.testing.assert_frame_equal(copy.runs[further_names(copy.runs)], runs[["stress", "strain"]])


def test_told_curves_keep_them_in_every_layout():
    results = [{"level": k * TIMES, "flow": (k - 1) * TIMES**2, "peak": 7.0 * k} for k in (1, 2)]
    listed = pmi.Campaign(CURVES)
    listed.tell([1.0, 2.0], results)
    wide, long = pmi.Campaign(CURVES), pmi.Campaign(CURVES)
    wide.tell(listed.runs)
    long.tell(pd.concat(pd.DataFrame(r).assign(t=TIMES, a=k + 1.0) for k, r in enumerate(results)))
    for runs in (listed.runs, wide.runs, long.runs):
        assert sorted(further_names(runs)) == ["flow", "peak"]
        assert runs["peak"].tolist() == [7, 14]
        np.testing.assert_array_equal(np.stack(runs["flow"]), [0 * TIMES, TIMES**2])


def test_a_revision_replaces_them_and_keeps_the_old():
    campaign = pmi.Campaign(PLAIN)
    campaign.tell({"a": [1.0, 2, 3], "level": [1.0, 2, 3], "stress": [10.0, 20, 30]})
    campaign.correct(0, {"level": 1.0, "strain": 0.1})
    campaign.correct(1, [2.5])
    campaign.withdraw(2)
    np.testing.assert_array_equal(campaign.runs["stress"], [10, np.nan, np.nan])
    assert campaign.runs["strain"][0] == 0.1
    assert campaign.revisions["stress"].tolist() == [10, 20, 30]
