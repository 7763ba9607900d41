"""What reads a trace uses the noise that its model had."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import groups_of, make_trace
from pymc_inverse.results import reweighting
from pymc_inverse.trace.noise import noise_draws
from tests.model.handwritten import BRIEF, PROBLEM, by_hand
from tests.support import curved, curved_problem, emulate

pytestmark = pytest.mark.usefixtures("interpreted")

ROWS = np.linspace(1, 2, 5)[:, None]


def sigma(name="sigma", **options):
    return pm.Uniform(name, 0.1, 0.4, **options)


def as_trace(model):
    """Draws of the prior stand in for the posterior's, being quicker to get."""
    groups = groups_of(pm.sample_prior_predictive(4, model=model, random_seed=1))
    return make_trace({name.replace("prior", "posterior"): data for name, data in groups.items()})


def sampled(noise, **measurements):
    with pm.Model() as model:
        by_hand(noise_sd=noise(), **measurements)
    return as_trace(model)


def unrelated():
    sigma("noise_sd")


NOISES = {
    "scalar": (lambda: sigma("noise_sd"), "noise_sd", 1),
    "per output": (lambda: sigma("noise_sd", shape=2), "noise_sd", 1),
    "another name": (sigma, "sigma", 1),
    "expression": (lambda: sigma("noise_sd") * ROWS, "noise_sd", ROWS),
    "constant": (lambda: 0.2 * ROWS, None, 0.2 * ROWS),
    "data": (lambda: pm.Data("level", 0.2 * ROWS), None, 0.2 * ROWS),
    "data of that name": (lambda: pm.Data("noise_sd", [0.2, 0.3]), None, np.array([0.2, 0.3])),
    "the problem's": (unrelated, None, 0.05),
}


@pytest.mark.parametrize("kind", NOISES)
def test_the_trace_tells_the_noise(kind):
    noise, name, factor = NOISES[kind]
    idata = sampled(noise)
    draws = idata.posterior[name].to_numpy().reshape(4, 1, -1) if name else np.ones((4, 1, 1))
    expected = np.broadcast_to(draws * factor, (4, 5, 2))
    np.testing.assert_allclose(np.broadcast_to(noise_draws(idata, PROBLEM), (4, 5, 2)), expected)
    found = pmi.Result(PROBLEM, curved, idata).draws.noise_sd
    np.testing.assert_allclose(found, np.median(expected, axis=0))


@pytest.mark.parametrize("name", ["noise_sd", "sigma"])
def test_a_trace_that_dropped_its_noise_is_refused(name):
    with pm.Model():
        by_hand(noise_sd=pm.Data(name, 0.2))
        kept, dropped = (pm.sample(var_names=v, **BRIEF) for v in (None, ["m", "C", "X"]))
    assert (noise_draws(kept, PROBLEM) == 0.2).all()
    groups = groups_of(dropped)
    idata = make_trace(groups | {"constant_data": groups["constant_data"].drop_vars(name)})
    with pytest.raises(ValueError, match=r"noise_sd', which holds the noise.*var_names"):
        pmi.Result(PROBLEM, curved, idata).log_likelihood()


@pytest.mark.parametrize("stated", [0.05, pmi.NoisePrior(0.05)])
def test_log_likelihood_uses_each_draws_noise(stated):
    problem = curved_problem(n=5, noise_sd=stated, groups=list("babca"))
    idata = sampled(lambda: sigma() * ROWS, problem=problem)
    got = pmi.Result(problem, curved, idata).log_likelihood(random_seed=0).log_likelihood["y"][0]
    side = (np.arange(200) + 0.5) / 200
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 1, 2)
    outputs = curved(grid, problem.conditions)
    for s in range(4):
        m, C, level = (idata.posterior[name].to_numpy()[0, s] for name in ("m", "C", "sigma"))
        rows = stats.norm.pdf(problem.observed, outputs, level * ROWS).prod(axis=-1)
        density = stats.multivariate_normal(m, C).pdf(grid)
        cases = [rows[:, problem.case_index == g].prod(axis=1) for g in range(3)]
        # 4,096 particles, of which hundreds count.
        np.testing.assert_allclose(got[s], np.log(np.mean(cases * density, axis=1)), atol=0.15)


def test_reweighting_uses_each_draws_noise(monkeypatch):
    emulator, ratios = emulate(PROBLEM, curved, 8), []
    idata = sampled(lambda: sigma() * ROWS, emulator=emulator, emulator_error="marginal")
    flat = np.full(4, 0.25), 0.0
    monkeypatch.setattr(reweighting, "smoothed_weights", lambda r: ratios.extend(r) or flat)
    new = pmi.Result(PROBLEM, emulator, idata, emulator_error="marginal").reweight(curved)
    for s, X in enumerate(idata.posterior["X"].to_numpy()[0]):
        noise = idata.posterior["sigma"].to_numpy()[0, s] * ROWS
        mean, sd = emulator.predict(np.hstack([X, PROBLEM.conditions]), return_std=True)
        exact = stats.norm.logpdf(PROBLEM.observed, curved(X, PROBLEM.conditions), noise)
        emulated = stats.norm.logpdf(PROBLEM.observed, mean, np.hypot(sd, noise))
        assert ratios[s] == pytest.approx((exact - emulated).sum(), abs=1e-6)
    np.testing.assert_array_equal(noise_draws(new, PROBLEM), noise_draws(idata, PROBLEM))


def test_a_trace_of_other_observations_is_noticed():
    result = pmi.Result(PROBLEM, curved, sampled(lambda: None, observed=PROBLEM.observed + 0.01))
    with pytest.warns(UserWarning, match="sampled for other observations"):
        result.log_likelihood(random_seed=0)
    with pytest.raises(ValueError, match="sampled for other observations"):
        result.reweight(curved)


def test_two_sets_of_measurements_keep_their_noise_apart():
    other = curved_problem(n=5, seed=1)
    with pm.Model() as model:
        X = by_hand()[2]
        pmi.Measurements("z", X, problem=other, emulator=curved, noise_sd=0.3)
    groups = groups_of(as_trace(model))
    assert (noise_draws(make_trace(groups), PROBLEM) == 0.05).all()
    assert (noise_draws(make_trace(groups), other) == 0.3).all()
    with pytest.raises(ValueError, match="its noise is unknown"):
        noise_draws(make_trace(groups), curved_problem(n=5, seed=2))


def test_noise_of_the_wrong_shape_is_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"shape \(5,\); make it broadcast"):
        by_hand(noise_sd=pm.Data("level", np.ones(5)))
