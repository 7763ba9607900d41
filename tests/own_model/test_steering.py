"""The short chains that steer a campaign by the user's model."""

import json

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess
from pymc_inverse.campaign.steering.own_model import OwnModel, chains, ends_of
from pymc_inverse.campaign.steering.own_model.steps import Metric, window_lengths
from tests.own_model.models import measure, plain, problem_with, simulator


@given(st.integers(1, 50), st.integers(0, 2000))
def test_windows_grow_and_fill_the_tuning(first, total):
    lengths = window_lengths(first, total)
    assert sum(lengths) == (total if total >= first else 0)
    assert lengths == sorted(lengths)


@given(st.lists(st.floats(-12, 12), min_size=1, max_size=4))
def test_one_window_finds_the_sds_of_independent_normals(exponents):
    sd, rng = 10.0 ** np.array(exponents), np.random.default_rng(0)
    metric = Metric(np.ones(sd.size))
    metric.plan(n_tune=14)
    for x in rng.normal(5, 0.01, (10, sd.size)) * sd:  # far out, and barely moving
        metric.update(x, -x / sd**2, tune=True)
    np.testing.assert_allclose(metric.scales, sd, rtol=1e-6)


@pytest.mark.long
def test_steering_agrees_with_the_exact_posterior_in_any_units():
    """The simulator is linear, so the emulator is exact and the posterior of m is normal."""
    n, rng = 12, np.random.default_rng(0)
    unit = np.array([1e11, 1e-9])  # a modulus in Pa, and a diffusivity in m²/s
    prior_mean, prior_sd, spread, noise = np.array([2.0, 0.0]), 1.0, 0.2, 0.1
    y = rng.normal([3.0, 1.5], np.hypot(spread, noise), (n, 2))
    bounds = {"modulus": (0, 6e11), "diffusivity": (-3e-9, 4e-9)}
    problem = pmi.InverseProblem(y, bounds=bounds, noise_sd=noise)
    precision = n / (spread**2 + noise**2) + prior_sd**-2
    mean = (y.sum(axis=0) / (spread**2 + noise**2) + prior_mean / prior_sd**2) / precision

    def model(problem, emulator):
        with pm.Model() as own:
            m = pm.Normal("m", prior_mean * unit, prior_sd * unit)
            measure(pm.Normal("X", m, spread * unit, shape=(n, 2)), problem, emulator)
        return own

    points, template = pmi.maximin_lhd(problem, 10, random_seed=0), pmi.Kriging(trend="linear")
    own = OwnModel(problem, model, template)
    emulator, start = template.fit(points, points / unit), None
    for _ in range(2):  # from the initial point, and then from the ends
        trace = own.steer([emulator], rng, start)
        start = ends_of(trace)
        z = (trace.posterior["m"].to_numpy() / unit - mean) * np.sqrt(precision)
        for column in np.moveaxis(z, -1, 0):
            assert bulk_ess(column) > 30
            assert abs(column.mean()) < 4 / np.sqrt(bulk_ess(column))
            assert abs((column**2).mean() - 1) < 4 * np.sqrt(2 / bulk_ess(column**2))


@pytest.fixture
def passes(monkeypatch, brief):
    """The starting points and scales of each pass."""
    seen, run = [], chains._pass
    monkeypatch.setattr(chains, "_pass", lambda *given: seen.append(given[2:]) or run(*given))
    return seen


def step(campaign, n_points=1):
    points = campaign.ask(n_points)
    campaign.tell(points, simulator(points.T, None))
    return points


def test_a_resumed_campaign_goes_on_from_the_stored_ends(tmp_path, passes, monkeypatch):
    monkeypatch.setattr("pymc_inverse.campaign.steering.rounds.SETTLED", 0)  # each round samples
    options = {"model": plain, "n_initial": 6, "random_seed": 0}
    whole = pmi.Campaign(problem_with(), **options)
    broken = pmi.Campaign(problem_with(), tmp_path, **options)
    for campaign in (whole, broken):
        step(campaign, 6)
        step(campaign)
    expected = step(whole)
    passes.clear()
    np.testing.assert_array_equal(step(pmi.Campaign(problem_with(), tmp_path, **options)), expected)
    file = json.loads((tmp_path / "runs" / "000006.json").read_text())
    ((points, scales),), stored = passes, file["data"]["round"]["chains"]
    assert [point["z"].tolist() for point in points] == [point["z"] for point in stored["points"]]
    assert scales.tolist() == stored["scales"] and file["format"] == 1


def test_ends_that_do_not_suit_the_model_are_dropped(passes):
    def narrower(problem, emulator):
        with plain(problem, emulator) as model:
            pm.Potential("rule", pm.math.switch(model["centre"] < 0.9, 0, -np.inf))
        return model

    problem, rng = problem_with(), np.random.default_rng(0)
    points = pmi.maximin_lhd(problem, 8, random_seed=0)
    emulators = [pmi.Kriging().fit(points, simulator(points.T, None))]
    own = OwnModel(problem, narrower, pmi.Kriging())
    ends = ends_of(own.steer(emulators, rng))
    for change in ({"centre": 0.95}, {"z": [[0.5, 0.5]]}, {"further": 1.0}):
        passes.clear()
        own.steer(emulators, rng, ends | {"points": [point | change for point in ends["points"]]})
        starts, scales = passes[-2]
        assert scales is None and starts[0]["centre"] == 0.5
