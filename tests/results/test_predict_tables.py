"""`predict` reads every column of its table. All data are simulated."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pymc_inverse as pmi
from pymc_inverse.results import prediction
from tests.support import QUICK, SHORT_CHAINS

pytestmark = pytest.mark.filterwarnings("error::UserWarning", SHORT_CHAINS)

GRID = np.linspace(0, 2, 5)
SIMULATORS = {
    "up": lambda x, d: x[..., :1] + GRID,
    "down": lambda x, d: x[..., :1] - GRID,
}
NEW = pd.DataFrame(
    {
        "experiment": ["down", "up", "down"],
        "time": [1, 2, 0.5],
        "mass": [1.2, 1.9, 1.5],
        "site": ["01", "02", "02"],
    }
)


def fitted(as_time=np.asarray):
    case, rng = np.arange(12).repeat(2), np.random.default_rng(0)
    mass, time = np.linspace(1, 2, 12)[case], np.tile([0.5, 2], 12)
    start = 2 * mass + case % 2 + rng.normal(0, 0.05, 12)[case]
    problem = pmi.InverseProblem(
        rng.normal(start + np.where(case < 6, time, -time), 0.02),
        groups=case,
        along={"time": as_time(time)},
        grid=as_time(GRID),
        experiments=np.where(case < 6, "up", "down"),
        covariates={"start": {"mass": mass, "site": np.where(case % 2, "02", "01")}},
        bounds={"start": (0, 8)},
        noise_sd=0.02,
    )
    options = {"random_seed": 0, "progressbar": False, **QUICK["sample_kwargs"]}
    return pmi.Result(problem, SIMULATORS, pmi.sample(problem, SIMULATORS, **options))


@pytest.fixture(scope="module")
def result():
    return fitted()


def medians(result, *table, **options):
    return result.predict(*table, n_cases=20, random_seed=0, **options).quantile(0.5)[0.5]


@pytest.mark.parametrize(
    "held",
    [
        pd.DataFrame,
        pl.from_pandas,
        lambda table: pl.from_pandas(table).lazy(),
        lambda table: table.to_dict("records"),
        lambda table: table.rename(columns=str.title),
        lambda table: table.set_index(["experiment", "site"]),
        lambda table: table.assign(site=[1, 2, 2], y=0),
    ],
)
def test_each_row_is_predicted_as_if_alone(result, held):
    alone = [
        medians(result, along=row.pop("time"), experiment=row.pop("experiment"), covariates=row)
        for row in NEW.to_dict("records")
    ]
    pd.testing.assert_series_equal(medians(result, held(NEW)), pd.concat(alone))
    # The cases scatter by 0.05, and twelve of them fix the effects to about that.
    np.testing.assert_allclose(pd.concat(alone), [1.4, 6.8, 3.5], atol=0.2)


def test_rows_without_places_are_each_a_curve(result):
    found = medians(result, NEW.drop(columns="time"), along=[0, 1])
    assert found.index.names == ["experiment", "mass", "site", "time", "output"]
    assert found.index.get_level_values("mass").tolist() == [1.2, 1.2, 1.9, 1.9, 1.5, 1.5]
    np.testing.assert_allclose(np.diff(found)[::2], [-1, 1, -1])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (NEW, {"covariates": {"mass": 1.5}}, "'mass', which is ignored because covariates="),
        (NEW, {"experiment": "up"}, "'experiment', which is ignored because experiment="),
        (NEW, {"along": [1]}, "'time', which is ignored because along="),
        (NEW[["time", "mass"]], {"case": 3}, "'mass', which is ignored because case="),
        (NEW.rename(columns={"mass": "kg"}), {}, r"\['kg'\], which are ignored, and lacks \['mass"),
        (NEW.rename(columns={"time": "h"}), {}, r"\['h'\], which are ignored, and lacks \['time"),
    ],
)
def test_what_is_ignored_is_named(result, table, options, message):
    with pytest.warns(UserWarning, match=message):
        medians(result, table, **options)


def test_saying_a_thing_twice_is_no_conflict(result):
    twice = medians(result, NEW, covariates=NEW[["mass", "site"]])
    pd.testing.assert_series_equal(twice, medians(result, NEW))
    own = {"time": [1], "mass": [1], "site": "01", "experiment": "up"}
    pd.testing.assert_series_equal(medians(result, own, case=0), medians(result, along=1, case=0))


def test_covariates_that_push_an_input_past_its_bounds(result):
    message = r"\{'mass': 5.0.*of 'start' outside its bounds, \(0, 8\)"
    with pytest.warns(UserWarning, match=message) as seen:
        prediction = result.predict(NEW.assign(mass=[1.5, 5, 4.5]), n_cases=20)
    assert len(seen) == 1
    with pytest.warns(UserWarning, match="above the upper bound of 'start'"):
        prediction.quantile()
    with pytest.warns(UserWarning, match=message):
        result.draw_inputs(5, covariates={"mass": 5})
    assert result.draw_inputs(50, covariates={"mass": 2.5})["start"].mean() > 5


def test_places_as_dates():
    def as_date(days):
        return pd.Timestamp("2024-02-28") + pd.to_timedelta(days, unit="D")

    result = fitted(as_date)
    found = medians(result, along=["2024-02-29", "2024-03-01"], experiment="up")
    assert found.index.get_level_values("time").tolist() == as_date([1, 2]).tolist()
    assert np.diff(found) == pytest.approx(1)
    assert len(medians(result, NEW.assign(time=as_date(NEW["time"])))) == 3
    with pytest.raises(ValueError, match="along does not hold dates"):
        medians(result, along=[1], experiment="up")


def test_many_conditions_are_predicted_in_blocks_and_within_a_limit(result, monkeypatch):
    options = {"along": np.linspace(0, 2, 7), "experiment": "up", "random_seed": 0}
    whole = result.predict(n_cases=10, **options)
    monkeypatch.setattr(prediction, "BLOCK", 3)
    monkeypatch.setattr(prediction, "MAX_VALUES", whole.draws.size)
    with pytest.warns(UserWarning, match="each population has 10 cases"):
        limited = result.predict(**options)
    np.testing.assert_array_equal(limited.draws, whole.draws)
    expected = np.quantile(whole.draws, 0.3, axis=(0, 1)).ravel()
    np.testing.assert_allclose(limited.quantile(0.3)[0.3], expected)
    shares = (whole.draws > 4).mean(axis=(0, 1, 3)).to_numpy()
    is_common = shares < 0.95  # a rarer tail gets cases of its own
    np.testing.assert_allclose(limited.exceedance(4)["probability"][is_common], shares[is_common])
    assert result.predict(n_cases=30, **options).draws.sizes["case"] == 30
    monkeypatch.setattr(prediction, "MAX_VALUES", 70)
    assert result.predict(case=0, **options).draws.shape == (1, 10, 7, 1)
