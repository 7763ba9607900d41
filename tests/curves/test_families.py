"""Experiments that learn from each other: a shared kernel, waves, and a misfit in them all."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

import pymc_inverse as pmi
from pymc_inverse.campaign.steering import scouting
from pymc_inverse.emulator.fitting.evidence import Evidence
from pymc_inverse.emulator.fitting.family import _Together
from pymc_inverse.emulator.matching import fitted, for_problem, lessons_of
from pymc_inverse.trace.draws import misfit_of
from tests.support import QUICK, SHORT_CHAINS, assert_same_posterior

pytestmark = pytest.mark.any_stack
short_chains = pytest.mark.filterwarnings(SHORT_CHAINS)
OPTIONS = {"random_seed": 0, "progressbar": False}
TIMES = np.linspace(0.1, 1, 12)
FRESH = np.random.default_rng(9).normal([0.3, 0.7], 0.05, (100, 2))


def washout(load, x, d):
    size, rate = np.exp(2 * x[..., :1]), np.exp(x[..., 1:] - x[..., :1])
    return load * size * np.exp(-load * rate * TIMES)


def setting(n, misfit=0.0, **options):
    """Each case is an experiment, under a load of its own."""
    rng, loads = np.random.default_rng(0), np.linspace(0.7, 1.5, n)
    x = rng.normal([0.3, 0.7], 0.05, (n, 2))
    y = np.array([washout(load, own, None) for load, own in zip(loads, x, strict=True)])
    y += misfit * rng.choice([-1, 1], (n, 1)) * np.cos(2 * np.pi * (TIMES - 0.55))
    labels = np.arange(n).repeat(TIMES.size)
    problem = pmi.InverseProblem(
        rng.normal(y, 0.02).ravel(),
        groups=labels,
        experiments=labels,
        along=np.tile(TIMES, n),
        bounds={"a": (0, 1), "b": (0, 1)},
        **{"noise_sd": 0.02} | options,
    )
    return problem, {e: partial(washout, load) for e, load in enumerate(loads)}


def emulators(problem, simulators, n_runs, together=True):
    rng, template = np.random.default_rng(1), for_problem(problem, pmi.Kriging.learned())
    points = rng.normal([0.3, 0.7], 0.1, (len(simulators), n_runs, 2)).clip(0, 1)
    runs = [
        (part, own, simulators[e](own, None))
        for e, (part, own) in enumerate(zip(problem.parts, points, strict=True))
    ]
    lessons = lessons_of(template, runs) if together else {}
    return {e: fitted(own[0], template, *own[1:], None, lessons) for e, own in enumerate(runs)}


def errors(fits, simulators):
    gaps = (fits[e].predict(FRESH) - simulators[e](FRESH, None) for e in fits)
    return np.array([np.sqrt(np.mean(gap**2)) for gap in gaps])


@given(st.integers(0, 99))
def test_the_joint_evidence_is_the_product_of_the_members_under_one_prior(seed):
    rng = np.random.default_rng(seed)
    members = tuple(
        Evidence(rng.random((2, n)) - 0.5, rng.normal(size=(n, 1)), np.ones((n, 1)), "matern32")
        for n in (4, 6, 5)
    )
    first = members[0]
    together = _Together(first.z, first.y, first.trend, "matern32", members=members)

    def by_scipy(scores):
        total, hyper = -scores @ scores / 2, together.unpack(scores)
        for own in members:
            contrasts = np.diff(np.eye(len(own.y))).T
            cov = contrasts @ Matern(nu=1.5)(hyper.coordinates(own.z).T) @ contrasts.T
            gaps = contrasts @ own.y[:, 0]
            variance = gaps @ np.linalg.solve(cov, gaps) / gaps.size
            total += stats.multivariate_normal(cov=variance * cov).logpdf(gaps)
        return -total

    one, other = rng.normal(0, 0.5, (2, together.size))
    change = together(one)[0] - together(other)[0]
    assert change == pytest.approx(by_scipy(one) - by_scipy(other), abs=1e-4)
    np.testing.assert_allclose(together(one)[1], approx_fprime(one, by_scipy, 1e-6), atol=2e-3)


def test_a_shared_kernel_predicts_better_and_survives_pickling():
    problem, simulators = setting(12)
    together, alone = (emulators(problem, simulators, 6, flag) for flag in (True, False))
    ratios = errors(together, simulators) / errors(alone, simulators)
    assert stats.gmean(ratios) < 0.7
    again = pickle.loads(pickle.dumps(together[0]))
    np.testing.assert_array_equal(again.predict(FRESH), together[0].predict(FRESH))


def test_an_experiment_unlike_the_others_keeps_its_own_kernel():
    problem, simulators = setting(12)
    simulators[0] = lambda x, d: np.sin(20 * x[..., 1:]) * TIMES
    together, alone = (emulators(problem, simulators, 16, flag) for flag in (True, False))
    assert errors(together, simulators)[0] < 2 * errors(alone, simulators)[0]


def test_plain_kriging_shares_nothing():
    problem, simulators = setting(3)
    runs = [(part, FRESH[:5], simulators[0](FRESH[:5], None)) for part in problem.parts]
    assert lessons_of(pmi.Kriging(), runs) == {} != lessons_of(pmi.Kriging.learned(), runs)


@given(st.integers(1, 200))
def test_the_waves_hold_each_experiment_once(size):
    waves = scouting.waves_of(size)
    assert sorted(np.concatenate(waves)) == list(range(size))
    assert all(waves) and (len(waves) == 1) == (size < 6)


@pytest.mark.long
def test_later_waves_start_at_the_population_and_few_runs_give_the_true_posterior():
    problem, simulators = setting(16)
    result = pmi.calibrate(problem, simulators, budget=112, **OPTIONS)
    first = result.runs.query("origin == 'initial'")
    gaps = np.hypot(first["a"] - 0.3, first["b"] - 0.7)
    early, *_, late = (gaps[first["experiment"].isin(w)].mean() for w in scouting.waves_of(16))
    assert late < early / 2 and misfit_of(result.idata) is None
    assert_same_posterior(result.idata, pmi.sample(problem, simulators, **OPTIONS))


@short_chains
def test_a_campaign_stopped_between_waves_goes_on_as_if_it_had_not(tmp_path):
    (problem, simulators), calls = setting(7), []

    def interrupted(simulator, x, d):
        calls.append(1)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return simulator(x, d)

    options = {"budget": 25, "random_seed": 0, **QUICK}
    expected = pmi.calibrate(problem, simulators, **options).runs
    stopping = {e: partial(interrupted, one) for e, one in simulators.items()}
    with pytest.raises(KeyboardInterrupt):
        pmi.calibrate(problem, stopping, directory=tmp_path, **options)
    runs = pmi.calibrate(problem, stopping, directory=tmp_path, **options).runs
    columns = ["experiment", "a", "b"]
    pd.testing.assert_frame_equal(runs[columns], expected[columns])


def test_asking_for_everything_at_once_waits_for_no_wave():
    points = pmi.Campaign(setting(9)[0], random_seed=0).ask(27)
    assert points["experiment"].value_counts().tolist() == [3] * 9


@short_chains
def test_a_failure_to_scout_costs_nothing(monkeypatch):
    monkeypatch.setattr(scouting, "Draws", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="ZeroDivisionError.*spread by the prior"):
        result = pmi.calibrate(*setting(6), budget=18, random_seed=0, **QUICK)
    assert (result.runs["status"] == "done").sum() == 18


@short_chains
@pytest.mark.parametrize(
    "options",
    [
        {"shared": ["b"]},
        {"shared": ["a", "b"]},
        {"discrepancy": True},
        {"noise_df": 4, "noise_sd": pmi.NoisePrior(0.02, 1)},
        {"covariates": {"a": np.arange(6).repeat(TIMES.size)}, "noise_length": 0.1},
    ],
    ids=lambda options: "+".join(options),
)
def test_scouting_works_with_the_other_options(options):
    problem, simulators = setting(6, **options)
    campaign = pmi.Campaign(problem, n_initial=8, random_seed=0)
    points = campaign.ask(24)
    runs = [simulators[e](np.array([a, b]), None) for a, b, e in points.itertuples(index=False)]
    campaign.tell(points, runs)
    rough = scouting.scouted(campaign._planner, campaign._store.records)
    np.testing.assert_allclose(np.median(rough, axis=0), [0.3, 0.7], atol=0.15)


@pytest.mark.filterwarnings("ignore:.*(residuals|noise)")
def test_under_a_misfit_the_error_is_left_out_unless_it_was_asked_for():
    problem, simulators = setting(8, misfit=0.08)
    fits = emulators(problem, simulators, 14)
    idata = pmi.sample(problem, fits, **OPTIONS)
    assert misfit_of(idata) > 2.5
    assert_same_posterior(idata, pmi.sample(problem, simulators, **OPTIONS))
    assert "rests on the emulators' means alone" in str(pmi.Result(problem, fits, idata).summary())
    with pytest.warns(UserWarning, match="converge"):
        short = pmi.sample(problem, fits, emulator_error="marginal", max_draws=20, **OPTIONS)
    assert misfit_of(short) is None
