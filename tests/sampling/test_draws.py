"""The compiled random draws, and the joint likelihood at sizes around a whole number of lanes."""

import numpy as np
import pytest
from scipy import stats

from pymc_inverse._compiled import stream
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.joint.reduction import dense
from pymc_inverse.sampling.proposals import mixture
from pymc_inverse.sampling.target import build_target
from pymc_inverse.sampling.target.conjugate import NIW
from tests.support import curved, curved_problem, emulate

pytestmark = pytest.mark.any_stack

LEVEL = 1e-4


@pytest.fixture
def source():
    return stream.new_stream(np.random.default_rng(0))


def test_uniforms_are_splitmix64():
    # The generator's first three outputs from the seed 0.
    words = np.array([0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F], np.uint64)
    counter = np.zeros(1, np.uint64)
    drawn = np.concatenate([stream.uniforms(counter, 2), stream.uniforms(counter, 1)])
    np.testing.assert_allclose(drawn, words / 2.0**64, atol=2.0**-52, rtol=0)


def test_normals(source):
    values = stream.normals(source, 1_000_003)
    assert stats.kstest(values, "norm").pvalue > LEVEL
    assert (
        stats.binomtest((abs(values) > 3.5).sum(), values.size, 2 * stats.norm.sf(3.5)).pvalue
        > LEVEL
    )
    assert stats.pearsonr(values[1:] ** 2, values[:-1] ** 2).pvalue > LEVEL


@pytest.mark.parametrize("df", [6, 7, 8])
def test_chi_squares(source, df):
    assert stats.kstest(stream.chi_squares(source, df, 200_001), stats.chi2(df).cdf).pvalue > LEVEL


@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 17.5])
def test_gamma(source, shape):
    values = [stream.gamma(source, shape) for _ in range(40_000)]
    assert stats.kstest(values, stats.gamma(shape).cdf).pvalue > LEVEL


def test_population_draws_against_scipy(source):
    scale = np.array([[2, 0.8, -0.3], [0.8, 1, 0.2], [-0.3, 0.2, 0.5]])
    law = NIW(np.array([1.0, -2, 0]), 3.0, scale, 5.5)
    m, C = map(
        np.array, zip(*(law.draw(np.empty((0, 3)), source) for _ in range(20_000)), strict=True)
    )
    expected = stats.invwishart.rvs(5.5, scale, 20_000, random_state=0)
    for k, h in zip(*np.tril_indices(3), strict=True):
        assert stats.ks_2samp(C[:, k, h], expected[:, k, h]).pvalue > LEVEL
    white = np.linalg.solve(np.linalg.cholesky(C / 3), (m - law.mu)[..., None])
    assert stats.kstest(white.ravel(), "norm").pvalue > LEVEL


@pytest.mark.parametrize("q", [1, 2, 3, 6])
def test_a_mixture_draws_from_its_density(source, q):
    rng, weight = np.random.default_rng(q), np.array([[0.7, 0.3, 0.0]])
    centre, root = rng.random((1, 3, q)), np.tril(rng.random((1, 3, q, q))) + np.eye(q)
    proposal, df = mixture.Mixture.of(centre, root, weight), 6 + q % 2
    x = mixture.draw(proposal, 50_001, source)
    share = np.bincount(proposal.cells[0]) / mixture.N_CELLS
    np.testing.assert_allclose(share, weight[0], atol=3 / mixture.N_CELLS)

    pieces = list(zip(share, centre[0], np.linalg.inv(root[0].mT @ root[0]), strict=True))
    density = sum(w * stats.multivariate_t(c, s, df).pdf(x[:, 0].T) for w, c, s in pieces)
    found = mixture.log_density(proposal, x)[0] + proposal.log_normaliser
    np.testing.assert_allclose(found, np.log(density), atol=1e-9)

    def cdf_of_sum(value):
        return sum(w * stats.t.cdf(value, df, c.sum(), s.sum() ** 0.5) for w, c, s in pieces)

    assert stats.kstest(x.sum(axis=0)[0], cdf_of_sum).pvalue > LEVEL


@pytest.mark.parametrize("n", [4, 15, 16, 17, 50])
def test_joint_likelihood_against_scipy(n):
    rng, problem = np.random.default_rng(n), curved_problem(n=n, missing=True)
    emulator = emulate(problem, curved, 9)
    target = dense(build_target(Study(problem, emulator)))
    points = target.data.points_at(rng.random((target.n_cases, 2)))

    def expected(points):
        mean, cov = emulator.predict(points, return_cov=True)
        value = 0
        for j, y in enumerate(target.data.observed.T):
            seen = ~np.isnan(y)
            total = (cov[..., j] + 0.05**2 * np.eye(y.size))[np.ix_(seen, seen)]
            value += stats.multivariate_normal(mean[seen, j], total).logpdf(y[seen])
        return value

    found, step = target.error.slopes(target, points), 1e-5 * rng.standard_normal(points.shape)
    assert found.value == pytest.approx(expected(points), rel=1e-8)
    change = (expected(points + step) - expected(points - step)) / 2
    assert (found.points * step).sum() == pytest.approx(change, rel=1e-4)
