"""The checks of the model's fit, on simulated studies and on the Green River."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_inverse as pmi
from examples import green_river, toy
from pymc_inverse._compat import make_trace
from pymc_inverse.diagnostics.checks import model
from pymc_inverse.trace.layout import DIMS, dataset
from tests.support import SHORT_CHAINS, curved, curved_problem, emulate

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings(SHORT_CHAINS)]
SHORT = {"chains": 1, "draws": 60, "max_draws": 60, "tune": 60}
MEAN, SD = np.array([1.0, 2.0]), np.array([0.1, 0.1])


def line(x, d):
    return x[..., 0] + x[..., 1] * d[..., 0]


class Lines:
    """A simulated study of straight lines, which a test may spoil before it is fitted."""

    def __init__(self, n_cases, repeats=1, seed=0):
        rng, n = np.random.default_rng(seed), n_cases * repeats
        self.case, self.d = np.arange(n) // repeats, rng.uniform(0, 3, (n, 1))
        self.x, self.noise = rng.normal(MEAN, SD, (n_cases, 2)), rng.normal(0, 0.03, n)

    def problem(self, **options):
        defaults = {
            "conditions": pd.DataFrame({"load": self.d[:, 0]}),
            "groups": self.case if len(self.x) < len(self.case) else None,
            "noise_sd": 0.03,
            "bounds": {"a": (-2, 4), "b": (0, 4)},
            "prior": pmi.NIWPrior.from_expert(MEAN, 2 * SD),
        }
        y = line(self.x[self.case], self.d) + self.noise
        return pmi.InverseProblem(y, **(defaults | options))

    def fit(self, **options):
        return fit(self.problem(**options), line)


def fit(problem, simulator, **options):
    idata = pmi.sample(problem, simulator, random_seed=0, progressbar=False, **SHORT, **options)
    return pmi.Result(problem, simulator, idata)


def at_truth(problem, simulator, mean, sd, error="marginal", **more):
    """The truth is distributed as a posterior draw is, and costs no sampling."""
    values = {"m": mean, "C": np.diag(np.square(sd)), **more}
    draws = {name: np.asarray(value, float)[None, None] for name, value in values.items()}
    idata = make_trace({"posterior": dataset(problem, draws, DIMS)})
    return pmi.Result(problem, simulator, idata, emulator_error=error)


def objections(result):
    return {name: one.text for name, one in model.verdicts(result).items() if not one.fine}


def assert_few_alarms(results):
    """No more than a rate of 10% would give once in a hundred."""
    alarms = [found for result in results if (found := objections(result))]
    assert len(alarms) <= stats.binom.ppf(0.99, len(results), 0.1), alarms


def test_sound_data_get_one_line_and_always_the_same():
    result = Lines(30, 4).fit()
    ((fine, text),) = model.check(result)
    assert fine and "no outliers, residuals as large as the noise, no pattern" in text
    assert (fine, text) in result.summary().findings and not model.serious(result)
    again = pmi.Result(result.problem, line, result.idata)
    np.testing.assert_array_equal(again.residuals.split.z, result.residuals.split.z)


@pytest.mark.parametrize("rows", [[7], [3, 11, 20, 34]])
def test_typos_are_named_though_the_inputs_absorb_them(rows):
    study = Lines(40)
    study.noise[rows] += 2.5
    result = study.fit()
    assert sorted(outlier.entry[0] for outlier in result.residuals.outliers) == rows
    assert f"y[{rows[0]}] = " in objections(result)["outliers"]
    assert "too high" in objections(result)["outliers"] and "noise" not in objections(result)


@pytest.mark.filterwarnings("ignore:No input within")
@pytest.mark.filterwarnings("ignore:The fitted population")
@pytest.mark.parametrize(("repeats", "error"), [(1, 1e30), (4, -9999), (4, 1e30)])
def test_a_wild_value_is_named_alone(repeats, error):
    study = Lines(20, repeats)
    study.noise[5] = error
    assert [outlier.entry for outlier in study.fit().residuals.outliers] == [(5, 0)]


@pytest.mark.parametrize("noise_sd", [0.03, pmi.NoisePrior(0.03, 1)])
@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_a_wrong_row_is_told_from_an_outlying_case(noise_sd):
    study = Lines(25, 5)
    study.noise[13] -= 1
    study.x[20, 1] += 1
    result = study.fit(noise_sd=noise_sd)
    assert {outlier[:2] for outlier in result.residuals.outliers} == {(2, (13, 0)), (20, None)}
    assert "ase 20 as a whole" in objections(result)["outliers"]


@pytest.mark.parametrize(("factor", "cure"), [(10, "Raise"), (0.2, "Lower")])
def test_misstated_noise_is_measured(factor, cure):
    study = Lines(30, 6)
    study.noise *= factor
    found = objections(study.fit())
    assert f"{cure} noise_sd" in found["noise"]
    estimate = float(found["noise"].split("about ")[1].split(",")[0])
    assert estimate == pytest.approx(0.03 * factor, rel=3 / np.sqrt(2 * 120))


def test_one_misfit_seldom_gives_a_second_finding():
    extra = 0
    for seed in range(30):
        study, meant = Lines(20, 5, seed), ("outliers", "noise")[seed % 2]
        if meant == "noise":
            study.noise *= 10
        else:
            study.noise[13] -= 1
        found = objections(at_truth(study.problem(), line, MEAN, SD))
        assert meant in found
        extra += len(found) > 1
    assert extra <= stats.binom.ppf(0.99, 30, 0.1)


def test_overstated_noise_shows_with_one_output_for_two_inputs():
    assert "Lower noise_sd" in objections(Lines(60).fit(noise_sd=0.8))["noise"]


def test_a_hand_written_models_noise_is_read_from_its_trace():
    study = Lines(30, 6)
    study.noise *= 10
    assert "noise" in objections(at_truth(study.problem(), line, MEAN, SD, X=study.x))
    sampled = at_truth(study.problem(), line, MEAN, SD, X=study.x, noise_sd=[0.3])
    assert "noise" not in objections(sampled)


def test_a_wave_in_a_condition_is_found_with_one_output_for_two_inputs():
    study = Lines(60)
    study.x[:, 0] += 0.4 * np.cos(4 * study.d[:, 0])
    found = objections(study.fit())
    assert list(found) == ["pattern"] and "follow the condition 'load'" in found["pattern"]


def test_a_drifting_input_is_named():
    study = Lines(24, 4)
    study.x[:, 1] += np.linspace(-0.3, 0.3, 24)
    assert "input 'b' follows the order of the rows" in objections(study.fit())["pattern"]


def test_rows_sorted_by_their_values_are_no_drift():
    y = np.sort(np.random.default_rng(0).normal(1, 0.1, 50))
    problem = pmi.InverseProblem(
        y, bounds={"a": (0, 2)}, noise_sd=1e-3, prior=pmi.NIWPrior.from_expert(1, 0.1)
    )
    assert not objections(at_truth(problem, lambda x, d: x, [1], [0.1], X=y[:, None]))


def test_noise_that_grows_with_a_condition_is_found():
    study = Lines(30, 8)
    study.noise *= 0.3 + 0.5 * study.d[:, 0]
    assert "follows the condition 'load'" in objections(study.fit())["spread"]


@pytest.mark.parametrize("form", ["two clusters", "skewed to high"])
def test_a_population_that_is_not_normal_is_found(form):
    study, rng = Lines(120, 3), np.random.default_rng(1)
    study.x[:, 1] += rng.choice([-0.3, 0.3], 120) if "two" in form else rng.beta(1, 4, 120) * 1.8
    text = objections(study.fit())["shape"]
    assert "'b'" in text and "'a'" not in text and form in text


@pytest.mark.parametrize("thin_X", [0, 7])
def test_traces_with_little_or_no_X_are_checked_alike(thin_X):
    study = Lines(40)
    study.noise[7] += 2.5
    result = fit(study.problem(), line, thin_X=thin_X)
    assert [outlier.entry for outlier in result.residuals.outliers] == [(7, 0)]


@pytest.mark.parametrize(("n", "mean"), [(30, [0.52, 0.59]), (500, [0.52, 0.95])])
def test_curvature_and_truncation_raise_few_alarms(n, mean):
    sd, results = [0.19, 0.25], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.normal(mean, sd, (10 * n, 2))
        x = x[((x > 0) & (x < 1)).all(axis=1)][:n]
        problem = pmi.InverseProblem(
            rng.normal(toy.simulator(x, None), 0.003),
            noise_sd=0.003,
            bounds={"x1": (0, 1), "x2": (0, 1)},
            prior=pmi.NIWPrior.from_expert(mean, sd),
            truncated=True,
        )
        results.append(at_truth(problem, toy.simulator, mean, sd, X=x))
    assert_few_alarms(results)


@pytest.mark.parametrize("error", ["joint", "marginal"])
def test_a_poor_emulator_is_not_taken_for_a_wrong_model(error):
    def wavy(x, d):
        return line(x, d) + 0.4 * np.sin(2 * d[..., 0])

    results = []
    for seed in range(12):
        study = Lines(15, 4, seed)
        study.noise += 0.4 * np.sin(2 * study.d[:, 0])
        problem = study.problem(bounds={"a": (0.5, 1.5), "b": (1.5, 2.5)})
        emulator = emulate(problem, wavy, 8, seed, n_starts=1)
        results.append(at_truth(problem, emulator, MEAN, SD, error, X=study.x))
    blamed = [r for r in results if any("add runs" not in t for t in objections(r).values())]
    assert len(blamed) <= stats.binom.ppf(0.99, 12, 0.1)
    # Taken at its word, the same emulator leaves a plain misfit.
    mean_only = at_truth(
        problem, lambda x, d: emulator.predict(np.hstack([x, d])), MEAN, SD, X=study.x
    )
    assert objections(mean_only)


def test_ten_thousand_rows():
    study = Lines(10_000)
    study.noise[1234] += 3
    study.x[:, 0] += 0.06 * np.sin(np.arange(10_000) / 500)
    found = objections(at_truth(study.problem(), line, MEAN, SD, X=study.x))
    assert "y[1234]" in found["outliers"] and "order of the rows" in found["pattern"]


@settings(max_examples=40)
@given(
    n=st.integers(1, 30),
    repeats=st.sampled_from([1, 3, 30]),
    noise_sd=st.sampled_from([1e-9, 0.05, 1e3]),
    b=st.sampled_from([(0, 1), (0.5, 0.5)]),
    scale=st.sampled_from(["linear", "log"]),
    flags=st.tuples(st.booleans(), st.booleans(), st.booleans()),
)
def test_any_study_gets_plain_findings(n, repeats, noise_sd, b, scale, flags):
    missing, truncated, flat = flags
    mean = np.array([np.log(0.45) if scale == "log" else 0.45, 0.55])
    problem = curved_problem(
        n,
        missing=missing and n > 4,
        groups=np.arange(n) // repeats,
        noise_sd=noise_sd,
        bounds={"a": (0.05, 1), "b": b},
        scales={"a": scale},
        prior=pmi.NIWPrior.from_expert(mean, [0.1, 0.1]),
        truncated=truncated,
    )
    mean = mean[problem.varying]
    x = np.tile(mean, (len(problem.case_labels), 1))
    simulator = (lambda x, d: 0 * curved(x, d)) if flat else curved
    result = at_truth(problem, simulator, mean, np.full(mean.size, 0.1), X=x)
    for verdict in model.verdicts(result).values():
        assert 0 <= verdict.p_value <= 1 and "nan" not in verdict.text.split()
    if n < 3:
        assert not any(
            finding.fine and "outliers" in finding.text for finding in model.check(result)
        )


def test_a_simulator_that_fails_is_reported_and_not_raised():
    study, calls = Lines(20), []

    def fragile(x, d):
        calls.append(len(x))
        if len(calls) > 1:
            raise FloatingPointError("the solver diverged")
        return line(x, d)

    result = at_truth(study.problem(), fragile, MEAN, SD, X=study.x)
    ((fine, text),) = model.check(result)
    assert not fine and "could not be checked: the solver diverged" in text


def test_green_river_follows_discharge():
    problem, pattern = green_river.load_problem(), "'stage' follow the condition 'q'"
    assert pattern in objections(fit(problem, green_river.simulator))["pattern"]
    with pytest.warns(UserWarning, match=pattern):
        pmi.calibrate(
            problem,
            green_river.simulator,
            budget=25,
            n_initial=23,
            sample_kwargs=SHORT,
            random_seed=0,
            progressbar=False,
        )
