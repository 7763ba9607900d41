"""A curve is read by its own axis, wherever it comes in. All data are simulated."""

import datetime
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pymc_inverse as pmi
from pymc_inverse._tables.curves import read_curve, read_curves
from pymc_inverse.likelihood.study import Study
from tests.support import QUICK, SHORT_CHAINS

pytestmark = pytest.mark.filterwarnings("error::UserWarning", SHORT_CHAINS)
# Four cases and six runs draw remarks from the checks of a fit.
SMALL_FIT = pytest.mark.filterwarnings("ignore::UserWarning")

GRID = np.linspace(0, 8, 17)
MEASURED = np.tile([1, 2.2, 4.3], 4)
# Uneven, as a solver's steps are, and not ending on the grid.
STEPS = np.array([0, 0.01, 0.3, 1.7, 2.9, 6, 8.4])
POINTS = np.array([[1, 0.2], [2, 0.9], [3, 0.4], [1.5, 0.6], [2.5, 0.1], [2.2, 0.7]])
HOUR, START = pd.Timedelta(hours=1), pd.Timestamp("2024-03-30 22:00")


def line(x, at=GRID):
    """Straight, so that interpolation loses nothing."""
    x = np.asarray(x)
    return x[..., :1] + x[..., 1:] * np.asarray(at)


def make(along=MEASURED, grid=GRID, observed=None, **options):
    rng = np.random.default_rng(0)
    inputs = rng.normal([2, 0.5], 0.1, (4, 2)).repeat(3, axis=0)
    return pmi.InverseProblem(
        observed or {"level": rng.normal(inputs[:, 0] + inputs[:, 1] * MEASURED, 0.1)},
        groups=np.arange(4).repeat(3),
        along=pd.Series(along, name="time"),
        grid=grid,
        noise_sd=0.1,
        bounds={"start": (1, 3), "slope": (0, 1)},
        **options,
    )


def told(curve, problem=None):
    campaign = pmi.Campaign(problem or make())
    campaign.tell(POINTS[0], curve)
    return campaign.runs["level"][0]


def series(x, at, name="time"):
    return pd.Series(line(x, at), pd.Index(at, name=name))


FORMS = {
    "series": lambda at, y: pd.Series(y, at),
    "index": lambda at, y: pd.DataFrame({"level": y}, pd.Index(at, name="t")),
    "column": lambda at, y: pd.DataFrame({"other": -y, "level": y, "Time (h)": at}),
    "polars": lambda at, y: pl.DataFrame({"time": at, "level": y}),
    "lazy": lambda at, y: pl.LazyFrame({"time": at, "level": y}),
    "dict": lambda at, y: {"level": y, "time": at},
    "by place": lambda at, y: dict(zip(at, y, strict=True)),
    "dict of series": lambda at, y: {"level": pd.Series(y, at)},
    "records": lambda at, y: np.rec.fromarrays([at, y], names="time,level"),
    "rows": lambda at, y: [{"time": t, "level": v} for t, v in zip(at, y, strict=True)],
    "data array": lambda at, y: xr.DataArray(y, {"time": at}),
    "coordinate": lambda at, y: xr.DataArray(y, {"time": ("step", at)}, "step"),
    "dataset": lambda at, y: xr.Dataset({"level": ("time", y)}, {"time": at}),
    "falling": lambda at, y: pd.Series(y, at)[::-1],
    "single": lambda at, y: pd.Series(y, at.astype(np.float32)),
    "durations": lambda at, y: pd.Series(y, at * HOUR),
}


@pytest.mark.parametrize("at", [STEPS, GRID - 0.5, GRID], ids=["own", "early", "grid"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_by_its_axis(form, at):
    expected = np.where(at[-1] < GRID, np.nan, line(POINTS[0]))
    np.testing.assert_allclose(told(FORMS[form](at, line(POINTS[0], at))), expected, rtol=1e-6)


@given(st.lists(st.floats(0, 8), max_size=30), st.integers(0, 99))
def test_interpolation_is_numpys(inner, seed):
    at = np.unique(np.round([-0.7, *inner, 8.6], 3))
    y = np.random.default_rng(seed).normal(size=at.size)
    found = read_curve(pd.Series(y, pd.Index(at, name="time")), make().curve_grid, "y").values
    np.testing.assert_allclose(found[:, 0], np.interp(GRID, at, y), atol=1e-12)


def test_what_solvers_return():
    solution = solve_ivp(lambda t, y: [0.2], (0, 8), [1.0])
    np.testing.assert_allclose(told(solution), line(POINTS[0]))
    event = np.array([0, 3, 3, 8.0])  # a jump is reported twice
    found = told({"time": event, "level": [0, 0, 1, 1]})
    np.testing.assert_array_equal(found, GRID >= 3)
    with pytest.raises(ValueError, match="2 states"):
        told(solve_ivp(lambda t, y: y, (0, 8), [1.0, 1.0]))
    with pytest.raises(ValueError, match="turns back"):
        told(series(POINTS[0], np.tile(STEPS, 2)))


def test_several_outputs_each_need_only_their_own_data():
    early = np.where(MEASURED < 2, 1.0, np.nan)
    grid = make(observed={"level": MEASURED, "flow": early}).curve_grid
    both = np.stack([-STEPS, STEPS])
    cube = xr.DataArray(both, {"what": ["flow", "level"], "time": STEPS})
    for curve in (cube, cube.T, cube.to_pandas(), cube.to_dataset("what")):
        np.testing.assert_allclose(read_curve(curve, grid, "y").values, np.c_[GRID, -GRID])
    assert grid.is_good(np.c_[GRID, np.where(GRID > 1, np.nan, 0)])
    assert not grid.is_good(np.c_[np.where(GRID > 1, np.nan, 0), GRID])


@pytest.mark.parametrize("at", [STEPS[:5], GRID + 1.5, GRID / 2])
def test_an_axis_that_misses_the_data_is_refused(at):
    with pytest.raises(ValueError, match=r"runs from .* but 'level' was measured from 1 to 4.3"):
        told(series(POINTS[0], at))


def test_an_end_between_two_places_serves_the_data_before_it():
    at = np.array([0.9, 4, 4.3])
    found = told(pd.Series([0, 0, 3.0], at))
    assert np.interp(4.3, GRID[2:10], found[2:10]) == pytest.approx(3)
    assert np.isnan(found[[0, 1, 10]]).all()


def test_labels_that_are_no_places_keep_the_order():
    y = line(POINTS[0]) ** 2
    for index in (None, np.arange(17), list("abcdefghijklmnopq"), GRID + 1e-4, GRID * HOUR):
        np.testing.assert_array_equal(told(pd.Series(y, index)), y)
    np.testing.assert_array_equal(told(pd.DataFrame({"level": y, "stored": y.cumsum()})), y)
    doubtful = {
        "row numbers": range(100, 117),
        "another unit": pd.Index(GRID * 3600, name="time"),
        "another quantity": pd.Index(GRID**3, name="strain"),
        "cannot be compared": START + GRID * HOUR,
    }
    for doubt, index in doubtful.items():
        with pytest.warns(UserWarning, match=f"{doubt}, so it is read by position"):
            np.testing.assert_array_equal(told(pd.Series(y, index)), y)
    with pytest.warns(UserWarning, match="in the grid's unit"):
        told(series(POINTS[0], STEPS * 3600))
    with pytest.raises(ValueError, match="row numbers"):
        told(pd.Series(np.ones(40), range(1, 41)))


@pytest.mark.parametrize(
    ("style", "cause"),
    [("{} h".format, "a unit"), (lambda t: str(t).replace(".", ","), "decimal comma")],
)
def test_places_as_text_that_is_no_number_are_named(style, cause):
    y = line(POINTS[0])
    for curve in (pd.Series(y, map(style, GRID)), {"Time": list(map(style, GRID)), "level": y}):
        with pytest.warns(UserWarning, match=f"{cause}.*read by position"):
            np.testing.assert_array_equal(told(curve), y)
    with pytest.raises(ValueError, match=cause):
        told({"t": list(map(style, STEPS)), "level": STEPS})


@pytest.mark.parametrize("kind", ["dates", "summer time"])
def test_dates_as_a_file_holds_them(kind):
    as_time = TIMES[kind]
    curve = {"Date": [str(time) for time in as_time(STEPS)], "level": line(POINTS[0], STEPS)}
    found = told(curve, make(as_time(MEASURED), as_time(GRID)))
    np.testing.assert_allclose(found, line(POINTS[0]), rtol=1e-6)


def test_the_time_that_a_run_took_is_no_axis():
    y = line(POINTS[0])
    np.testing.assert_array_equal(told(pd.DataFrame({"level": y, "seconds": 3.2})), y)
    np.testing.assert_array_equal(told({"level": y, "time": 3.2}), y)


LATE = GRID + 0.5
BLOCKS = {
    "columns": lambda x: pd.DataFrame(line(x, STEPS), columns=STEPS),
    "header": lambda x: pl.DataFrame(line(x, STEPS), list(map(str, STEPS)), orient="row"),
    "data array": lambda x: xr.DataArray(line(x, STEPS), {"time": STEPS}, ("run", "time")),
    "list": lambda x: [series(one, STEPS * (1 + one[1])) for one in x],
    "frames": lambda x: [pd.DataFrame({"t": STEPS, "level": line(one, STEPS)}) for one in x],
    "solutions": lambda x: [solve_ivp(lambda t, y, b=b: [b], (0, 8), [a]) for a, b in x],
}
NAMED_BLOCKS = {
    "dict": lambda x: {"time": STEPS, "level": line(x, STEPS)},
    "dataset": lambda x: BLOCKS["data array"](x).T.to_dataset(name="level"),
}


@pytest.mark.parametrize("form", BLOCKS | NAMED_BLOCKS)
def test_several_runs_at_once(form):
    curves, campaign = (BLOCKS | NAMED_BLOCKS)[form](POINTS), pmi.Campaign(make())
    campaign.tell(POINTS, curves)
    np.testing.assert_allclose(np.stack(campaign.runs["level"]), line(POINTS))
    np.testing.assert_allclose(read_curves(curves, make().curve_grid, 6, "y")[..., 0], line(POINTS))


def test_a_long_table_of_runs():
    runs = pd.DataFrame(POINTS, columns=["start", "slope"])
    runs = runs.assign(time=[STEPS] * 6, level=list(line(POINTS, STEPS)))
    for table in (runs, runs.explode(["time", "level"]), pl.from_pandas(runs).lazy()):
        campaign = pmi.Campaign(make())
        campaign.tell(table)
        np.testing.assert_allclose(np.stack(campaign.runs["level"]), line(POINTS))


@pytest.mark.parametrize("form", BLOCKS)
def test_an_emulator_is_moved_onto_the_problems_grid(form):
    emulator = pmi.Kriging(trend="linear").fit(POINTS, BLOCKS[form](POINTS))
    emulator = pickle.loads(pickle.dumps(emulator))
    np.testing.assert_allclose(Study(make(), emulator).emulators[0].y_train_, line(POINTS))


def test_further_runs_and_scores_follow_the_fitted_axis():
    emulator = pmi.Kriging(trend="linear").fit(POINTS, pd.DataFrame(line(POINTS), columns=GRID))
    new = POINTS[:3] + 0.05
    more = emulator.with_runs(new, BLOCKS["data array"](new))
    np.testing.assert_allclose(more.y_train_[6:], line(new))
    assert emulator.score(new, BLOCKS["list"](new)) == pytest.approx(1)
    with pytest.raises(ValueError, match="pass curves that cover those"):
        emulator.with_runs(new, pd.DataFrame(line(new, LATE), columns=LATE))
    short = pmi.Kriging().fit(POINTS, pd.DataFrame(line(POINTS), columns=GRID / 2))
    with pytest.raises(ValueError, match="was measured from"):
        Study(make(), short)


def test_the_score_of_curves_of_two_outputs():
    def both(x):
        return np.stack([line(x), np.sin(line(x))], axis=-1)

    emulator, new = pmi.Kriging().fit(POINTS, both(POINTS)), POINTS[:4] + 0.1
    errors = ((emulator.predict(new) - both(new)) ** 2).mean(axis=0)
    assert emulator.score(new, both(new)) == pytest.approx(1 - (errors / both(new).var(0)).mean())
    table = pd.DataFrame(line(POINTS, [0, 5]), columns=["near", "far"])
    assert pmi.Kriging().fit(POINTS, table).score(POINTS, table[["far", "near"]]) > 0.999


def cut_off(x, d):
    return np.where(4.5 + 3 * x[..., 1:] < GRID, np.nan, line(x))


def test_a_curve_that_stops_after_the_data_is_a_good_run(tmp_path):
    campaign = pmi.Campaign(make(), tmp_path)
    campaign.tell(POINTS, cut_off(POINTS, None))
    campaign.tell(campaign.runs)  # which changes nothing
    runs = pmi.Campaign(make(), tmp_path).runs
    assert (runs["status"] == "done").all() and "from 0 to 5" in runs["message"][0]
    np.testing.assert_array_equal(np.stack(runs["level"]), cut_off(POINTS, None))

    later = make(along=MEASURED + 2)
    assert pmi.Campaign(later, tmp_path).runs["status"].eq("done").tolist() == [0, 1, 0, 0, 0, 1]
    campaign.correct(0, series(POINTS[0], STEPS))
    assert pmi.Campaign(later, tmp_path).runs["status"][0] == "done"
    assert np.isnan(campaign.revisions["level"].iloc[0][-1])
    for bad in (np.where(GRID > 4, np.nan, 1), np.where(GRID > 7, np.inf, 1)):
        campaign.correct(1, bad)
        assert campaign.runs["status"][1] == "failed"


@SMALL_FIT
def test_a_campaign_reads_its_fine_and_coarse_simulators_alike(tmp_path):
    script = "import sys; a, b = map(float, sys.argv[1:]); print('t,level')\n"
    script += "for t in (0.5, 3, 9): print(t, a + b * t, sep=',')"
    program = pmi.CommandSimulator(
        [sys.executable, "-S", "-c", script, "{{start}}", "{{slope}}"],
        inputs=["start", "slope"],
        read_outputs=lambda folder: pd.read_csv(folder / "stdout.log"),
        directory=tmp_path,
    )
    options = {"low_fidelity": lambda x, d: series(x, LATE), "low_fidelity_budget": 8}
    campaign = pmi.Campaign(make(), criterion=None, random_seed=0, **options)
    campaign.run(program, budget=6, **QUICK)
    for runs in (campaign.runs, campaign.low_fidelity_runs):
        expected = line(runs[["start", "slope"]].to_numpy())
        np.testing.assert_allclose(np.stack(runs["level"])[:, 1:], expected[:, 1:])


@SMALL_FIT
def test_a_campaign_names_what_it_cannot_read_or_doubts():
    options = {"budget": 6, "criterion": None, "random_seed": 0, **QUICK}
    with pytest.raises(pmi.CampaignError, match=r"such as nan at 4.5 on the grid.*to 4.3"):
        pmi.calibrate(make(), lambda x, d: np.where(GRID > 4, np.nan, 1), **options)
    with pytest.warns(UserWarning, match="Run 0: .* row numbers") as seen:
        pmi.calibrate(make(), lambda x, d: pd.Series(line(x), range(5, 22)), **options)
    assert sum("row numbers" in str(warning.message) for warning in seen) == 1


@SMALL_FIT
def test_a_campaign_warns_of_predictions_beyond_its_runs():
    result = pmi.calibrate(make(), cut_off, budget=8, criterion=None, random_seed=0, **QUICK)
    with pytest.warns(UserWarning, match="no value at 1 of the places predicted, such as 8"):
        result.predict(along=[2, 8], n_cases=5)


def test_an_emulator_knows_where_its_runs_ended():
    emulator = pmi.Kriging().fit(POINTS, pd.DataFrame(line(POINTS, GRID[:11]), columns=GRID[:11]))
    idata = pmi.sample(make(), emulator, random_seed=0, progressbar=False, **QUICK["sample_kwargs"])
    result = pmi.Result(make(), emulator, idata)
    result.predict(along=[5], n_cases=5)
    with pytest.warns(UserWarning, match="such as 5.2"):
        result.predict(along=[5.2], n_cases=5)
    with pytest.raises(ValueError, match="end short of these data"):
        Study(make(along=MEASURED + 2), result.emulator)


@pytest.mark.parametrize("labelled", [False, True])
def test_the_true_simulator_gives_one_posterior(labelled):
    def late(x, d):
        return xr.DataArray(line(x, LATE), {"time": LATE}, ("run", "time"))

    options = {"random_seed": 0, "progressbar": False, **QUICK["sample_kwargs"]}
    simulator = late if labelled else cut_off
    idata = pmi.sample(make(), simulator, **options)
    expected = pmi.sample(make(), lambda x, d: line(x), **options)
    np.testing.assert_allclose(idata.posterior["m"], expected.posterior["m"], rtol=1e-4)
    with pytest.warns(UserWarning, match="not finite for up to 100%"):
        pmi.Result(make(), simulator, idata).predict(along=[0, 8], n_cases=5)


TIMES = {
    "durations": lambda hours: hours * HOUR,
    "dates": lambda hours: START + hours * HOUR,
    "summer time": lambda hours: pd.DatetimeIndex(START + hours * HOUR, tz="UTC").tz_convert("CET"),
    "numpy": lambda hours: np.round(hours * 60).astype("timedelta64[m]"),
    "python": lambda hours: [START.to_pydatetime() + datetime.timedelta(hours=h) for h in hours],
    "time of day": lambda hours: [(pd.Timestamp(0) + h * HOUR).round("s").time() for h in hours],
}


@pytest.mark.parametrize("kind", TIMES)
def test_durations_and_dates(kind):
    as_time = TIMES[kind]
    problem = make(as_time(MEASURED), as_time(GRID), noise_length=2 * HOUR)
    hour = problem.grid[2] - problem.grid[0]
    np.testing.assert_allclose((problem.along - problem.grid[0]) / hour, MEASURED, rtol=1e-6)
    assert problem.noise_length / hour == pytest.approx(2)
    at = np.array([0, 0.25, 3, 8.5])
    for axis in (as_time(at), at, at * 3600):
        found = told({"time": axis, "level": line(POINTS[0], at)}, problem)
        np.testing.assert_allclose(found, line(POINTS[0]), rtol=1e-6)
    with pytest.raises(ValueError, match=r"grid does not hold d\w+.*along="):
        make(as_time(MEASURED), GRID)


def test_times_from_polars_and_what_is_wrong_with_others():
    along = pl.from_pandas(pd.Series(START + MEASURED * HOUR, name="time"))
    options = {"groups": np.arange(12) // 3, "bounds": {"a": (0, 1)}, "noise_sd": 1}
    problem = pmi.InverseProblem(MEASURED, along=along, **options)
    np.testing.assert_allclose(np.diff(problem.grid) * 24, [1.2, 2.1])
    with pytest.raises(ValueError, match="along has no time in row 1"):
        make(np.where(MEASURED == 2.2, np.nan, MEASURED) * HOUR, None)
    with pytest.raises(ValueError, match=r"but along has 2024-03-31 02:18:00 in row 2"):
        make(START + MEASURED * HOUR, START + GRID[:8] * HOUR)
    with pytest.raises(ValueError, match="looks like a date"):
        make(["01/02/2024"] * 12, None)
    with pytest.warns(UserWarning, match="noise_length=2 is taken in seconds"):
        make(MEASURED * HOUR, None, noise_length=2)


def test_single_precision_reaches_the_end_of_the_grid():
    grid = np.linspace(1000, 1004.3, 5)
    assert make((1000 + MEASURED).astype(np.float32), grid + 2e-5).along.max() > 1004.29
    assert make(MEASURED.astype(np.float32), [0, 4.3]).along.max() > 4.3
    with pytest.raises(ValueError, match=r"to 4.2999, but along has 4.3 in"):
        make(grid=[0, 4.2999])
