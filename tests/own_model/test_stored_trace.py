"""A trace is stored whatever its labels."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_inverse._compat import make_trace, write_trace
from pymc_inverse._netcdf import storable

DRAWS = np.arange(6.0).reshape(1, 3, 2)


def objects(*entries):
    return pd.Index(entries, dtype=object, tupleize_cols=False)


def stored(posterior, folder):
    write_trace(make_trace({"posterior": posterior}), folder / "trace.nc")
    return xr.load_dataset(folder / "trace.nc", group="posterior", engine="h5netcdf")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (objects("Zoë", "a/b"), ["Zoë", "a/b"]),
        (objects(3, 4), [3, 4]),
        (objects(1, "b"), ["1", "b"]),
        (objects("a", None), ["a", "None"]),
        (objects(("a", 1), ("a", 2)), ["('a', 1)", "('a', 2)"]),
        (objects(2**70, 1), [str(2**70), "1"]),
        (objects(Decimal("0.10"), Decimal(2)), ["0.10", "2"]),
        (objects(datetime.time(9), datetime.time(17)), ["09:00:00", "17:00:00"]),
        (objects(datetime.date(1, 1, 1), datetime.date.max), ["0001-01-01", "9999-12-31"]),
        (pd.period_range("2024-01", periods=2, freq="M"), ["2024-01", "2024-02"]),
        (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
        (pd.CategoricalIndex(["low", "high"]), ["low", "high"]),
        (
            pd.date_range("2024-01-01", periods=2, tz="UTC"),
            ["2024-01-01 00:00:00+00:00", "2024-01-02 00:00:00+00:00"],
        ),
    ],
)
def test_labels(tmp_path, labels, expected):
    found = stored(xr.Dataset({"z": (("chain", "draw", "k"), DRAWS)}, {"k": labels}), tmp_path)
    assert found["k"].to_numpy().tolist() == expected
    np.testing.assert_array_equal(found["z"], DRAWS)


def test_levels_slashes_and_attributes(tmp_path):
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 2)], names=["site", "day"])
    dims = "chain", "draw", "k"
    posterior = xr.Dataset(
        {"m/s": (dims, DRAWS), "m_s": (dims, -DRAWS)},
        xr.Coordinates.from_pandas_multiindex(index, "k"),
        {"tuned": True, "seed": None, "steps": 3},
    )
    # Only ArviZ 0 lets a trace hold such a name.
    found = stored(storable({"posterior": posterior})["posterior"], tmp_path)
    np.testing.assert_array_equal(found["m_s"], -DRAWS)
    np.testing.assert_array_equal(found["m_s_"], DRAWS)
    assert found["day"].to_numpy().tolist() == [1, 2]
    assert found.attrs == {"tuned": "True", "seed": "None", "steps": 3}
