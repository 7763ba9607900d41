"""`new_cases` against closed forms, quadrature, and brute force in SciPy."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import groups_of, make_trace
from pymc_inverse.likelihood.study import as_given
from pymc_inverse.trace.layout import DIMS, OWN_MODEL, dataset
from tests.pinned import statement, table
from tests.support import emulate

# Some of these calibrations have a constant m or C.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value encountered in scalar divide")

N_DRAWS = 500
# Of a mean, in posterior sds: four errors of 300 independent draws.
TOLERANCE = 4 / np.sqrt(300)


def result_of(problem, H, **draws):
    """A calibration whose posterior is these draws."""
    arrays = {name: values.reshape(2, -1, *values.shape[1:]) for name, values in draws.items()}
    return pmi.Result(problem, H, make_trace({"posterior": dataset(problem, arrays, DIMS)}))


def normal_draws(mean, sd, seed=0):
    """With exactly these moments, and no correlation."""
    z = np.random.default_rng(seed).standard_normal((N_DRAWS, len(mean)))
    z -= z.mean(axis=0)
    return mean + sd * (z @ np.linalg.inv(np.linalg.cholesky(np.cov(z.T).reshape(len(mean), -1))).T)


def assert_moments(draws, mean, sd):
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean) / sd, TOLERANCE)
    np.testing.assert_array_less(np.abs(np.log(draws.std(axis=0) / sd)), TOLERANCE)


def parabola(x, d):
    return x[..., 0] + x[..., 1] * d[..., 0] + x[..., 2] * d[..., 0] ** 2


MEAN, SD = np.array([1.0, 2.0, 0.5]), np.array([0.3, 0.2, 0.01])  # of m, and of the shared c
C = np.array([[0.25, 0.1], [0.1, 0.16]])
BOX = {"bounds": dict.fromkeys("abc", (-6, 9)), "condition_bounds": {"t": (0, 3)}}


def parabola_problem(**options):
    rows = pd.DataFrame({"y": [1.0, 3, 2, 4], "t": [0.0, 1, 0.5, 1]})
    defaults = {"conditions": rows[["t"]], "noise_sd": 0.02, "shared": ["c"]} | BOX
    return pmi.InverseProblem(rows["y"], **(defaults | options))


def parabola_result(problem, H=parabola, **more):
    draws = normal_draws(MEAN, SD)
    C_draws = C * np.random.default_rng(0).normal(1, 1e-4, (N_DRAWS, 1, 1))
    return result_of(problem, H, m=draws[:, :2], C=C_draws, shared=draws[:, 2:], **more)


@pytest.fixture(scope="module")
def result():
    return parabola_result(parabola_problem())


@pytest.fixture(scope="module")
def rows():
    """One measurement; many precise ones; an odd unit; a wrong value; one beyond the box."""
    t = np.linspace(0, 2, 40)
    noise = np.random.default_rng(0).normal(0, 0.02, t.size)
    units = {
        "one": (t[20:21], [1.5, 2.5, 0.5]),
        "many": (t, [0.6, 2.1, 0.505]),
        "odd": (t[::8], [1.0, 5.0, 0.5]),
        "slip": (t[::8], [1.0, 2.0, 0.5]),
        "beyond": (t[::8], [9.01, 2.0, 0.5]),
    }
    frames = [
        pd.DataFrame(
            {"unit": k, "t": at, "y": parabola(np.array(x), at[:, None]) + noise[: at.size]}
        )
        for k, (at, x) in units.items()
    ]
    frame = pd.concat(frames, ignore_index=True)
    frame.loc[frame.index[frame["unit"] == "slip"][2], "y"] += 0.3
    return frame


@pytest.fixture(scope="module")
def fleet(result, rows):
    with pytest.warns(UserWarning, match="Unlike the population: 'odd' and 'beyond'"):
        return result.new_cases(rows["y"], conditions=rows["t"], groups=rows["unit"], random_seed=0)


@pytest.mark.parametrize("unit", ["one", "many"])
def test_a_linear_model_has_its_closed_form(fleet, rows, unit):
    """(a, b, c) is normal before the unit is measured, and so it is after."""
    own = rows[rows["unit"] == unit]
    slopes = own["t"].to_numpy()[:, None] ** np.arange(3)
    before = np.linalg.inv(np.diag(SD**2) + np.pad(C, (0, 1)))
    cov = np.linalg.inv(before + slopes.T @ slopes / 0.02**2)
    mean = cov @ (before @ MEAN + slopes.T @ own["y"] / 0.02**2)

    posterior = fleet.for_case(unit).idata.posterior
    draws = np.c_[np.concatenate(posterior["X"])[:, 0], np.concatenate(posterior["shared"])]
    assert_moments(draws, mean, np.sqrt(np.diag(cov)))
    np.testing.assert_allclose(fleet.case_inputs().loc[unit, "mean"], draws.mean(axis=0)[:2])
    # A prediction is right only if each X keeps the shared input that it was drawn with.
    ahead = np.array([1.0, 3.0])[:, None] ** np.arange(3)
    predicted = fleet.predict({"t": [1.0, 3.0]}, case=unit).draws.to_numpy().reshape(-1, 2)
    assert_moments(predicted, ahead @ mean, np.sqrt(np.diag(ahead @ cov @ ahead.T)))


def test_each_flag_names_its_own_units(fleet):
    flagged = {name: list(fleet.flags.index[column]) for name, column in fleet.flags.items()}
    assert flagged["unlike_population"] == ["odd", "beyond"]
    assert "slip" in flagged["misfit"] and "odd" not in flagged["misfit"]
    assert flagged["at_bounds"] == ["beyond"]
    assert not fleet.flags.loc[["one", "many"]].any(axis=None)
    assert fleet.scores["measurements"].tolist() == [1, 40, 5, 5, 5]
    # An odd unit that is well measured still gets its own inputs.
    odd = fleet.case_inputs(prob=0.999).loc["odd", "b"]
    assert odd["low"] < 5 < odd["high"]
    assert "b[many]" in repr(fleet) and "!! Unlike the population" in repr(fleet)


def test_the_trace_has_the_calibrations_draws_beside_X(fleet, result):
    posterior = fleet.idata.posterior
    assert posterior["X"].shape == (4, 500, 5, 2)
    assert posterior["case"].to_numpy().tolist() == ["one", "many", "odd", "slip", "beyond"]
    np.testing.assert_array_equal(posterior["m"][0], result.draws.m)
    again = pickle.loads(pickle.dumps(fleet))
    pd.testing.assert_frame_equal(again.for_case("one").case_inputs(), fleet.case_inputs()[:2])


def test_plots_and_refusals_of_a_fleet(fleet):
    for plot in (pmi.plots.fit, pmi.plots.population, pmi.plots.posterior):
        assert np.size(plot(fleet))
    plt.close("all")
    for method in ("draw_inputs", "log_likelihood", "loo_trace", "reweight"):
        with pytest.raises(TypeError, match=f"fleet.calibration.{method}"):
            getattr(fleet, method)()
    with pytest.raises(ValueError, match=r"case is missing.*'one', 'many'"):
        fleet.predict({"t": [1.0]})
    with pytest.raises(ValueError, match="case='two'"):
        fleet.predict(case="two")


@pytest.mark.parametrize("shared", [False, True])
def test_two_thin_curved_branches_get_their_shares(shared):
    """y = (a - c)² - b² / 4 is measured precisely, so a = c ± √(y + b² / 4)."""

    def hyperbola(x, d):
        return (x[..., 0] - x[..., 2]) ** 2 - x[..., 1] ** 2 / 4

    m, y = normal_draws([0.3, 0.5, 0.0], [0.1, 0.1, 0.1 * shared]), 1.0
    bounds = {"a": (-6, 6), "b": (-6, 6), "c": (-1, 1) if shared else (0, 0)}
    problem = pmi.InverseProblem([y, y], noise_sd=1e-3, bounds=bounds, shared=["c"] * shared)
    more = {"shared": m[:, 2:]} if shared else {}
    result = result_of(
        problem, hyperbola, m=m[:, :2], C=np.tile(np.eye(2), (N_DRAWS, 1, 1)), **more
    )
    a, b = result.new_cases([y], random_seed=0).draws.X[:, 0].T

    nodes = np.linspace(-6, 6, 2001)
    root = np.sqrt(y + nodes**2 / 4) * np.array([[-1], [1]])
    weight = stats.norm(0.3, np.sqrt(1.01 + 0.01 * shared)).pdf(root) / np.abs(root)
    weight *= stats.norm(0.5, np.sqrt(1.01)).pdf(nodes)
    weight /= weight.sum()
    assert abs((a > 0).mean() - weight[1].sum()) < TOLERANCE / 4
    mean = (weight * nodes).sum()
    assert_moments(b, mean, np.sqrt((weight * (nodes - mean) ** 2).sum()))


def test_the_emulators_reach():
    problem = parabola_problem(condition_bounds={"t": (0, 1)})
    result = parabola_result(problem, emulate(problem, parabola, 60))
    assert result.draws.sites.rows.size  # nothing worked out for these rows may pass to the units
    with pytest.warns(UserWarning, match="Outside the emulator's reach: 1\\."):
        fleet = result.new_cases([2.1, 3.7], conditions=[0.5, 1.05], noise_sd=0.2, random_seed=0)
    for unit, y in enumerate([2.1, 3.7]):
        assert fleet.predict(case=unit).draws.mean() == pytest.approx(y, abs=0.05)
    assert fleet.emulator is result.emulator and fleet.study.emulators == result.study.emulators
    with pytest.warns(UserWarning, match="Outside the emulator's reach: 0"):
        parabola_result(problem, emulate(problem, parabola, 8)).new_cases([2.1], conditions=[0.5])


@pytest.mark.any_stack
def test_a_unit_in_one_of_two_experiments_goes_through_propagate():
    problem = parabola_problem(experiments=list("uuvv"), condition_bounds={"t": (0, 1)}, shared=[])
    emulators = {
        label: emulate(part, parabola, 60) for label, part in zip("uv", problem.parts, strict=True)
    }
    draws = {"m": normal_draws(MEAN, SD), "C": np.tile(0.04 * np.eye(3), (N_DRAWS, 1, 1))}
    rows = {"conditions": [0.2, 0.9], "groups": ["B7"] * 2, "experiments": ["v"] * 2}
    result = result_of(problem, emulators, **draws)
    with pytest.warns(UserWarning, match="Outside the emulator's reach"):  # v was run from t = 0.5
        fleet = result.new_cases([1.3, 3.4], **rows, noise_sd=0.2, random_seed=0)
    exact = parabola(fleet.draws.X[:, 0], np.array([0.5]))
    options = {"conditions": {"t": 0.5}, "budget": 8, "random_seed": 0, "progressbar": False}
    for answer in (
        fleet.predict([0.5], case="B7", experiment="u"),
        pmi.propagate(fleet, parabola, case="B7", **options),
        pmi.propagate(fleet, parabola, case="B7", output="y", experiment="u", **options),
    ):
        assert_moments(answer.draws.to_numpy().ravel(), exact.mean(), exact.std())
    with pytest.raises(ValueError, match="case is missing"):
        pmi.propagate(fleet, parabola, **options)
    for plot in (pmi.plots.fit, pmi.plots.design, pmi.plots.leave_one_out):
        assert np.size(plot(fleet, experiment="v"))
    plt.close("all")


def test_an_old_unit_does_not_rule_out_a_young_one_that_breaks_early():
    grid = np.linspace(0, 1, 11)

    def wear(x, d):
        return np.where(x * grid > 1, np.nan, x * grid)

    rows = {"along": [0.1, 1.0], "groups": ["young", "old"]}
    problem = pmi.InverseProblem([0.1, 0.8], noise_sd=0.01, bounds={"a": (0, 4)}, grid=grid, **rows)
    result = result_of(problem, wear, m=np.ones((N_DRAWS, 1)), C=np.full((N_DRAWS, 1, 1), 0.09))
    fleet = result.new_cases([0.15, 0.8], **rows, random_seed=0)
    assert_moments(fleet.draws.X[:, 0, 0], (1 / 0.09 + 150) / (1 / 0.09 + 100), 111.1**-0.5)
    predicted = fleet.predict(case="young", along=[0.5]).quantile(0.5)
    assert predicted.iloc[0, 0] == pytest.approx(0.725, abs=0.02)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"conditions": None}, r"conditions is missing.*\['t'\]"),
        ({}, {"conditions": {"load": [1.0]}}, r"labelled \['load'\]"),
        ({}, {"conditions": [4.0]}, r"t = 4 in row 0, outside \(0, 3\)"),
        ({}, {"observed": [[1.0, 2.0]]}, "observed has 2 columns"),
        ({}, {"observed": [1.0, 2.0]}, "conditions has 1 rows and observed has 2"),
        ({}, {"along": [1.0]}, "along was given, but the calibration had none"),
        ({}, {"experiments": ["u"]}, "experiments was given"),
        ({}, {"covariates": {"a": [1.0]}}, "covariates was given"),
        ({}, {"noise_sd": pmi.NoisePrior(1, 1)}, "asks for a fit of the noise"),
        ({"noise_sd": [1, 2, 3, 4]}, {}, "noise_sd is missing"),
        ({"censored_above": [9, 9, 9, 8]}, {}, "censored_above is missing"),
        ({"covariates": {"a": {"age": [1, 2, 3, 5]}}}, {}, r"covariates lacks \['age'\]"),
        (
            {"covariates": {"a": {"age": [1, 2, 3, 5]}}},
            {
                "observed": [1, 2],
                "conditions": [0, 1],
                "groups": ["u", "u"],
                "covariates": {"age": [1, 2]},
            },
            "'age' changes within the unit 'u'",
        ),
    ],
)
def test_bad_rows_are_refused_by_name(options, arguments, message):
    result = parabola_result(parabola_problem(**options))
    with pytest.raises((ValueError, TypeError), match=message):
        result.new_cases(**({"observed": [2.0], "conditions": [1.0]} | arguments))


def test_results_without_a_known_population_are_refused(result):
    posterior = groups_of(result.idata)["posterior"].assign_attrs({OWN_MODEL: '["m"]'})
    own = pmi.Result(result.problem, parabola, make_trace({"posterior": posterior}))
    with pytest.raises(ValueError, match="model="):
        own.new_cases([2.0], conditions=[1.0])
    common = result_of(parabola_problem(shared=list("abc")), parabola, shared=np.ones((4, 3)))
    with pytest.raises(ValueError, match="every input is shared"):
        common.new_cases([2.0], conditions=[1.0])


def test_columns_are_read_by_their_labels():
    """The outputs are the inputs themselves, so each posterior is that of a normal mean."""
    observed = pd.DataFrame({"u": [0.0, 1, 2], "v": [1.0, 2, 3]})
    covariates = {"b": pd.Series(["steel", "iron", "iron"], name="metal")}
    bounds = dict.fromkeys("ab", (-20, 20))
    problem = pmi.InverseProblem(observed, noise_sd=1.0, bounds=bounds, covariates=covariates)
    draws = {
        "m": np.zeros((4, 2)),
        "C": np.tile(np.eye(2), (4, 1, 1)),
        "effect": np.full((4, 1), 3),
    }
    result = result_of(problem, lambda x, d: x, **draws)
    units = pd.DataFrame({"V": [2.0, np.nan], "metal": "steel"}, ["new", "unseen"])
    fleet = result.new_cases(units[["V"]], covariates=units[["metal"]], random_seed=0)
    shift = 3 * problem.covariates.design[0, 0]
    assert_moments(fleet.draws.X[:, 0], [0, (shift + 2) / 2], np.sqrt([1, 0.5]))
    assert_moments(fleet.draws.X[:, 1], [0, shift], 1)


def every_option(row):
    """A calibration with these options, its draws, and the arguments for some of its rows."""
    (problem, simulators), rng = table.make(row), np.random.default_rng(0)
    (low, high), H = problem.input_box, simulators
    if "simulator" not in row:
        options = {"nugget": False, "pooled": "curves" in row}
        H = [emulate(*pair, 70, **options) for pair in zip(problem.parts, H, strict=True)]
    root = (high - low)[:, None] * rng.normal(0, 0.05, (N_DRAWS, low.size, 30)) / 1.5
    draws = {"m": low + (high - low) * rng.normal(0.45, 0.05, (N_DRAWS, low.size))}
    draws["C"] = root @ root.mT
    for name, law in statement.priors(problem).items():
        draws[name] = law.ppf(rng.uniform(0.35, 0.75, (N_DRAWS, *np.shape(law.median()))))

    stated = {
        k: v for level in row for k, v in table.FACTORS[table.FACTOR_OF[level]][level].items()
    }
    names = {"conditions", "groups", "along", "experiments"} & set(stated)
    # A true simulator's curves take each unit alone, so a second would only double the time.
    rows = np.arange(3, 6 if {"simulator", "curves"} <= set(row) else 9)[::-1]
    arguments = {name: stated[name][rows] for name in names} | {"observed": problem.observed[rows]}
    if problem.covariates is not None:
        arguments["covariates"] = {"a": stated["covariates"]["a"][rows]}
    if problem.noise_prior is None:
        arguments["noise_sd"] = problem.noise_sd[rows]
    return result_of(problem, as_given(problem, H), **draws), simulators, draws, arguments


def by_brute_force(problem, simulators, draws, case, rng, size=60_000):
    """Draws of X from the population, and their weights by the case's likelihood in SciPy."""
    drawn = {name: values[np.arange(size) % N_DRAWS] for name, values in draws.items()}
    factor, (low, high) = np.linalg.cholesky(drawn["C"]), problem.input_box
    X = drawn["m"] + (factor @ rng.standard_normal((size, low.size, 1)))[..., 0]
    if "effect" in drawn:
        X[:, 0] += drawn["effect"] @ problem.covariates.design[case]
    weight = 1.0 * ((low < X) & (high > X)).all(axis=1)
    if problem.truncated:
        weight /= np.tile(weight.reshape(-1, N_DRAWS).mean(axis=0), size // N_DRAWS)
    x = np.c_[X, drawn.get("shared", X[:, :0])]
    x = np.where(np.array(problem.input_scales) == "log", np.exp(x), x)

    rows, law, before = np.flatnonzero(problem.case_index == case), problem.noise_law, {}
    for i in rows if problem.along is None else rows[np.argsort(problem.along[rows])]:
        e = problem.experiment_index[i]
        mean = simulators[e](x, problem.conditions[i])
        if problem.along is not None:
            between = map(partial(np.interp, problem.along[i], table.GRID), np.eye(table.GRID.size))
            mean = np.array(list(between)) @ mean
        sd = drawn.get("noise_sd", problem.noise_sd[i]) + 0 * mean
        if law is not None:
            sd = np.hypot(sd, drawn.get("relative_noise", law.relative) * mean)
        if "discrepancy_weights" in drawn:
            columns = problem.discrepancy.columns(problem.settings[[i], :-1])[0]
            mean = mean + np.vecdot(columns, drawn["discrepancy_weights"])
        for j in np.flatnonzero(~np.isnan(problem.observed[i])):
            y, centre, scale = problem.observed[i, j], mean[:, j], sd[:, j]
            if problem.noise_length is not None:
                place, z = before.get((e, j), (-np.inf, 0))
                before[e, j] = problem.along[i], (y - centre) / scale
                length = drawn.get("noise_length", problem.noise_length)
                carried = np.exp((place - problem.along[i]) / length)
                centre, scale = centre + carried * z * scale, scale * np.sqrt(1 - carried**2)
            is_student = "noise_df" in problem.extensions
            noise = stats.t(4, centre, scale) if is_student else stats.norm(centre, scale)
            side = 0 if law is None else law.side(problem.observed)[i, j]
            weight *= (noise.pdf, noise.sf, noise.cdf)[side](y)
    return X, weight / weight.sum()


@pytest.mark.long
@pytest.mark.any_stack
@pytest.mark.filterwarnings("ignore:.*See the result's flags")
@pytest.mark.parametrize("row", table.ROWS[8:21], ids=table.name_of)
def test_each_option_among_others_agrees_with_brute_force(row):
    """These rows hold nine in ten of the pairs of options; the rest would double the time."""
    result, simulators, draws, arguments = every_option(row)
    problem = result.problem
    assert result.draws.sites.rows.size  # nothing worked out for these rows may pass to the units
    fleet = result.new_cases(**arguments, random_seed=0)
    case = 4 if "rows" in row else 1  # the same among the calibration's cases and the units
    X, weight = by_brute_force(problem, simulators, draws, case, np.random.default_rng(0))
    mean = weight @ X
    assert_moments(fleet.for_case(case).draws.X[:, 0], mean, np.sqrt(weight @ (X - mean) ** 2))
    assert np.isfinite(fleet.predict(case=case).draws).all()
    assert np.isfinite(fleet.scores).all(axis=None)
