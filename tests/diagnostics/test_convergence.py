import numpy as np
import pytest
import xarray as xr

from pymc_inverse._compat import make_trace
from pymc_inverse.diagnostics import brooks_gelman, check_convergence


def trace(offsets, draws=4000, unit=1.0):
    m = np.random.default_rng(0).standard_normal((3, draws, 1)) + offsets
    dims = ("chain", "draw", "input")
    return make_trace(
        {"posterior": xr.Dataset({"m": (dims, unit * m), "sd": (dims, unit * np.exp(m / 9))})}
    )


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_independent_draws_converge_and_separate_chains_do_not(unit):
    good = check_convergence(trace(0, unit=unit))
    assert good.converged and good.ess_bulk == pytest.approx(12000, rel=0.1)
    assert "did NOT converge" in str(
        check_convergence(trace(np.arange(3)[:, None, None], unit=unit))
    )


def test_the_papers_rule_waits_for_the_burn_in_and_then_holds():
    apart = 5 * np.arange(3)[:, None, None] * (np.arange(6000) < 500)[:, None]
    assert 900 <= brooks_gelman(trace(apart, 6000)) <= 1100
    assert brooks_gelman(trace(0, 2900)) is None
    assert brooks_gelman(trace(np.arange(3)[:, None, None])) is None
