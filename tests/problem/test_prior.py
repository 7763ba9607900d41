import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_inverse as pmi


@given(st.floats(0.1, 50), st.floats(1e-9, 1e9))
def test_expert_prior_has_the_stated_predictive_covariance(a, unit):
    sd = np.array([2.0, 0.5]) * unit
    prior = pmi.NIWPrior.from_expert([0, 0], sd, a)
    law = prior.predictive()
    assert (prior.nu, law.df) == pytest.approx((a + 4, a + 3))
    np.testing.assert_allclose(law.shape * law.df / (law.df - 2), (a + 1) / a * np.diag(sd**2))


def test_marginals_match_draws_through_the_hierarchy():
    prior, rng = pmi.NIWPrior([1, -2], 2, [[2, 0.6], [0.6, 1]], 4.5), np.random.default_rng(0)
    m, C = prior.draw(4000, rng)
    X = m + (np.linalg.cholesky(C) @ rng.standard_normal((4000, 2, 1)))[..., 0]
    for name, draws in (("m", m), ("variance", np.einsum("skk->sk", C)), ("X", X)):
        for levels in prior.marginal(name).cdf(draws).T:
            assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_delta_method_turns_manning_into_strickler():
    mean, sd = pmi.delta_method(lambda manning: 1 / manning, [1 / 17, 1 / 45], [0.014, 0.0035])
    np.testing.assert_allclose(mean, [17, 45])
    np.testing.assert_allclose(sd, [17**2 * 0.014, 45**2 * 0.0035], rtol=1e-8)
    assert pmi.delta_method(np.log, 2e-9, 1e-9)[1] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pmi.NIWPrior([0, 0], 1, [[1, 2], [2, 1]], 5), "scale=.*positive definite"),
        (lambda: pmi.NIWPrior([0, 0], 1, np.eye(3), 5), r"scale has shape \(3, 3\)"),
        (lambda: pmi.NIWPrior([0, 0], 1, np.eye(2), 1), "nu=1 is too small"),
        (lambda: pmi.NIWPrior([0, 0], 0, np.eye(2), 5), "a=0"),
        (lambda: pmi.NIWPrior.from_expert([0, 0], [1, -1]), "sd holds -1"),
        (lambda: pmi.NIWPrior.from_expert([0, 0], [1]), "pass 2 values"),
        (lambda: pmi.NIWPrior.from_expert({"a": 0}, {"b": 1}), "sd is labelled"),
        (lambda: pmi.NoisePrior(0), "median holds 0"),
        (lambda: pmi.delta_method(np.log, -1, 1), "needs a finite value"),
    ],
)
def test_bad_priors_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
