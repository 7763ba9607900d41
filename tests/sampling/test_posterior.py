"""The default sampler against references that share no code with it."""

import itertools
import threading
import time
import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import pymc_inverse as pmi
from examples import toy
from pymc_inverse._compat import bulk_ess, groups_of, make_trace
from pymc_inverse.diagnostics import ConvergenceWarning, check_convergence
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.chain import Chain
from pymc_inverse.sampling.moves.transport import Transport
from pymc_inverse.sampling.run import Run
from pymc_inverse.sampling.settings import Settings
from tests.support import assert_same_posterior, curved, curved_problem, emulate, moments, reference

pytestmark = pytest.mark.any_stack

OPTIONS = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(
    ("kind", "q", "n"),
    [*itertools.product(["simulator", "joint", "marginal"], [2, 4], [8]), ("marginal", 2, 320)],
)
@pytest.mark.long
def test_linear_simulator_against_importance_sampling(kind, q, n):
    rng = np.random.default_rng(q)
    slope, prior = rng.standard_normal(q), pmi.NIWPrior.from_expert([0] * q, [1] * q, a=2)
    y = rng.normal(1, 1, (n, q)) @ slope
    problem = pmi.InverseProblem(
        y, noise_sd=0.3, bounds={f"x{k}": (-30, 30) for k in range(q)}, prior=prior
    )
    simulator = lambda x, d: x @ slope  # noqa: E731
    emulator = simulator if kind == "simulator" else emulate(problem, simulator, 12, trend="linear")
    idata = pmi.sample(
        problem, emulator, emulator_error=kind.replace("simulator", "joint"), **OPTIONS
    )

    m, C = prior.draw(200_000, rng)
    variance = slope @ C @ slope + 0.09
    weight = softmax(
        -n / 2 * (np.log(variance) + (y.var() + (y.mean() - m @ slope) ** 2) / variance)
    )
    values = np.hstack([m, np.log(np.einsum("skk->sk", C)) / 2])
    expected = weight @ values
    mean, error = (part[: 2 * q] for part in moments(idata))
    error = np.hypot(error, np.sqrt(weight**2 @ (values - expected) ** 2))
    np.testing.assert_array_less(np.abs(mean - expected) / error, 4)


@pytest.mark.filterwarnings("ignore:The fitted population")
def test_toy_against_quadrature():
    case = reference("toy")
    idata = pmi.sample(toy.make_problem(case["observed"]), toy.simulator, draws=1000, **OPTIONS)
    assert check_convergence(idata).converged
    draws = np.concatenate([idata.posterior["m"], np.log(idata.posterior["sd"])], axis=-1)
    levels, gaps = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), []
    for column, expected in zip(np.moveaxis(draws, -1, 0), case["posterior"].values(), strict=True):
        quantiles = np.array(expected["q05_q25_q50_q75_q95"])
        below = (column[..., None] < quantiles).mean(axis=(0, 1))
        # The reference is itself worth about 2,500 independent draws.
        error = np.sqrt(levels * (1 - levels) * (1 / bulk_ess(column) + 1 / 2500))
        np.testing.assert_array_less(np.abs(below - levels) / error, 4)
        gaps.append(np.abs(np.quantile(column, levels) - quantiles).mean() / expected["sd"])
    assert np.mean(gaps) < 0.1


@pytest.mark.filterwarnings("ignore:The data cannot tell", "ignore:The fitted population")
@pytest.mark.parametrize("feature", ["groups_and_noise", "log", "logit", "truncated"])
@pytest.mark.long
def test_real_data_features_through_calibrate_against_stock_pymc(feature):
    rng = np.random.default_rng(0)
    case = (
        np.repeat(np.arange(6), [1, 2, 3, 4, 2, 3])
        if feature == "groups_and_noise"
        else np.arange(10)
    )
    natural = {"log": np.exp, "logit": lambda x: 1 / (1 + np.exp(-x))}.get(feature, lambda x: x)
    low, high = (-0.2, 3.0) if feature == "truncated" else (-3.0, 3.0)
    d = rng.uniform(1, 2, case.size)
    x = stats.truncnorm.rvs(low / 0.5, high / 0.5, 0, 0.5, case.max() + 1, random_state=rng)
    y, noise = natural(x[case]) * d + rng.normal(0, 0.1, case.size), 0.1
    options = {
        "groups_and_noise": {"groups": case, "noise_sd": pmi.NoisePrior(0.2, 0.6)},
        "truncated": {"truncated": True},
    }.get(feature, {"scales": {"x": feature}})
    prior = pmi.NIWPrior.from_expert(0.1, 0.5, a=3)
    bounds = {"x": (natural(low), natural(high))}
    problem = pmi.InverseProblem(
        y, conditions=d, bounds=bounds, prior=prior, **({"noise_sd": noise} | options)
    )
    ours = pmi.calibrate(problem, lambda x, d: x * d, budget=18, n_initial=12, **OPTIONS)

    with pm.Model():
        sd = pm.Deterministic(
            "sd", pm.InverseGamma("C", prior.nu / 2, prior.scale[0, 0] / 2) ** 0.5
        )
        m = pm.Normal("m", 0.1, sd / np.sqrt(3))
        if feature == "truncated":
            X = pm.TruncatedNormal("X", m, sd, lower=low, upper=high, shape=x.size)
        else:
            X = pm.Normal("X", m, sd, shape=x.size)
        if feature == "groups_and_noise":
            noise = pm.LogNormal("noise_sd", np.log(0.2), 0.6)
        pm.Normal("y", natural(X)[case] * d, noise, observed=y)
        theirs = pm.sample(1500, tune=500, chains=2, cores=1, nuts_sampler="pymc", **OPTIONS)
    names = ("m", "sd", "noise_sd")[: 2 + (feature == "groups_and_noise")]
    assert ours.convergence.converged
    assert_same_posterior(ours.idata, theirs, names)
    if feature in ("log", "logit"):
        posterior = ours.idata.posterior
        np.testing.assert_allclose(posterior["X_natural"], natural(posterior["X"]))
        assert {f"m[{feature} x]", "mean_natural[x]"} <= set(ours.summary().table.index)


@pytest.mark.parametrize("error", ["joint", "marginal"])
@pytest.mark.long
def test_trajectories_steered_by_a_thinned_emulator(error):
    rng = np.random.default_rng(0)

    def simulator(x, d):
        return np.stack([np.exp(x[..., 0]) + x[..., 1] * x[..., 2], np.sin(x.sum(axis=-1))], -1)

    problem = pmi.InverseProblem(
        rng.normal(simulator(rng.normal(0.5, 0.1, (20, 5)), None), 0.05),
        noise_sd=0.05,
        bounds={f"x{k}": (0, 1) for k in range(5)},
        prior=pmi.NIWPrior.from_expert([0.5] * 5, [0.1] * 5, a=3),
    )
    study = Study(problem, emulate(problem, simulator, 100), error)
    run = Run(study, Settings(), 1)
    idata, convergence = run.converge()
    assert convergence.converged and run.chains[0].moves[-1].force.thinned.design.shape[1] <= 50
    assert_same_posterior(idata, pmi.sample(problem, simulator, **OPTIONS))


def test_units_do_not_matter():
    unit, plain = np.array([1e-9, 1e11]), curved_problem()
    prior = pmi.NIWPrior.from_expert(0.5 * unit, 0.12 * unit, a=2)
    problem = curved_problem(bounds={"a": (0, unit[0]), "b": (0, unit[1])}, prior=prior)
    scaled = pmi.calibrate(problem, lambda x, d: curved(x / unit, d), budget=25, **OPTIONS)
    posterior = groups_of(scaled.idata)["posterior"][["m", "sd"]] / xr.DataArray(unit, dims="input")
    assert_same_posterior(
        make_trace({"posterior": posterior}), pmi.sample(plain, curved, **OPTIONS)
    )


def test_giving_up_is_said_plainly_and_seeds_repeat():
    with pytest.warns(ConvergenceWarning, match=r"did NOT converge.*Raise max_draws"):
        first, second = (
            pmi.sample(curved_problem(), curved, max_draws=20, **OPTIONS) for _ in range(2)
        )
    m = first.posterior["m"].to_numpy()
    assert m.shape == (4, 20, 2) and len(np.unique(m[:, 0, 0])) == 4
    np.testing.assert_array_equal(m, second.posterior["m"])


@pytest.mark.filterwarnings("ignore::pymc_inverse.diagnostics.ConvergenceWarning")
def test_inputs_can_be_thinned_or_left_out():
    problem = curved_problem()
    emulator = emulate(problem, curved, 10)
    full, thin, none = (
        pmi.sample(problem, emulator, max_draws=40, tune=20, thin_X=k, **OPTIONS)
        for k in (None, 8, 0)
    )
    np.testing.assert_array_equal(thin.posterior_thinned["X"], full.posterior["X"][:, ::8])
    np.testing.assert_array_equal(none.posterior["m"], full.posterior["m"])
    assert pmi.propose(thin, problem, emulator).shape == (1, 3)
    with pytest.raises(ValueError, match="no variable 'X'"):
        pmi.propose(none, problem, emulator)


@pytest.mark.filterwarnings("ignore::pymc_inverse.diagnostics.ConvergenceWarning")
def test_threads_do_not_change_the_draws(monkeypatch):
    problem, threads, advance = curved_problem(), set(), Chain.advance

    def watched(chain, sweeps):
        threads.add(threading.get_ident())
        advance(chain, sweeps)

    monkeypatch.setattr(Chain, "advance", watched)
    monkeypatch.setattr("pymc_inverse.sampling.run.LONG_CALL", 0)
    emulator, options = emulate(problem, curved, 10), {"tune": 0, "sweeps": 50, "max_draws": 50}
    one, two = (pmi.sample(problem, emulator, cores=k, **options, **OPTIONS) for k in (1, 2))
    np.testing.assert_array_equal(one.posterior["X"], two.posterior["X"])
    assert len(threads) == 3
    threads.clear()
    pmi.sample(problem, curved, cores=2, **options | {"max_draws": 8}, **OPTIONS)
    assert threads == {threading.get_ident()}


def test_an_error_in_one_thread_stops_the_others(monkeypatch):
    problem, calls = curved_problem(), itertools.count()

    def failing(chain, sweeps):
        time.sleep(0.001)
        if next(calls) == 20:
            raise FloatingPointError("on purpose")

    monkeypatch.setattr(Chain, "advance", failing)
    options = {"tune": 0, "sweeps": 50, "draws": 5000, "cores": 2}
    with pytest.raises(FloatingPointError, match="on purpose"):
        pmi.sample(problem, emulate(problem, curved, 10), **options, **OPTIONS)
    assert next(calls) < 5000


@pytest.mark.long
def test_too_few_sweeps_are_made_up_for_within_the_cap():
    # Without tuning, a draw is one sweep of single cases, and 1,000 of those are too few.
    problem = curved_problem(noise_sd=0.012)
    emulator, exact = emulate(problem, curved, 8), {"emulator_error": "joint", **OPTIONS}
    options = {"tune": 0, "max_draws": 1000, **exact}
    with pytest.warns(ConvergenceWarning):
        pmi.sample(problem, emulator, sweeps=1, **options)
    idata = pmi.sample(problem, emulator, **options)
    assert check_convergence(idata).converged and idata.posterior.sizes["draw"] <= 1000
    assert_same_posterior(idata, pmi.sample(problem, emulator, **exact))


def test_mass_outside_the_bounds_and_confounded_noise_are_warned_of():
    y, prior = np.random.default_rng(0).uniform(0, 0.3, 6), pmi.NIWPrior.from_expert(0, 0.2, a=5)
    problem = pmi.InverseProblem(y, noise_sd=pmi.NoisePrior(0.1), bounds={"k": (0, 1)}, prior=prior)
    with (
        pytest.warns(UserWarning, match="outside the bounds, most of it for 'k'"),
        pytest.warns(UserWarning, match="cannot tell the noise of"),
    ):
        pmi.sample(problem, lambda x, d: x, **OPTIONS)


def test_noise_that_cannot_be_learned_is_no_concern_if_other_outputs_tell_the_spread():
    rng, slopes = np.random.default_rng(0), np.array([1.0, 1, 1, 50])
    y = rng.normal(rng.normal(0.5, 0.1, (30, 1)) * slopes, 0.01)
    problem = pmi.InverseProblem(y, noise_sd=pmi.NoisePrior(0.01, 1), bounds={"k": (0, 1)})
    with warnings.catch_warnings(action="error"):
        idata = pmi.sample(problem, lambda x, d: x * slopes, **OPTIONS)
    assert np.log(idata.posterior["noise_sd"].values[..., 3]).std() > 0.7


def test_rounding_makes_no_peak_where_unknown_noise_is_near_zero():
    rng, slopes = np.random.default_rng(0), np.array([1.0, 50])
    y = rng.normal(rng.normal(0.5, 0.1, (30, 1)) * slopes, 0.01)
    problem = pmi.InverseProblem(y, noise_sd=pmi.NoisePrior(0.01, 1), bounds={"k": (0, 1)})
    run = Run(Study(problem, lambda x, d: x * slopes), Settings(chains=1), 0)
    run.tune()
    (chain,), states = run.chains, []
    for _ in range(50):
        chain.advance()
        states.append(chain.state)
    # Its proposals then reach far into the prior's tails.
    wide = [replace(state, values=state.values * [1, 20]) for state in states]
    move, lowest = Transport(chain.target, states[:8], wide), 0.0
    for _ in range(300):
        chain.apply(move)
        lowest = min(lowest, chain.state.values[1])
    assert lowest > -5  # in the prior's sds, which is all that holds this noise
