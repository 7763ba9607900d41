import io
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_inverse._checks import as_floats, as_outputs, as_rows, as_runs, common_index, is_labelled
from pymc_inverse._tables.readers import as_batch

NAMES = ("left", "right")
Pair = namedtuple("Pair", "right left")
COLUMNS = {"right": [2.0, None], "left": [1.0, 3.0]}
RECORDS = [{"right": 2.0, "left": 1.0}, {"left": 3.0, "right": None}]
FRAME = pd.DataFrame(COLUMNS)
MASKED = np.ma.masked_equal([2, -9], -9)
STRUCTURED = np.ma.array([(2, 1), (-9, 3)], [("right", int), ("left", int)], mask=[(0, 0), (1, 0)])
CUBE = xr.DataArray(FRAME.to_numpy(), dims=("run", "side"), coords={"side": list(FRAME)})

TABLES = {
    "pandas": FRAME,
    "nullable": FRAME.convert_dtypes(),
    "polars": pl.DataFrame(COLUMNS),
    "lazy": pl.LazyFrame(COLUMNS),
    "struct": pl.Series(RECORDS),
    "arrow": pa.table(COLUMNS),
    "batch": pa.record_batch(COLUMNS),
    "dataset": FRAME.to_xarray(),
    "array": CUBE,
    "transposed": CUBE.T,
    "structured": STRUCTURED,
    "recarray": FRAME.to_records(index=False),
    "dict of masked": {"right": MASKED, "left": pd.Series([1, 3], ["u", "v"])},
    "dict of foreign": {"right": pl.Series([2, None]), "left": pa.array([1, 3])},
    "dict of dicts": FRAME.to_dict(),
    "tuple of columns": Pair(MASKED, [1, 3]),
    "dicts": RECORDS,
    "tuples": [Pair(2, 1), Pair(np.ma.masked, 3)],
    "series": [row for _, row in FRAME.iterrows()],
    "data arrays": list(CUBE),
    "records": list(STRUCTURED),
    "frames": [pl.DataFrame([row]) for row in RECORDS],
    "untidy": FRAME.set_axis([" Right", "\ufeffLEFT\xa0"], axis=1),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_are_read_by_label_with_their_masks(kind):
    table, expected = TABLES[kind], [[1, 2], [3, np.nan]]
    assert is_labelled(table)
    np.testing.assert_array_equal(as_rows(table, NAMES, "t", allow_nan=True), expected)
    np.testing.assert_array_equal(as_batch(table, NAMES, "t"), expected)
    np.testing.assert_array_equal(as_runs([5, 6], table, ["k"], NAMES)[1], expected)
    with pytest.raises(ValueError, match="holds nan in column"):
        as_rows(table, NAMES, "t")
    with pytest.raises(ValueError, match="t has the columns"):
        as_rows(table, ("left", "middle"), "t", allow_nan=True)


@pytest.mark.parametrize(
    "returned",
    [
        RECORDS[1],
        RECORDS[1:],
        Pair(np.ma.masked, np.array([3.0])),
        FRAME.iloc[1],
        FRAME.iloc[1:],
        FRAME.iloc[1:].T,
        pl.DataFrame(COLUMNS)[1:],
        pa.table(COLUMNS)[1:],
        CUBE[1],
        FRAME.to_xarray().isel(index=1),
        [xr.DataArray(np.nan, name="right"), xr.DataArray(3, name="left")],
        STRUCTURED[1],
        STRUCTURED[1:],
        np.ma.masked_equal([3, 0], 0),
        [3, np.ma.masked],
        [np.ma.masked_equal([3, 0], 0)],
        xr.DataArray([3, np.nan], coords={"hour": [0.5, 2]}),
    ],
)
def test_one_result_is_read_by_label_with_its_mask(returned):
    np.testing.assert_array_equal(as_outputs(returned, NAMES, "r"), [3, np.nan])


@pytest.mark.parametrize(
    "returned",
    [[1, 2, 3], FRAME, {"a": 1, "b": 2}, pl.DataFrame({"a": [1], "b": [2]}), Pair([1, 2], 3), "x"],
)
def test_a_result_of_the_wrong_shape_or_labels_is_refused(returned):
    with pytest.raises(ValueError, match=r"^r "):
        as_outputs(returned, NAMES, "r")


@pytest.mark.filterwarnings("error")
def test_order_serves_only_where_labels_cannot():
    for unlabelled in (pl.DataFrame(np.array([[1, 2]])), np.array([(1, 2)], "f8,f8"), [[1, 2]]):
        assert not is_labelled(unlabelled)
        assert as_rows(unlabelled, NAMES, "t").tolist() == [[1, 2]]
    assert as_outputs(Pair(1, 2), ("y1", "y2"), "r").tolist() == [1, 2]
    with pytest.warns(UserWarning, match="none of the names"):
        assert as_outputs(Pair(1, 2), ("a", "b"), "r").tolist() == [1, 2]
    with pytest.raises(ValueError, match="label it with exactly"):
        as_outputs(Pair(1, 2), ("left", "b"), "r")
    with pytest.raises(ValueError, match="add"):
        as_rows(pd.Series({"right": 1, "lefft": 2}), NAMES, "t")
    assert as_rows([Pair(2, 1), [3, 4]], NAMES, "t").tolist() == [[1, 2], [3, 4]]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.permutations(range(3)), st.sampled_from([str, str.upper, " {} ".format]))
def test_neither_order_nor_spelling_of_columns_matters(order, spell):
    names, values = ("a", "b c", "d"), np.arange(6.0).reshape(2, 3)
    for frame in (dict, pd.DataFrame, pl.DataFrame, pa.table):
        table = frame({spell(names[k]): values[:, k] for k in order})
        np.testing.assert_array_equal(as_rows(table, names, "t"), values)


def test_names_that_differ_only_in_case_stay_apart():
    assert as_rows({"q ": 1, " Q": 2}, ("Q", "q"), "t").tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="ambiguous"):
        as_rows({"Flow": 1, "FLOW": 2}, ["flow"], "t")
    with pytest.raises(ValueError, match=r"add \['Q'\]"):
        as_runs({"q": [1, 2]}, None, ["q"], ["Q"])


def test_empty_rows_are_skipped_and_failed_runs_are_not():
    table = pd.DataFrame({"k": [1, None, 3, " "], "y": [2, None, None, ""]})
    for told in ((table, None), (table[["k"]], table["y"]), (table["k"], list(table["y"]))):
        points, outputs = as_runs(*told, ["k"], ["y"])
        np.testing.assert_array_equal(np.hstack([points, outputs]), [[1, 2], [3, np.nan]])
    assert as_rows(table, ["k"], "t").tolist() == [[1], [3]]
    with pytest.raises(ValueError, match="points holds nan in column 'k', row 1"):
        as_runs({"k": [1, None], "y": [2, 3]}, None, ["k"], ["y"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2,5", "decimal comma"),
        ("0,125", "decimal comma"),
        ("1,234", "decimal mark or a thousands"),
        ("1 234", "thousands separator"),
        ("1\u202f234,5", "thousands separator"),
        ("1,234.5", "thousands separator"),
        ("<1.5", "censored"),
        ("> 2,5", "censored"),
        ("<LOD", "censored"),
        ("n.d.", "censored"),
        ("−1.5", "minus sign"),
        ("1.5D+03", "Fortran"),
        ("(0.5)", "negative"),
        ("12 mm", "unit"),
    ],
)
def test_text_that_is_no_number_is_explained(text, cause):
    with pytest.raises(ValueError, match=f"position 1; .*{cause}") as caught:
        as_floats([1, text], "observed", allow_nan=True)
    assert "NaN" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "cure"), [("k;y\n1;2", "sep=';'"), ("Survey,\nk,y\n1,2", "skiprows")]
)
def test_a_misread_header_is_explained(text, cure):
    with pytest.raises(ValueError, match=cure):
        as_rows(pd.read_csv(io.StringIO(text)), ["k", "y"], "t")


def test_rows_labelled_in_another_order_are_refused():
    years = xr.DataArray([1, 2], coords={"year": [2001, 2002]})
    assert common_index(a=years, b=pd.Series([1, 2]), c=pl.Series([1, 2])).tolist() == [2001, 2002]
    for other in (years[::-1], years.to_pandas()[::-1], {"v": years[::-1]}):
        with pytest.raises(ValueError, match="different indexes"):
            common_index(a=years, b=other)
