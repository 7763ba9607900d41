"""The moves' acceptance ratios are differences of the model's logp."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.sampling.joint.reduction import dense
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
    target = dense(binding.target) if request.param == "joint" else binding.target
    return target, lambda m, C, x: compiled(binding.write(point, m, C, x))


@pytest.mark.parametrize("setting", ["joint"], indirect=True)
def test_site_ratios_hold_the_sites_already_updated(setting):
    target, logp = setting
    rng = np.random.default_rng(0)
    candidates, order = rng.uniform(0.4, 0.6, (2, 4, 3)), np.array([2, 0, 3, 1])
    log_weight = target.population.log_density(candidates, M, C)
    # A second uniform of 0 accepts every proposal, so later cases meet the rank-one updates.
    uniform = np.column_stack([rng.random(4), np.zeros(4)])
    rigged = SimpleNamespace(permutation=lambda size: order, random=lambda shape: uniform)
    chosen, _ = dense_sweep.choose_in_turn(target, candidates, log_weight, rigged)
    x = candidates[..., 0].T.copy()
    assert chosen.all()
    for g in order:
        values = []
        for c in range(3):
            x[g] = candidates[:, g, c]
            values.append(logp(M, C, x))
        np.testing.assert_allclose(np.diff(log_weight[g]), np.diff(values), atol=1e-6)
        x[g] = candidates[:, g, chosen[g]]


@pytest.mark.parametrize("setting", ["marginal"], indirect=True)
def test_independent_site_ratios(setting):
    target, logp = setting
    candidates = np.random.default_rng(0).uniform(0.4, 0.6, (2, 4, 3))
    log_weight = target.case_log_likelihood(candidates)
    log_weight += target.population.log_density(candidates, M, C)
    first = candidates[..., 0].T
    for g, c in np.ndindex(4, 3):
        x = first.copy()
        x[g] = candidates[:, g, c]
        change = logp(M, C, x) - logp(M, C, first)
        assert log_weight[g, c] - log_weight[g, 0] == pytest.approx(change, abs=1e-6)


def test_the_gibbs_step_draws_from_the_full_conditional(setting):
    target, logp = setting
    x = np.random.default_rng(0).uniform(0.4, 0.6, (4, 2))
    law = target.population.prior.niw.given(x)
    gaps = [
        logp(m, cov, x) - log_niw(law, m, cov)
        for m, cov in ((M, C), (M + 0.1, 2 * C), (M[::-1], 0.01 * np.eye(2)))
    ]
    assert np.ptp(gaps) < 1e-8


def test_likelihood_and_gradient_follow_the_logp(setting):
    target, logp = setting
    rng = np.random.default_rng(0)
    x, step = rng.uniform(0.4, 0.6, (4, 2)), 1e-6 * rng.standard_normal((4, 2))
    law = stats.multivariate_normal(M, C)
    expected = logp(M, C, x + step) - logp(M, C, x) - (law.logpdf(x + step) - law.logpdf(x)).sum()
    found = target.error.slopes(target, target.data.points_at(x))
    assert target.log_likelihood(x + step) - found.value == pytest.approx(expected, rel=1e-4)
    assert (found.points[:, :2] * step[target.data.case]).sum() == pytest.approx(expected, rel=1e-3)
