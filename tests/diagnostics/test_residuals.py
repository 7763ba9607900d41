"""The algebra under the checks of the model's fit, against dense matrices and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.diagnostics.checks.shape import l_ratios
from pymc_inverse.diagnostics.residuals.screening import Suspects
from pymc_inverse.diagnostics.residuals.split import CutOff, Parameters, Refit, Split
from pymc_inverse.diagnostics.residuals.tangents import Cases, Tangents


@given(st.integers(0, 2**32), st.integers(1, 3), st.integers(1, 4))
def test_split_matches_the_dense_mixed_model(seed, p, q):
    rng, case = np.random.default_rng(seed), np.array([0, 1, 0, 2, 2, 2, 0])
    x, gap, slope = (rng.normal(size=shape) for shape in ((3, q), (7, p), (7, p, q)))
    noise, error = rng.uniform(0.01, 0.1, (2, 7, p))
    used = rng.random((7, p)) < 0.8
    m, root, factor = rng.normal(size=q), rng.normal(size=(q, q)), rng.uniform(1, 2, p)
    tangents = Tangents(Cases.of(case), x, gap, slope, noise, error, used)
    split = Split(tangents, Parameters(m, root, factor))

    for g in range(3):
        own = used & (case == g)[:, None]
        J, variance = slope[own], (noise * factor + error)[own]
        precision = np.linalg.inv(J @ root @ root.T @ J.T + np.diag(variance))
        pull = precision @ (gap[own] + J @ (x[g] - m))
        np.testing.assert_allclose(split.z[own], pull / np.sqrt(precision.diagonal()), atol=1e-7)
        np.testing.assert_allclose(split.score[g], root.T @ J.T @ pull, atol=1e-7)
        expected = root.T @ J.T @ precision @ J @ root
        np.testing.assert_allclose(split.information[g], expected, atol=1e-7)
    assert not split.z[~used].any()


def test_a_left_out_value_gets_its_studentised_residual():
    """With X measured directly, the refit is the others' mean and sd, whatever the prior's size."""
    y, ones = np.random.default_rng(0).normal(5, 2, (80, 1)), np.ones((80, 1))
    y[0] = 14
    tangents = Tangents(
        Cases.of(np.arange(80)), y, 0 * y, ones[..., None], 1e-6 * ones, 0 * y, ones > 0
    )
    start = Parameters(np.zeros(1), np.eye(1), np.ones(1))
    nothing = CutOff(0.0, start.m, np.zeros((1, 1)))
    refit = Refit(start, pmi.NIWPrior.from_expert(0, 30), nothing, noise_known=True)
    suspects = Suspects.of(tangents, refit(tangents.without(y == 14)), refit.prior_weight)

    t = (14 - y[1:].mean()) / (y[1:].std(ddof=1) * np.sqrt(1 + 1 / 79))
    assert suspects.sds[0] == pytest.approx(t, rel=0.01)
    assert suspects.p_value[0] == pytest.approx(80 * 2 * stats.t.sf(t, 78), rel=0.15)


def test_l_ratios_match_scipy():
    samples = np.random.default_rng(0).gamma(2, size=(3, 17))
    np.testing.assert_allclose(l_ratios(samples), stats.lmoment(samples, [3, 4], axis=1).T)
