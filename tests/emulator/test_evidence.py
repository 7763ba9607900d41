"""The compiled evidence and its linear algebra, against SciPy and NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import RBF, Matern
from threadpoolctl import threadpool_info, threadpool_limits

from pymc_inverse._compiled.linear import regress
from pymc_inverse._threads import one_blas_thread
from pymc_inverse.emulator.fitting.evidence import Evidence

KERNELS = {"squared_exponential": RBF(), "matern52": Matern(nu=2.5), "matern32": Matern(nu=1.5)}


@given(st.integers(0, 99), st.sampled_from(list(KERNELS)), st.booleans(), st.integers(1, 3))
def test_the_evidence_of_pooled_columns(seed, kernel, restricted, n_columns):
    rng = np.random.default_rng(seed)
    z, y = rng.random((2, 9)) - 0.5, rng.normal(size=(9, n_columns))
    trend, own_nugget = np.column_stack([np.ones(9), z[0]]), rng.random(9) / 10
    evidence = Evidence(
        z, y, trend, kernel, restricted, nugget=True, own_nugget=tuple(own_nugget), warped=True
    )

    def by_scipy(scores):
        """Only the runs' inner products count, as if they were those of a single column."""
        hyper = evidence.unpack(scores)
        cov = KERNELS[kernel](hyper.coordinates(z).T) + np.diag(hyper.nugget + own_nugget)
        contrasts = linalg.null_space(trend.T).T
        kept = contrasts @ cov @ contrasts.T
        squares = np.vdot(contrasts @ y, np.linalg.solve(kept, contrasts @ y))
        counted = kept if restricted else cov
        value = (len(counted) * np.log(squares) + np.linalg.slogdet(counted)[1]) / 2
        with_prior = scores if restricted else scores[3:]
        return evidence.weight * value - stats.norm.logpdf(with_prior).sum()

    first, second = rng.normal(0, 0.5, (2, evidence.size))
    change = evidence(second)[0] - evidence(first)[0]
    assert change == pytest.approx(by_scipy(second) - by_scipy(first), abs=1e-5)
    np.testing.assert_allclose(evidence(first)[1], approx_fprime(first, by_scipy, 1e-6), atol=2e-3)


@given(st.integers(0, 99), st.integers(0, 3))
def test_regression_with_priors_is_least_squares_with_further_rows(seed, n_shrunk):
    rng = np.random.default_rng(seed)
    root, rows = np.tril(rng.normal(size=(7, 7))), rng.normal(size=(4, 7))
    sd = rng.uniform(0.1, 2, n_shrunk)
    white, tails = regress(root, rows, sd, 3)
    priors = np.eye(3)[3 - n_shrunk :] / sd[:, None]
    design = np.vstack([root @ rows[:3].T, priors])
    target = np.append(root @ rows[3], np.zeros(n_shrunk))
    coefficients = np.linalg.lstsq(design, target)[0]
    np.testing.assert_allclose(-tails[3], coefficients, atol=1e-8)
    np.testing.assert_allclose(white[3], (target - design @ coefficients)[:7], atol=1e-8)
    np.testing.assert_allclose(tails[:3].T @ tails[:3], np.linalg.inv(design.T @ design), atol=1e-8)


def test_blas_gets_one_thread_and_then_its_own_again():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with one_blas_thread():
            pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        assert all(pool["num_threads"] == 1 for pool in pools)
        assert threadpool_info() == before
