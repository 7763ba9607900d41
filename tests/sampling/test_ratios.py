"""The moves' acceptance ratios are differences of the model's logp."""

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.sampling.candidates import population
from pymc_inverse.sampling.likelihood.exact import gradient, log_likelihood
from pymc_inverse.sampling.moves import dense_sweep
from pymc_inverse.sampling.steps.binding import Binding
from tests.support import curved, curved_problem, emulate, learned

M, C = np.array([0.4, 0.6]), np.array([[0.03, 0.01], [0.01, 0.02]])


def log_niw(law, m, C):
    centre = stats.multivariate_normal(law.mu, C / law.a)
    return stats.invwishart(law.nu, law.scale).logpdf(C) + centre.logpdf(m)


@pytest.fixture(params=[emulate, learned])
def fit(request):
    return request.param


@pytest.fixture(params=["joint", "marginal"])
def setting(request, fit):
    problem = curved_problem(
        missing=True, groups=list("abacbaad"), bounds={"a": (-1, 2), "b": (0, 1)}
    )
    model = pmi.build_model(problem, fit(problem, curved, 8), emulator_error=request.param)
    binding, compiled = Binding(model), model.compile_logp(jacobian=False, mode=INTERPRETED)
    binding.read(point := {"C_covariance__": np.zeros(3), "m": M, "X_box__": np.zeros((4, 2))})
    return binding.target, lambda m, C, x: compiled(binding.write(point, m, C, x))


@pytest.mark.parametrize("collapsed", [False, True])
@pytest.mark.parametrize("setting", ["joint"], indirect=True)
def test_site_ratios_hold_the_sites_already_updated(setting, collapsed):
    target, logp = setting
    rng = np.random.default_rng(0)
    candidates, order = rng.uniform(0.4, 0.6, (2, 4, 3)), np.array([2, 0, 3, 1])
    log_weight = np.zeros((4, 3)) if collapsed else population(candidates, M, C)
    # A second uniform of 0 accepts every proposal, so later cases meet the rank-one updates.
    uniform = np.column_stack([rng.random(4), np.zeros(4)]).ravel()
    fixed = target.response.predictor, target.rows_given(np.zeros(2)), target.prior, collapsed
    chosen, _ = dense_sweep.sweep(*fixed, candidates, log_weight, order, uniform)
    x = candidates[..., 0].T.copy()
    assert chosen.all()
    for g in order:
        values = []
        for c in range(3):
            x[g] = candidates[:, g, c]
            # Dividing by the conditional of (m, C) integrates them out.
            values.append(logp(M, C, x) - collapsed * log_niw(target.prior.given(x), M, C))
        np.testing.assert_allclose(np.diff(log_weight[g]), np.diff(values), atol=1e-6)
        x[g] = candidates[:, g, chosen[g]]


@pytest.mark.parametrize("setting", ["marginal"], indirect=True)
def test_independent_site_ratios(setting):
    target, logp = setting
    candidates = np.random.default_rng(0).uniform(0.4, 0.6, (2, 4, 3))
    log_weight = target.site_log_likelihood(candidates, target.noise_variance(np.zeros(2)))
    log_weight += population(candidates, M, C)
    first = candidates[..., 0].T
    for g, c in np.ndindex(4, 3):
        x = first.copy()
        x[g] = candidates[:, g, c]
        change = logp(M, C, x) - logp(M, C, first)
        assert log_weight[g, c] - log_weight[g, 0] == pytest.approx(change, abs=1e-6)


def test_the_gibbs_step_draws_from_the_full_conditional(setting):
    target, logp = setting
    x = np.random.default_rng(0).uniform(0.4, 0.6, (4, 2))
    law = target.prior.given(x)
    gaps = [
        logp(m, cov, x) - log_niw(law, m, cov)
        for m, cov in ((M, C), (M + 0.1, 2 * C), (M[::-1], 0.01 * np.eye(2)))
    ]
    assert np.ptp(gaps) < 1e-8


def test_likelihood_and_gradient_follow_the_logp(setting):
    target, logp = setting
    rng, zero = np.random.default_rng(0), np.zeros(2)
    x, step = rng.uniform(0.4, 0.6, (4, 2)), 1e-6 * rng.standard_normal((4, 2))
    law = stats.multivariate_normal(M, C)
    expected = logp(M, C, x + step) - logp(M, C, x) - (law.logpdf(x + step) - law.logpdf(x)).sum()
    value, d_points, _ = gradient(target, x, np.empty(0))
    assert log_likelihood(target, x + step, zero) - value == pytest.approx(expected, rel=1e-4)
    assert (d_points[:, :2] * step[target.case]).sum() == pytest.approx(expected, rel=1e-3)
