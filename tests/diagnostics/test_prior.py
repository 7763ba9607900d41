"""What the summary and the trace say of the prior's part, and of correlations."""

import copy
import pickle

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_inverse as pmi
from examples import green_river
from pymc_inverse._compat import TRACES_HOLD_DENSITIES, groups_of, make_trace, write_trace
from pymc_inverse.diagnostics.checks import correlations, prior
from pymc_inverse.trace.layout import DIMS, dataset
from pymc_inverse.trace.log_prior import log_prior
from tests.pinned import statement
from tests.support import SHORT_CHAINS

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)
with_densities = pytest.mark.skipif(not TRACES_HOLD_DENSITIES, reason="ArviZ 0 has no psense")
BOUNDS = {"a": (-10, 10), "b": (-20, 30)}
EXPERT = pmi.NIWPrior.from_expert([0.5, -0.5], [1, 1.2], corr=[[1, 0.3], [0.3, 1]])


def same(x, d):
    return x


def constructed(problem, **draws):
    values = {name: one[None] for name, one in draws.items()}
    return pmi.Result(problem, same, make_trace({"posterior": dataset(problem, values, DIMS)}))


def exactly_measured(x, expert=EXPERT):
    """Draws of the conjugate posterior."""
    n, mean = len(x), x.mean(axis=0)
    a, gap = expert.a + n, mean - expert.mu
    scale = expert.scale + (n - 1) * np.cov(x.T) + expert.a * n / a * np.outer(gap, gap)
    m, C = pmi.NIWPrior(expert.mu + n * gap / a, a, scale, expert.nu + n).draw(2000, 0)
    return constructed(pmi.InverseProblem(x, noise_sd=1e-3, bounds=BOUNDS, prior=expert), m=m, C=C)


@pytest.mark.parametrize("stated", [EXPERT, pmi.WeakPrior(), pmi.WeakPrior(correlated=False)])
def test_the_log_prior_is_scipys_in_the_coordinates_of_sd_and_corr(stated):
    problem = pmi.InverseProblem(
        np.eye(2), noise_sd=pmi.NoisePrior(0.1, 0.7), bounds=BOUNDS, prior=stated
    )
    (m, C), noise = EXPERT.draw(5, 0), np.linspace(0.05, 0.3, 10).reshape(5, 2)
    diagonal = not getattr(stated, "correlated", True)
    C = C * np.eye(2) if diagonal else C
    sd = np.sqrt(C.diagonal(axis1=1, axis2=2))
    jacobian = np.prod(2 * sd, axis=1) * (1 if diagonal else sd.prod(axis=1))
    expected = [statement.log_prior(problem, *one) for one in zip(m, C, strict=True)]
    expected += np.log(jacobian) + stats.norm(np.log(0.1), 0.7).logpdf(np.log(noise)).sum(axis=1)
    terms = log_prior(constructed(problem, m=m, C=C, noise_sd=noise).idata, problem)
    np.testing.assert_allclose(sum(terms.values()), expected)


def test_a_singular_covariance_does_not_stop_the_log_prior():
    problem = pmi.InverseProblem(np.eye(2), noise_sd=1, bounds=BOUNDS)
    idata = constructed(problem, m=np.zeros((1, 2)), C=np.ones((1, 2, 2))).idata
    assert np.isfinite(sum(log_prior(idata, problem).values())).all()


def test_the_figures_are_exact_for_a_normal_prior_and_likelihood():
    """Data say 0 ± 0.5, and the prior of the first input 1 ± 1: its posterior is 0.2 ± √0.2."""
    shared = {"a": (1, 1), "b": None}
    problem = pmi.InverseProblem(np.zeros((4, 2)), noise_sd=1, bounds=BOUNDS, shared=shared)
    sd = np.sqrt(0.2)
    draws = np.random.default_rng(0).normal([0.2, 0], [sd, 0.5], (20_000, 2))
    table = constructed(problem, shared=draws).prior_sensitivity
    swing = (0.2 + stats.norm.ppf(0.95) * (0.5 - sd)) / sd
    found = table.loc["shared[a]"]
    np.testing.assert_allclose(found[["shift", "share"]], [0.16 / sd, 0.2], atol=0.02)
    assert abs(found["swing"] - swing) < 4 * found["swing_error"] < 0.1
    assert table.loc["shared[b]", "swing"] < 0.03


def test_an_experts_shift_is_the_slope_towards_the_weak_prior():
    """For one input, by quadrature over the mean and the sd."""
    x = np.random.default_rng(0).normal(size=(12, 1))
    expert = pmi.NIWPrior.from_expert([1.5], [2], a=2)
    problem = pmi.InverseProblem(x, noise_sd=1e-3, bounds={"a": (-20, 20)}, prior=expert)
    m, sd = np.meshgrid(np.linspace(-2, 2.5, 300), np.linspace(0.4, 3.5, 300), indexing="ij")
    likelihood = stats.norm(m, sd).pdf(x[..., None]).prod(axis=0)
    opinion = stats.norm(1.5, sd / np.sqrt(2)).pdf(m) * expert.marginal("variance").pdf(sd**2) * sd

    marginal = (likelihood * opinion).sum(axis=1)
    levels = (marginal.cumsum() - marginal / 2) / marginal.sum()
    scores = stats.norm.ppf(levels.clip(1e-12, 1 - 1e-12))

    def mean(power):
        return np.average(scores, weights=(likelihood * opinion**power).sum(axis=1))

    weights = (likelihood * opinion).ravel()
    which = np.random.default_rng(1).choice(m.size, 20_000, p=weights / weights.sum())
    result = constructed(problem, m=m.reshape(-1, 1)[which], C=sd.reshape(-1, 1, 1)[which] ** 2)
    slope = (mean(1.01) - mean(0.99)) / 0.02
    assert result.prior_sensitivity.loc["m[a]", "shift"] == pytest.approx(slope, abs=0.04)


def test_a_sound_expert_passes_and_a_heavy_one_does_not():
    x = np.random.default_rng(0).normal(size=(30, 2))
    assert all(fine for fine, _ in prior.check(exactly_measured(x)))
    heavy = pmi.NIWPrior.from_expert(np.add(x.mean(axis=0), [0.7, 0]), [1, 1], a=15)
    fine, text = prior.check(exactly_measured(x, heavy))[0]
    assert not fine and "decides much of m[a]" in text and "without prior=" in text


def test_the_green_rivers_expert_decides_its_sds_and_moves_its_means():
    problem, simulator = green_river.load_problem(), green_river.simulator
    idata = pmi.sample(problem, simulator, cores=1, random_seed=1, progressbar=False)
    fine, text = prior.check(pmi.Result(problem, simulator, idata))[0]
    assert not fine
    assert all(name in text for name in ("sd[bed]", "m[conveyance]", "m[bed]"))


def test_an_sd_that_may_be_zero_has_only_an_upper_limit():
    rng, problem = (
        np.random.default_rng(0),
        pmi.InverseProblem(np.eye(2), noise_sd=1, bounds=BOUNDS),
    )
    sd = np.abs(rng.normal([0, 1], 0.1, (1000, 2)))
    result = constructed(problem, m=rng.normal(0, 0.1, (1000, 2)), C=sd[..., None] ** 2 * np.eye(2))
    assert "only an upper limit for sd[a]," in prior.check(result)[0].text


def test_a_strong_correlation_is_named_once_and_is_no_objection():
    x = np.random.default_rng(0).normal(size=(200, 2))
    assert not correlations.check(exactly_measured(x))
    ridge = x @ np.linalg.cholesky([[1, -0.99], [-0.99, 1]]).T
    ((fine, text),) = correlations.check(exactly_measured(ridge))
    assert fine and "corr[a, b] is -0.9" in text


def test_estimates_that_trade_off_are_named():
    problem = pmi.InverseProblem(np.eye(2), noise_sd=1, bounds=BOUNDS, shared=["a", "b"])
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, -0.97], [-0.97, 1]], 4000)
    ((_, text),) = correlations.check(constructed(problem, shared=draws))
    assert "shared[a] with shared[b] (-0.97)" in text


class Counted:
    calls = 0

    def __call__(self, x, d):
        self.calls += 1
        return x


@pytest.fixture
def sampled():
    y, simulator = np.random.default_rng(0).normal(size=(10, 2)), Counted()
    problem = pmi.InverseProblem(y, noise_sd=0.3, bounds=BOUNDS, prior=EXPERT)
    options = {"chains": 2, "draws": 100, "max_draws": 100, "tune": 50, "progressbar": False}
    return problem, simulator, pmi.sample(problem, simulator, random_seed=0, **options)


@with_densities
def test_the_traces_likelihood_has_the_inputs_integrated_out(sampled):
    problem, simulator, idata = sampled
    draws = pmi.Result(problem, simulator, idata).draws
    expected = [
        stats.multivariate_normal(m, C + 0.09 * np.eye(2)).logpdf(problem.observed)
        for m, C in zip(draws.m, draws.C, strict=True)
    ]
    errors = idata.log_likelihood["y"].values.reshape(200, -1) - expected
    assert np.sqrt(np.mean(errors**2)) < 1 / np.sqrt(1024)  # of the fewest particles
    assert az.loo(idata).n_data_points == 10
    table = az.psense_summary(idata, var_names=["m", "sd"])
    assert (table["likelihood"] > 0.02).all() and (table["prior"] > 0).all()


@with_densities
def test_the_likelihood_costs_nothing_until_it_is_read_and_then_travels(sampled, tmp_path):
    _, simulator, idata = sampled
    before, twin = simulator.calls, copy.deepcopy(idata)
    assert "log_likelihood" in repr(idata) and az.psense(idata, var_names=["m"])["m"].size == 2
    write_trace(idata, tmp_path / "trace.nc")
    assert simulator.calls == before
    with xr.open_datatree(tmp_path / "trace.nc", engine="h5netcdf") as stored:
        assert set(groups_of(idata)) - set(groups_of(stored)) == {"log_likelihood"}

    pickled = pickle.dumps(idata)
    assert b"Counted" not in pickled and b"_OnDemand" not in pickled
    idata.to_netcdf(tmp_path / "own.nc", engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "own.nc", group="log_likelihood", engine="h5netcdf")
    for other in (twin.log_likelihood, pickle.loads(pickled).log_likelihood, saved):
        some = {"draw": [5, 2], "case": 3}
        np.testing.assert_array_equal(other["y"][some], idata.log_likelihood["y"][some])


@with_densities
@pytest.mark.filterwarnings("ignore::UserWarning")  # of so short a campaign
def test_a_campaigns_trace_has_a_density_for_each_unknown():
    rng = np.random.default_rng(0)
    load, age = rng.uniform(0, 1, 24), rng.normal(size=8).repeat(3)
    problem = pmi.InverseProblem(
        rng.normal(rng.normal(1, 0.2, 8).repeat(3) + 2 * load, 0.05),
        conditions={"load": load},
        groups={"site": np.arange(24) // 6, "year": np.arange(24) // 3 % 2},
        noise_sd=pmi.NoisePrior(0.05),
        bounds={"a": (0, 3), "b": (0, 4)},
        shared=["b"],
        covariates={"a": {"age": age}},
        discrepancy=True,
    )
    short = {"chains": 2, "draws": 30, "max_draws": 30}
    options = {"criterion": None, "sample_kwargs": short, "progressbar": False, "random_seed": 0}
    result = pmi.calibrate(problem, lambda x, d: x[0] + x[1] * d[0], budget=12, **options)
    unknowns = {"m", "sd_and_corr", "shared", "effect", "noise_sd", "discrepancy_weights"}
    assert set(result.idata.log_prior.data_vars) == unknowns
    assert np.isfinite(az.psense(result.idata, var_names=["m"], group="likelihood")["m"]).all()
    expected = result.log_likelihood(random_seed=0).log_likelihood["y"]
    xr.testing.assert_equal(result.idata.log_likelihood["y"], expected)
    assert list(result.prior_sensitivity.index) == list(result.summary().table.index)
