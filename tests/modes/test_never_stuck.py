"""Whatever the box and the population, a campaign goes on."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_inverse as pmi
from benchmarks.first_tries.problems import TRIES
from benchmarks.problems import ten_inputs
from benchmarks.wide_boxes import random_study
from pymc_inverse.campaign.steering import rounds
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.modes.search import search
from pymc_inverse.sampling.target import State, build_target
from tests.support import QUICK, curved, curved_problem

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.long
@pytest.mark.filterwarnings("error:Steering failed")
@settings(max_examples=8)
@given(st.integers(0, 2**31))
def test_calibrate_returns_on_any_small_problem(seed):
    problem, simulator, budget = random_study(seed)
    result = pmi.calibrate(problem, simulator, budget=budget, random_seed=seed, **QUICK)
    assert len(result.runs) == budget
    assert np.isfinite(result.idata.posterior["m"]).all()


def broken(*_):
    raise np.linalg.LinAlgError("Singular matrix")


def test_a_failed_round_is_named_and_its_run_made_near_the_last_posterior(monkeypatch):
    problem = curved_problem(bounds={"a": (0, 8), "b": (0, 1)})
    campaign = pmi.Campaign(problem, n_initial=12, random_seed=0)
    for size in (12, 1):
        points = campaign.ask(size)
        campaign.tell(points, curved(points[:, :2], points[:, 2:]))
    monkeypatch.setattr(rounds.Fitter, "_steer", broken)
    with pytest.warns(UserWarning, match=r"failed after 13 runs \(LinAlgError: Singular matrix\)"):
        points = campaign.ask(3)
    assert len(np.unique(points, axis=0)) == 3
    assert (points[:, 0] < 2).all()


def test_a_campaign_whose_every_round_fails_spends_its_budget(monkeypatch):
    monkeypatch.setattr(rounds.Fitter, "_steer", broken)
    with pytest.warns(UserWarning, match="Steering failed"):
        result = pmi.calibrate(curved_problem(), curved, budget=10, n_verification=1, **QUICK)
    assert (result.runs["status"] == "done").sum() == 10


def test_a_stored_round_with_a_singular_population_resumes(monkeypatch):
    campaign = pmi.Campaign(curved_problem(prior=None), n_initial=8, random_seed=0)
    points = campaign.ask(8)
    campaign.tell(points, curved(points[:, :2], points[:, 2:]))
    singular = {"start": [([0.5, 0.5], [[0.01, 0.01], [0.01, 0.01]])]}
    monkeypatch.setattr(rounds.Fitter, "_last_round", lambda *_: singular)
    campaign.ask(1)
    assert campaign._store.records[-1].round is not None  # so steering did not fail


def test_a_chain_never_takes_a_covariance_that_it_cannot_invert():
    target = build_target(Study(curved_problem(prior=None), curved))
    on_a_line = np.linspace(0.3, 0.6, target.n_cases)[:, None].repeat(2, axis=1)
    C = 1e-2 * np.eye(2)
    chain = Chain(
        target, State(on_a_line, np.full(2, 0.45), C, np.empty(0)), np.random.default_rng(0)
    )
    for _ in range(300):  # each draw is thinner than the last
        chain.draw_population()
        assert np.linalg.cond(chain.state.C) < 1e11
    assert np.linalg.cond(chain.state.C) > 1e6


@pytest.mark.parametrize("width", [1, 30, 3000])
def test_the_search_finds_a_population_however_small_in_its_box(width):
    rng = np.random.default_rng(0)
    x = rng.normal([2.0, 9.0], [0.15, 1.0], (20, 2))

    def simulator(x, d):
        return np.stack([1 / x[..., 0] + 2 / x[..., 1], np.log(x[..., 1])], axis=-1)

    bounds = {"a": (1, 1 + 2 * width), "b": (3, 3 + 12 * width)}
    problem = pmi.InverseProblem(rng.normal(simulator(x, None), 1e-3), noise_sd=1e-3, bounds=bounds)
    target = build_target(Study(problem, simulator))
    state = search(target, rng).found[0].state
    m, C = target.population.cube.law_from_unit(state.m, state.C)
    np.testing.assert_allclose(m, x.mean(axis=0), rtol=0.005)
    np.testing.assert_allclose(np.sqrt(C.diagonal()), x.std(axis=0), rtol=0.1)


def test_the_search_takes_a_ridge_for_one_mode_and_does_not_slide_to_its_steep_end():
    problem, simulator = ten_inputs(0)  # five outputs
    peaks = search(build_target(Study(problem, simulator)), np.random.default_rng(0))
    assert len(peaks.contenders) == 1
    assert np.abs(peaks.found[0].state.m - 0.5).max() < 0.2  # the truth is within 0.08


@pytest.mark.parametrize("seed", range(6))
def test_cases_left_on_the_other_branch_hide_neither_peak(seed):
    study = TRIES["laser"]  # a defocus of ±2.5
    target = build_target(Study(study.problem(seed), study.simulator))
    best = search(target, np.random.default_rng(seed)).found[:2]
    found = sorted(target.population.cube.from_unit(peak.state.m)[0] for peak in best)
    np.testing.assert_allclose(
        found, np.array([-1, 1]) * study.simulate(seed).inputs[:, 0].mean(), atol=0.02
    )
