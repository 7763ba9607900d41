import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_inverse.sampling.moves.cube_mass import cube_mass

pytestmark = pytest.mark.any_stack


@given(st.integers(1, 3), st.integers(0, 999), st.sampled_from([-0.45, 0, 0.9, 0.995]))
def test_against_scipy(q, seed, correlation):
    rng = np.random.default_rng(seed)
    sd = 10 ** rng.uniform(-1.5, 0.3, q)
    m, C = rng.uniform(-sd, 1 + sd), np.outer(sd, sd) * np.where(np.eye(q), 1, correlation)
    law = stats.multivariate_normal(m, C, seed=0, abseps=1e-6)
    expected = law.cdf(np.ones(q), lower_limit=np.zeros(q))
    found = cube_mass(m, np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(C))))
    assert found == pytest.approx(expected, abs=1e-5)


def test_far_tails_keep_their_digits():
    found = cube_mass(np.array([-1.0, 2.0]), 10 * np.eye(2))
    assert found == pytest.approx(stats.norm.sf(10) ** 2, rel=1e-5)
