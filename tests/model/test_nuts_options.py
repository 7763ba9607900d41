"""The options of NUTS, given to `pm.sample` as keywords of their own."""

import pymc as pm
import pytest

import pymc_inverse as pmi
from tests.model.handwritten import BRIEF, PROBLEM, by_hand
from tests.support import curved

pytestmark = pytest.mark.usefixtures("interpreted")

OPTIONS = {"max_treedepth": 1, "early_max_treedepth": 1, "step_scale": 1e-3, "Emax": 500}


def test_they_choose_nuts_where_no_other_variable_needs_it():
    idata = pm.sample(model=pmi.build_model(PROBLEM, curved), **OPTIONS, **BRIEF)
    assert "site_acceptance" not in idata.sample_stats
    assert idata.sample_stats["tree_depth"].max() == 1


def test_they_reach_the_other_variables_nuts():
    with pm.Model():
        by_hand(noise_sd=pm.HalfNormal("noise_sd", 0.1))
        idata = pm.sample(target_accept=0.9, **OPTIONS, **BRIEF)
    assert "site_acceptance" in idata.sample_stats
    assert idata.sample_stats["tree_depth"].max() == 1


def test_they_reach_another_librarys_nuts(monkeypatch):
    monkeypatch.setattr("pymc.sampling.mcmc._sample_external_nuts", lambda **given: given)
    if "backend" not in pm.sample.__code__.co_varnames:
        pytest.skip("PyMC 5 uses no other library unasked.")
    pytest.importorskip("nutpie")
    with pmi.build_model(PROBLEM, curved):
        given = pm.sample(max_treedepth=12, backend="numba", **BRIEF)
    assert given["nuts_kwargs"] == {"max_treedepth": 12} and "max_treedepth" not in given
    with pm.Model():
        by_hand(noise_sd=pm.HalfNormal("noise_sd", 0.1))
        given = pm.sample(nuts={"maxdepth": 12}, backend="numba", **BRIEF)
    assert given["nuts_kwargs"] == {"maxdepth": 12}
