"""Covariates, case labels and lazy frames are read as meant, or the slip is named."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inverse as pmi

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASES = np.arange(12).repeat(2)
MASS = np.linspace(52.5, 96.5, 12)
COMMON = {"bounds": {"k": (0, 9)}, "noise_sd": 0.1}


def make(groups=CASES, observed=None, **options):
    observed = np.cos(np.arange(len(groups))) if observed is None else observed
    return pmi.InverseProblem(observed, groups=groups, **COMMON, **options)


def covariate(by_case, convert=pd.Series):
    """From a value for each case, or a few that take turns."""
    values = [by_case[case % len(by_case)] for case in CASES]
    return make(covariates={"k": {"z": convert(values)}}).covariates


HOLDERS = {
    "list": list,
    "array": np.array,
    "pandas": pd.Series,
    "category": pd.Categorical,
    "polars": pl.Series,
    "polars categorical": lambda values: pl.Series(values, dtype=pl.Categorical),
    "polars enum": lambda values: pl.Series(values, dtype=pl.Enum([*sorted(set(values)), "x"])),
    "arrow": lambda values: pa.array(values).dictionary_encode(),
    "pandas arrow": lambda v: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(v).dictionary_encode())
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize(
    "levels", [["01", "02", "10"], ["1", "2", "3"], ["1", "2", "2b"], ["40-65", "65+", "<40"]]
)
def test_text_is_levels(holder, levels):
    found = covariate(levels, HOLDERS[holder])
    assert found.levels == {"z": levels}
    np.testing.assert_array_equal(found.values, np.tile(np.eye(3)[:, 1:], (4, 1)))


def test_numbers_are_a_slope_unless_they_are_categories():
    assert covariate([1, 2, 4]).levels == {"z": None}
    assert covariate([True, False]).levels == {"z": ["False", "True"]}
    for holder in ("category", "arrow", "pandas arrow"):
        assert covariate([1, 2, 4], HOLDERS[holder]).levels == {"z": ["1", "2", "4"]}


@pytest.mark.parametrize("amounts", [MASS, np.arange(40, 52), [0.5, 1.5]])
def test_measurements_that_were_read_as_text_keep_their_slope(amounts):
    with pytest.warns(UserWarning, match=f"text .'{amounts[0]}'.* read as numbers"):
        found = covariate(list(map(str, amounts)))
    np.testing.assert_array_equal(found.values[: len(amounts), 0], amounts)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["5 mg", "10 mg"], "'10 mg', '5 mg', which look like numbers with a unit"),
        (["east", "west", "West"], "'West' and 'west', which differ only in case"),
        (["east", "far west", "far\xa0west"], r"'far\\xa0west', which differ only in spaces"),
        (["east", "\u200beast", "west"], "differ only in spaces"),
        (["Genève", "Gene\u0300ve"], r"'Gene\\u0300ve' and 'Gen\\xe8ve'.*Unicode"),
        (["east", "west", "NA"], "'NA', which is taken as a level"),
        (list("abcdefghij"), r"10 levels for 12 cases \('a', 'b'"),
        (["east", "west"] * 5 + ["east", "wset"], r"'wset' in one case only \(11\)"),
        ([*MASS[:11], -99], "is -99 in case 11, and 52.5 to 92.5 in the others"),
        ([-999, -999, *MASS[2:]], "is -999 in case 0, 1,"),
        ([*MASS[:11], 965], "is 965 in case 11"),
        ([1] + [0] * 11, "is 1 in case 0, and 0 in the others"),
    ],
)
def test_a_suspicious_covariate_is_shown(values, message):
    with pytest.warns(UserWarning, match=message):
        covariate(values)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["52,5", "60,1", "71"], "'52,5' in row 0.*decimal comma"),
        ([*map(str, MASS[:11]), "96 kg"], "'96 kg' in row 22.*categorical"),
        ([*MASS[:11], "?"], r"'\?' in row 22"),
        (list(pd.date_range("2020", periods=3)), "Divide a duration"),
    ],
)
def test_a_covariate_that_is_nearly_numbers_is_refused(values, message):
    with pytest.raises(ValueError, match=message):
        covariate(values)


@given(st.sampled_from([[0, 1], [-1, 0, 1], [-1, 1], [1, 10, 100], [97, 98, 99], list(MASS)]))
def test_ordinary_numbers_pass_in_silence(values):
    np.testing.assert_array_equal(covariate(values).values[: len(values), 0], values)


def test_a_change_within_a_case_shows_both_values():
    sex = np.where(CASES % 2, "m", "f").tolist()
    with pytest.raises(ValueError, match=r"rows 22 and 23, case 11 has 'm' and 'M', .* alike"):
        make(covariates={"k": {"sex": [*sex[:-1], "M"]}})
    with pytest.raises(ValueError, match=r"case 0 has 0.0 and 1.0.*as a condition"):
        make(covariates={"k": np.arange(24)})


@pytest.mark.parametrize(
    "groups", [[1, "1", 2, "2"], [1.0, "1", 2, 2], pd.Series([1, "1", "b", "b"])]
)
def test_a_number_and_its_text_are_one_case(groups):
    with pytest.warns(UserWarning, match="as numbers and as text, such as 1.* and '1'"):
        assert make(groups).case_index.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["anna", "Anna", "ben"], "'anna' and 'Anna', which differ only in case"),
        (["07", "7", "8"], "how a number is written"),
        (["Zoë", "Zoe\u0308", "ben"], "Unicode"),
        (["anna", "ben", "Grand Total"], "'Grand Total', which is taken as a further case"),
        (["anna", "anna Total", "ben"], "'anna Total'"),
        (pl.Series(["anna", "#N/A", "ben"]), "'#N/A'"),
        ({"site": ["a", "A", "b"], "year": [1, 1, 1]}, "differ only in case"),
    ],
)
def test_suspicious_labels_stay_apart_and_are_shown(groups, message):
    with pytest.warns(UserWarning, match=message):
        assert len(make(groups, [1, 2, 3]).case_labels) == 3


def test_a_row_of_totals_without_groups():
    with pytest.warns(UserWarning, match="index of observed has the label 'Mean'"):
        pmi.InverseProblem(pd.Series([1, 3, 2], ["a", "b", "Mean"]), **COMMON)
    with pytest.warns(UserWarning, match="14 in its last row, 4, which is the sum"):
        pmi.InverseProblem([2, 3, 4, 5, 14], **COMMON)
    assert len(pmi.InverseProblem([1, -1, 2, -1, 1], **COMMON).observed) == 5


def test_curves_need_groups():
    with pytest.warns(UserWarning, match=r"without groups=, so each of the 3 rows"):
        pmi.InverseProblem([1, 2, 3], along=[0, 1, 2], **COMMON)
    assert len(make(np.arange(3), along=[0, 1, 2]).case_labels) == 3
    one = pmi.InverseProblem([1, 2, 3], along=[0, 1, 2], shared=["k"], **COMMON)
    assert len(one.case_labels) == 1


def unordered():
    """A query that promises no order of rows."""
    load = np.linspace(1, 2, 40)
    rows = pl.LazyFrame({"id": np.arange(40), "load": load, "y": 3 * load, "sd": load / 9})
    return rows.group_by("id").mean()


def test_columns_of_one_lazy_frame_stay_paired():
    rows = unordered()
    problem = pmi.InverseProblem(
        rows.select("y"),
        conditions=rows.select("load"),
        groups=rows.select("id"),
        noise_sd=rows.select("sd"),
        covariates={"k": {"z": rows.select("load")}},
        bounds={"k": (0, 9)},
    )
    load = 1 + problem.case_labels.to_numpy()[:, None] / 39
    for found in (problem.observed / 3, problem.noise_sd * 9, problem.covariates.values):
        np.testing.assert_allclose(found, load)
    runs = rows.with_columns(k=2 * pl.col("load"))
    for told in ((runs,), (runs.select("k", "load"), runs.select("y"))):
        campaign = pmi.Campaign(problem)
        campaign.tell(*told)
        np.testing.assert_allclose(campaign.runs["y"], 1.5 * campaign.runs["k"])
    emulator = pmi.Kriging().fit(rows.select("load"), rows.select("y"))
    np.testing.assert_allclose(emulator.y_train_, 3 * emulator.X_train_)


def test_a_lazy_frame_beside_an_array_must_keep_its_order():
    shuffled = pl.LazyFrame({"y": np.arange(40.0)}).select(pl.col("y").shuffle())
    with pytest.raises(ValueError, match=r"lazy observed gave rows in an order.*collect\(\)"):
        pmi.InverseProblem(shuffled, conditions=np.arange(40), **COMMON)
    scanned = pl.scan_csv(io.StringIO("y\n3\n1\n2\n"))
    assert pmi.InverseProblem(scanned, conditions=[1, 2, 3], **COMMON).observed[0] == 3
