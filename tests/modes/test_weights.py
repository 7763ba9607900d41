"""Separate modes must each hold their share of the draws, which quadrature or symmetry gives."""

import numpy as np
import pytest
from scipy import special, stats

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess, groups_of
from tests.support import emulate

OPTIONS = {"cores": 1, "chains": 2, "progressbar": False, "random_seed": 0}
pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings("ignore::UserWarning")]


def vee(x, d):
    """Twice as steep on the right, so that a population there is half as wide."""
    return np.where(x < 0, -x, 2 * x)


def vee_data(n=12):
    return np.random.default_rng(1).normal(1.0, 0.08, n)


def assert_share(idata, on_left, expected):
    """Within four errors of the weighing and of the draws together."""
    weighing = groups_of(idata)["sample_stats"].attrs["mode_weight_error"]
    assert weighing < 0.05
    error = np.hypot(weighing, np.sqrt(expected * (1 - expected) / on_left.size))
    assert abs(on_left.mean() - expected) < 4 * error


def left_share(y, log_prior, noises=(0.05,)):
    """On a branch of slope s, y ~ N(s m, s² sd² + noise²). `noises` are equally likely."""
    log_masses = []
    for slope in (-1, 2):
        m = np.linspace(0.6, 1.4, 201)[:, None, None] / slope
        sd = np.linspace(0.001, 0.4, 200)[:, None] / abs(slope)
        spread = np.hypot(slope * sd, noises)
        log_likelihood = sum(stats.norm.logpdf(value, slope * m, spread) for value in y)
        log_masses.append(special.logsumexp(log_likelihood + log_prior(m, sd)) - np.log(slope**2))
    return special.softmax(log_masses)[0]


def half_t(m, sd):
    return stats.t.logpdf(sd, 2, scale=0.25 * 6)


def test_the_weak_prior_favours_the_wider_population():
    y = vee_data()
    problem = pmi.InverseProblem(y, noise_sd=0.05, bounds={"a": (-2, 4)})
    idata = pmi.sample(problem, vee, **OPTIONS)
    expected = left_share(y, half_t)
    assert 0.75 < expected < 0.85
    assert_share(idata, idata.posterior["m"].values < 0, expected)
    assert pmi.diagnostics.check_convergence(idata).converged


@pytest.mark.long
def test_unknown_noise_is_weighed_too():
    y, noise = vee_data(), pmi.NoisePrior(0.04, 0.5)
    problem = pmi.InverseProblem(y, noise_sd=noise, bounds={"a": (-2, 4)})
    idata = pmi.sample(problem, vee, **OPTIONS)
    noises = stats.lognorm.ppf((np.arange(30) + 0.5) / 30, 0.5, scale=0.04)
    assert_share(idata, idata.posterior["m"].values < 0, left_share(y, half_t, noises))


@pytest.mark.long
def test_an_experts_prior_tilts_the_modes():
    y, prior = vee_data(), pmi.NIWPrior([-0.2], 0.005, [[0.01]], 3)

    def log_prior(m, sd):
        of_sd = stats.invgamma.logpdf(sd**2, 1.5, scale=0.005) + np.log(sd)
        return of_sd + stats.norm.logpdf(m, -0.2, sd / np.sqrt(0.005))

    problem = pmi.InverseProblem(y, noise_sd=0.05, bounds={"a": (-2, 4)}, prior=prior)
    idata = pmi.sample(problem, vee, **OPTIONS)
    assert_share(idata, idata.posterior["m"].values < 0, left_share(y, log_prior))


def test_a_shared_input_has_its_modes():
    """Under a flat prior, a branch's mass is inversely proportional to its slope."""
    problem = pmi.InverseProblem(vee_data(), noise_sd=0.08, bounds={"a": (-2, 4)}, shared=["a"])
    idata = pmi.sample(problem, vee, **OPTIONS)
    assert_share(idata, idata.posterior["shared"].values < 0, 2 / 3)


def mirrored(x, d):
    return np.stack([(x[..., 0] - 1) ** 2 * d[..., 0] + x[..., 1], x[..., 1]], axis=-1)


def mirrored_problem(**options):
    rng = np.random.default_rng(0)
    d = rng.uniform(0.5, 2, (20, 1))
    y = rng.normal(mirrored(rng.normal([0.4, 0.5], 0.05, (20, 2)), d), 0.02)
    stated = {"noise_sd": 0.02, "bounds": {"a": (0.1, 4), "b": (0, 1)}} | options
    return pmi.InverseProblem(y, conditions=d, **stated)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"truncated": True}, {"noise_df": 4}], ids=str)
def test_mirror_images_are_equal(options):
    idata = pmi.sample(mirrored_problem(**options), mirrored, **OPTIONS)
    assert_share(idata, idata.posterior["m"].values[..., 0] < 1, 0.5)


@pytest.mark.long
def test_a_campaign_finds_both_branches():
    options = {"random_seed": 0, "progressbar": False, "sample_kwargs": {"cores": 1}}
    result = pmi.calibrate(mirrored_problem(), mirrored, budget=30, **options)
    assert 0.35 < (result.idata.posterior["m"].values[..., 0] < 1).mean() < 0.65
    assert result.convergence.converged
    steered = result.runs.query("origin == 'adaptive'")["a"]
    assert steered.between(0.2, 0.6).sum() >= 3 and steered.between(1.4, 1.8).sum() >= 3
    assert any("2 separate modes" in text for fine, text in result.summary().findings if not fine)


def test_a_branch_that_the_runs_left_out_is_named():
    problem = pmi.InverseProblem(vee_data(), noise_sd=0.02, bounds={"a": (-2, 4)})
    points = np.array([[-2], [-1.3], [-1.15], [-1], [-0.85], [-0.7], [-0.3], [4]])
    emulator = pmi.Kriging(length_scale=1.0, bounds=[(-2, 4)]).fit(points, vee(points, None))
    idata = pmi.sample(problem, emulator, emulator_error="marginal", **OPTIONS)
    findings = pmi.Result(problem, emulator, idata, emulator_error="marginal").summary().findings
    assert (idata.posterior["m"].values < 0).all()
    assert any("Another population, near a = " in text for fine, text in findings if not fine)


def test_pm_sample_says_that_it_cannot_weigh_modes():
    prior = pmi.NIWPrior([-0.2], 0.005, [[0.01]], 3)
    problem = pmi.InverseProblem(vee_data(), noise_sd=0.05, bounds={"a": (-2, 4)}, prior=prior)
    with pmi.build_model(problem, emulate(problem, vee, 60), emulator_error="marginal") as model:
        step, point = pmi.LatentStep(rng=0), model.initial_point()
    with pytest.warns(UserWarning, match=r"separate modes.*Use pmi\.sample"):
        step.step(point)


def test_an_sd_near_zero_has_the_tail_that_quadrature_gives():
    """Rounding errors could make false peaks there, in which chains would stay."""
    y = vee_data()
    problem = pmi.InverseProblem(y, noise_sd=0.1, bounds={"a": (-2, 4)})
    idata = pmi.sample(problem, lambda x, d: x, draws=3000, **OPTIONS)
    log_sd = np.log(idata.posterior["sd"].values[..., 0])

    grid = np.linspace(-25, 0, 2001)
    variance = np.exp(2 * grid) + 0.1**2
    log_density = -(y.size - 1) * np.log(variance) / 2 - y.size * y.var() / variance / 2
    below = special.softmax(log_density + half_t(None, np.exp(grid)) + grid).cumsum()
    levels = np.array([0.02, 0.2, 0.5, 0.9])
    found = (log_sd[..., None] < np.interp(levels, below, grid)).mean(axis=(0, 1))
    error = np.sqrt(levels * (1 - levels) / bulk_ess(log_sd))
    np.testing.assert_array_less(np.abs(found - levels), 4 * error)
    assert log_sd.min() > np.interp(1e-7, below, grid)
