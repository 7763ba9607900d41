"""A problem is the same whatever its arguments are held in."""

import copy
import io
import pickle
from collections import namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pymc_inverse as pmi

SHEET = pd.DataFrame(
    {
        "site": ["a", "a", "b", "a"],
        "year": [1, 1, 1, 2],
        "flow": [3.5, 4, 5, 6],
        "depth": [1, 2, np.nan, 4],
        "speed": [5, 6, 7, 8.0],
        "speed_sd": [0.5, 0.6, 0.7, 0.8],
        "depth_sd": [0.1, 0.2, np.nan, 0.4],
    }
)
ARGUMENTS = {
    "observed": ["depth", "speed"],
    "conditions": ["flow"],
    "groups": ["site", "year"],
    "noise_sd": ["speed_sd", "depth_sd"],
}
BOUNDS = {"k": (1, 9), "j": (0, 1)}
PRIOR = pmi.NIWPrior.from_expert([5, 0.5], [2, 0.1])
Inputs, Outputs = namedtuple("Inputs", "j k"), namedtuple("Outputs", "speed depth")


def make(sheet=SHEET, convert=lambda table: table, **changes):
    tables = {name: convert(sheet[columns]) for name, columns in ARGUMENTS.items()}
    return pmi.InverseProblem(**(tables | {"bounds": BOUNDS, "prior": PRIOR} | changes))


def columns_of(table):
    return {name: table[name].to_numpy() for name in table}


def masked(table):
    return {
        name: np.ma.array(np.where(v.isna(), -9, v), mask=v.isna()) for name, v in table.items()
    }


CONVERSIONS = {
    "pandas": lambda table: table,
    "polars": pl.from_pandas,
    "arrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dataset": pd.DataFrame.to_xarray,
    "structured": lambda table: table.to_records(index=False),
    "tuple": lambda table: namedtuple("Table", list(table))(**columns_of(table)),
    "records": lambda table: table.to_dict("records"),
    "masked": lambda table: masked(table.rename(columns=lambda name: name.removesuffix("_sd"))),
}


def assert_is_the_sheet(problem):
    assert (problem.output_names, problem.condition_names) == (("depth", "speed"), ("flow",))
    np.testing.assert_array_equal(problem.observed, SHEET[["depth", "speed"]])
    np.testing.assert_array_equal(problem.conditions, SHEET[["flow"]])
    np.testing.assert_array_equal(problem.noise_sd, SHEET[["depth_sd", "speed_sd"]].fillna(0.4))
    assert problem.case_index.tolist() == [0, 0, 1, 2]
    assert problem.case_labels.tolist() == ["('a', 1)", "('b', 1)", "('a', 2)"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", CONVERSIONS)
def test_every_container_with_and_without_empty_rows(kind):
    assert_is_the_sheet(make(convert=CONVERSIONS[kind]))
    header, *lines = SHEET.to_csv(index=False).splitlines()
    text = "\n".join([header, lines[0], ",,,,,,", *lines[1:], ",,,,,,"])
    problem = make(pd.read_csv(io.StringIO(text)), CONVERSIONS[kind])
    assert_is_the_sheet(problem)
    assert problem.observation_labels.tolist() == [0, 2, 3, 4]


def test_a_row_that_is_only_partly_empty_is_not_skipped():
    with pytest.raises(ValueError, match="conditions holds nan in column 'flow', row 2"):
        make(SHEET.assign(flow=[1, 2, None, 4], speed=[5, 6, None, 8]))
    with pytest.raises(ValueError, match="groups has no label at position 1"):
        make(SHEET.assign(site=["a", " ", "b", "a"]))
    with pytest.warns(UserWarning, match="'a' and 'a ', which differ only in spaces"):
        make(SHEET.assign(site=["a", "a ", "b", "a"]))


def test_groups_of_two_levels():
    both = SHEET[["site", "year"]]
    pairs = list(both.itertuples(index=False, name=None))
    for groups in (pd.MultiIndex.from_frame(both), pairs, pd.Series(pairs), [both.site, both.year]):
        assert_is_the_sheet(make(groups=groups))
    assert make(groups=pl.Series([7, 7, 3, 7])).case_labels.tolist() == [7, 3]
    assert make(groups=[7, 7, 3, 7]).case_labels.dtype.kind == "i"


def test_data_arrays_are_read_by_their_dimensions():
    sheet = SHEET.set_axis(pd.Index(list("wxyz"), name="visit"))
    cube = xr.DataArray(sheet[["depth", "speed"]].rename_axis(columns="gauge"))
    flow = sheet["flow"].to_xarray()
    assert_is_the_sheet(make(sheet, observed=cube.T, conditions=flow))
    with pytest.raises(ValueError, match="different indexes"):
        make(sheet, observed=cube, conditions=flow[::-1])


def test_foreign_tables_may_still_be_known_by_position():
    flow = SHEET["flow"].to_xarray()
    problem = make(observed=2 * flow, conditions=flow, noise_sd=1)
    assert (problem.condition_names, problem.output_names) == (("flow",), ("y",))
    problem = make(convert=pl.from_pandas, scales={"d": "log"}, noise_sd={"y2": 2, "y1": 1})
    assert (problem.scales[2], problem.noise_sd[0].tolist()) == ("log", [1, 2])


@pytest.mark.parametrize(
    "noise",
    [
        Outputs(2, 1),
        {" Speed": 2, "DEPTH": 1},
        pd.Series({"speed": 2, "depth": 1}).to_xarray(),
        pl.DataFrame({"speed": [2], "depth": [1]}),
        np.array([(2, 1)], [("speed", float), ("depth", float)])[0],
    ],
)
def test_noise_per_output(noise):
    for stated in (noise, pmi.NoisePrior(noise)):
        assert make(noise_sd=stated).noise_sd.tolist() == [[1, 2]] * 4


@pytest.mark.parametrize(
    "bounds",
    [
        namedtuple("Box", "k j")((1, 9), namedtuple("Range", "high low")(1, 0)),
        {"k": {"max": 9, "min": 1}, "j": pl.Series([0, 1])},
        pd.Series(BOUNDS),
        pl.DataFrame(BOUNDS),
        pd.DataFrame({"Upper": [9, 1], "Lower": [1, 0]}, ["k", "j"]),
        pl.DataFrame({"input": ["k", "j"], "high": [9, 1], "low": [1, 0]}),
    ],
)
def test_bounds(bounds):
    problem = make(bounds=bounds, condition_bounds={"Flow ": (0, 7)})
    assert problem.input_names == ("k", "j")
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([1, 0, 0], [9, 1, 7])


@pytest.mark.parametrize(
    "held",
    [
        Inputs,
        lambda j, k: pl.DataFrame({"j": [float(j)], "k": [float(k)]}),
        lambda j, k: pd.Series({"j": j, "k": k}).to_xarray(),
        lambda j, k: pd.DataFrame({"value": [j, k]}, ["j", "k"]),
    ],
)
def test_priors(held):
    for sd in (held(0.1, 2), {"k": 2, "j": 0.1}):
        prior = make(prior=pmi.NIWPrior.from_expert(held(0.5, 5), sd)).prior
        np.testing.assert_allclose([*prior.mu, *prior.scale.flat], [*PRIOR.mu, *PRIOR.scale.flat])


def test_labelled_matrices():
    corr = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], list("abc"), list("abc"))
    mean, shuffled = dict.fromkeys("abc", 0), corr.loc[list("cab"), list("cab")]
    for matrix in (
        shuffled,
        shuffled[list("bca")],
        shuffled.to_dict(),
        xr.DataArray(shuffled),
        pl.from_pandas(shuffled),
    ):
        np.testing.assert_allclose(pmi.NIWPrior(mean, 1, matrix, 5).scale, corr)
        prior = pmi.NIWPrior.from_expert(mean, [1, 1, 1], corr=matrix)
        np.testing.assert_allclose(prior.scale, 2 * corr)
    bounds = dict.fromkeys("abc", (-5, 5))
    make(bounds=bounds, prior=pmi.NIWPrior([0, 0, 0], 1, corr, 5))
    with pytest.raises(ValueError, match="label the mean too"):
        make(bounds=bounds, prior=pmi.NIWPrior.from_expert([0] * 3, [1] * 3, corr=shuffled))
    with pytest.raises(ValueError, match="label the mean too"):
        make(prior=pmi.NIWPrior.from_expert([5, 0.5], Inputs(0.1, 2)))


def test_delta_method_matches_labels():
    mean, sd = pmi.delta_method(np.log, {"a": 1, "b": 10}, pd.Series({"b": 2, "a": 0.1}))
    assert (mean["a"], sd) == (0, pytest.approx({"a": 0.1, "b": 0.2}))


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_are_equal_and_immutable(again):
    assert_is_the_sheet(again(make()))
    problem = again(make(noise_sd=pmi.NoisePrior([1, 2])))
    for array in (
        problem.observed,
        problem.prior.mu,
        again(PRIOR).scale,
        problem.noise_prior.median,
    ):
        assert not array.flags.writeable
    for value, name in (
        (problem, "truncated"),
        (again(PRIOR), "a"),
        (problem.noise_prior, "median"),
    ):
        with pytest.raises(AttributeError, match="cannot be changed"):
            setattr(value, name, 1)
    for name in pmi.criteria.__all__:
        if name != "Criterion":
            criterion = getattr(pmi.criteria, name)()
            assert again(criterion) == criterion


def test_the_callers_noise_stays_its_own():
    median = np.array([1.0, 2])
    prior = pmi.NoisePrior(median)
    median[0] = 3
    assert prior.median.tolist() == [1, 2]
