"""The vector arithmetic against NumPy's."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_inverse._compiled.lanes import LANES, load, store, total
from pymc_inverse._compiled.numerics import (
    FULL,
    LOWER,
    UPPER,
    add_product,
    exp_negative,
    log_positive,
)


def elementwise(function):
    @numba.njit
    def apply(values):
        store(values, (0,), function(load(values, (0,))))
        return values

    return lambda values: apply(np.array(values))


def lanes(low, high):
    return st.lists(st.floats(low, high), min_size=LANES, max_size=LANES)


EXP, LOG = elementwise(exp_negative), elementwise(log_positive)
PRODUCT = numba.njit(lambda matrix, x, shape, out: add_product(matrix, x, -2.0, shape, out))
ARITHMETIC = elementwise(numba.njit(lambda x: (2 - x) * x / (x * x + 1.5) + total(x)))


@given(lanes(-700, 0))
def test_exponential(x):
    np.testing.assert_allclose(EXP(x), np.exp(x), rtol=2e-13)


@given(lanes(1e-300, 1e300) | lanes(0.25, 4))
def test_logarithm(x):
    np.testing.assert_allclose(LOG(x), np.log(x), rtol=1e-15, atol=1e-15)


def test_values_beyond_the_range():
    assert (EXP([-np.inf, -1e300] * (LANES // 2)) < 1e-300).all()
    assert np.isnan(LOG([np.nan, np.inf] * (LANES // 2))).all()


@given(lanes(-9, 9))
def test_arithmetic(x):
    x = np.array(x)
    np.testing.assert_allclose(ARITHMETIC(x), (2 - x) * x / (x * x + 1.5) + x.sum(), atol=1e-12)


def test_an_array_that_lanes_cannot_address_is_refused():
    with pytest.raises(numba.TypingError):
        numba.njit(lambda x: total(load(x, (0,))))(np.zeros(2 * LANES)[::2])


@given(st.integers(1, 21), st.sampled_from([FULL, LOWER, UPPER]), st.integers(1, 3))
def test_products(size, shape, n_blocks):
    rng = np.random.default_rng(size)
    matrix = {FULL: np.array, LOWER: np.tril, UPPER: np.triu}[shape](rng.random((size, size)))
    x, out = rng.random((2, size, n_blocks * LANES))
    expected = out - 2 * matrix @ x
    PRODUCT(matrix, x, shape, out)
    np.testing.assert_allclose(out, expected, atol=1e-12)
