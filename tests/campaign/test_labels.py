"""Told results and a simulator's results are read by label, whatever holds them."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_inverse as pmi
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

PROBLEM = curved_problem()
NAMES = ["a", "b", "d", "y1", "y2"]


def polars(columns):
    return pytest.importorskip("polars").DataFrame(columns)


def named_rows(columns):
    row = namedtuple("Row", list(columns))
    return [row(*values) for values in zip(*columns.values(), strict=True)]


def data_array(columns):
    return xr.DataArray(
        np.transpose(list(columns.values())), dims=["run", "name"], coords={"name": list(columns)}
    )


def dataset(columns):
    return xr.Dataset({name: ("run", values) for name, values in columns.items()})


def records(columns):
    return pd.DataFrame(columns).to_records(index=False)


@pytest.mark.parametrize("table", [polars, named_rows, data_array, dataset, records])
@pytest.mark.parametrize("together", [True, False])
def test_tell_and_correct(table, together):
    campaign = pmi.Campaign(PROBLEM, random_seed=0)
    points = campaign.ask(3)
    values = np.hstack([points, curved(points[:, :2], points[:, 2:])])

    def backwards(names):
        return table({name: values[:, NAMES.index(name)] for name in names[::-1]})

    campaign.tell(*[backwards(NAMES)] if together else [backwards(NAMES[:3]), backwards(NAMES[3:])])
    np.testing.assert_array_equal(campaign.runs[NAMES], values)
    campaign.correct(1, table({"y2": [2.0], "y1": [1.0]}))
    assert campaign.runs.loc[1, NAMES[3:]].tolist() == [1, 2]


def test_a_masked_output_is_a_failed_run_and_an_empty_row_is_none():
    campaign = pmi.Campaign(PROBLEM, random_seed=0)
    points = np.vstack([campaign.ask(2), [np.nan] * 3])
    campaign.tell(points, np.ma.masked_equal([[1, 2], [-9999, 2], [-9999, -9999]], -9999))
    assert campaign.runs["status"].tolist() == ["done", "failed"]


@pytest.mark.filterwarnings(SHORT_CHAINS, "ignore:.*where runs failed")
def test_calibrate():
    kinds = [
        lambda y1, y2: polars({"y2": [y2], "y1": [y1]}),
        lambda y1, y2: namedtuple("Result", ["y2", "y1"])(y2, y1),
        lambda y1, y2: xr.Dataset({"y2": y2, "y1": y1}),
        lambda y1, y2: xr.DataArray([y2, y1], coords={"name": ["y2", "y1"]}),
        lambda y1, y2: pd.Series({"y2": y2, "y1": y1}),
        lambda y1, y2: np.ma.array([y1, y2]),
        lambda y1, y2: np.ma.array([y1, y2], mask=[False, True]),
        lambda y1, y2: {"y2": y2, "y3": y1},
    ]
    pytest.importorskip("polars")
    runs = pmi.calibrate(
        PROBLEM,
        lambda x, d: kinds.pop(0)(*curved(x, d)),
        budget=8,
        criterion=None,
        random_seed=0,
        **QUICK,
    ).runs
    assert runs["status"].tolist() == ["done"] * 6 + ["failed"] * 2 and "y3" in runs["message"][7]
    good = runs[NAMES].to_numpy()[:6]
    np.testing.assert_array_equal(good[:, 3:], curved(good[:, :2], good[:, 2:3]))
