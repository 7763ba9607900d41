"""A true simulator that is not finite somewhere: those inputs get no posterior mass."""

from collections import namedtuple

import numpy as np
import polars as pl
import pymc as pm
import pytest

import pymc_inverse as pmi
from pymc_inverse.diagnostics.checks import impossible
from pymc_inverse.emulator.predictor.kernels import KERNELS
from pymc_inverse.likelihood.reach import unreachable
from pymc_inverse.likelihood.study import Study
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.sampling.target import build_target
from tests.support import assert_same_posterior, curved, curved_problem, emulate

OPTIONS = {"random_seed": 1, "progressbar": False, "draws": 400}


def make(low=0, observed=None, **options):
    observed = np.random.default_rng(0).normal(7, 0.6, 8) if observed is None else observed
    defaults = {"noise_sd": 0.4, "prior": pmi.NIWPrior.from_expert(6.5, 0.7)}
    return pmi.InverseProblem(observed, bounds={"k": (low, 10)}, **(defaults | options))


def cut_at(edge, value=np.nan):
    return lambda x, d: np.where(x[..., 0] < edge, value, x[..., 0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_posterior_is_that_of_bounds_at_the_edge():
    # The prior lies among the impossible inputs, so that chains have to find their way out.
    prior = pmi.NIWPrior.from_expert(5, 0.7)
    problem = make(prior=prior)
    idata = pmi.sample(problem, cut_at(6.5), **OPTIONS)
    assert idata.posterior["X"].min() >= 6.5
    assert_same_posterior(idata, pmi.sample(make(6.5, prior=prior), cut_at(0), **OPTIONS))
    ((fine, text),) = impossible.check(pmi.Result(problem, cut_at(6.5), idata))
    assert not fine and "truncated=True" in text


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_far_corner_changes_nothing():
    problem = make()
    idata = pmi.sample(problem, cut_at(3, np.inf), **OPTIONS)
    assert_same_posterior(idata, pmi.sample(problem, cut_at(0), **OPTIONS))
    assert all(fine for fine, _ in impossible.check(pmi.Result(problem, cut_at(3), idata)))
    ((fine, text),) = impossible.check(pmi.Result(problem, cut_at(7), idata))
    assert not fine and "draws of X lie there" in text


LAWS = {
    "unknown": {"noise_sd": pmi.NoisePrior(0.4)},
    "relative": {"relative_noise": 0.5},
    "student": {"noise_df": 1},
    "above": {"censored_above": 5},
    "below": {"censored_below": 9},
    "student_above": {"noise_df": 3, "censored_above": 5},
}


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("curve", [False, True])
@pytest.mark.parametrize("law", LAWS)
def test_no_noise_explains_an_impossible_input(law, curve, value):
    problem = make(
        **LAWS[law], **{"along": np.arange(8) % 2, "groups": np.arange(8) // 2} if curve else {}
    )
    n_cases = len(problem.case_labels)
    simulator = (
        (lambda x, d: cut_at(6, value)(x, d)[..., None] + [0, 0]) if curve else cut_at(6, value)
    )
    target = build_target(Study(problem, simulator))
    given = target.given(np.full(target.unknowns.size, 20.0))
    found = given.case_log_likelihood(np.tile([0.5, 0.7], (1, n_cases, 1)))
    assert np.isneginf(found[:, 0]).all() and np.isfinite(found[:, 1]).all()

    with pm.Model() as model:
        X = pm.Flat("X", shape=(n_cases, 1))
        pmi.Measurements("y", X, problem=problem, emulator=simulator, noise_sd=0.4)
    logp, X = model.compile_logp(mode=INTERPRETED), np.full((n_cases, 1), 7.0)
    assert np.isfinite(logp({"X": X}))
    for X[1] in (5, np.nan):
        assert np.isneginf(logp({"X": X}))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("law", [{"censored_above": 7.2}, {"noise_df": 2}])
def test_censored_or_wild_values_do_not_draw_a_case_among_impossible_inputs(law):
    def cut_above(x, d):
        return np.where(x[..., 0] > 7.6, np.nan, x[..., 0])

    observed = np.r_[np.random.default_rng(0).normal(7, 0.3, 7), 8.5]
    idata = pmi.sample(make(observed=observed, **law), cut_above, **OPTIONS)
    assert idata.posterior["X"].max() <= 7.6
    options = {"noise_sd": 0.4, "prior": pmi.NIWPrior.from_expert(6.5, 0.7), **law}
    bounded = pmi.InverseProblem(observed, bounds={"k": (0, 7.6)}, **options)
    assert_same_posterior(idata, pmi.sample(bounded, cut_at(0), **OPTIONS))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("full_cov", [True, False])
def test_the_kriging_op_passes_nan_on(kernel, full_cov):
    emulator = emulate(curved_problem(), curved, 8, kernel=kernel, trend="constant")
    points = np.array([[0.5, 0.5, 0.5], [0.2, np.nan, 0.5]])
    mean, spread = (
        v.eval(mode=INTERPRETED) for v in pmi.KrigingOp(emulator, full_cov=full_cov)(points)
    )
    variance = np.einsum("jii->ij", spread) if full_cov else spread
    np.testing.assert_allclose(mean[:1], emulator.predict(points[:1]))
    assert np.isnan(mean[1]).all() and np.isnan(variance[1]).all() and (variance[0] > 0).all()


def test_slopes_at_the_edge_are_taken_on_the_possible_side():
    response = Study(make(), cut_at(6)).response
    mean, _, slope, _ = response.linearise(np.array([[5.0], [6.0], [7.0]]))
    np.testing.assert_allclose(np.c_[mean, slope[:, 0]], [[np.nan, 0], [6, 1], [7, 1]], rtol=1e-6)


def test_only_possible_inputs_reach_an_observation():
    assert unreachable(Study(make(observed=[7, 1, np.nan]), cut_at(6))) == ["y[1] = 1"]
    problem = make(observed=[7, 7], conditions=[0.5, 1.5])
    with pytest.raises(FloatingPointError, match="conditions of case 1"):
        pmi.sample(problem, lambda x, d: np.ma.masked_where(d > 1, x), **OPTIONS)


@pytest.mark.parametrize("held", [dict, pl.DataFrame, lambda c: namedtuple("Out", c)(**c)])
def test_a_vectorised_result_is_read_by_label(held):
    def simulator(x, d):
        return held({"y2": curved(x, d)[:, 1], "y1": curved(x, d)[:, 0]})

    points = np.random.default_rng(0).random((2, 3))
    mean = Study(curved_problem(), simulator).response.moments(points)[0]
    np.testing.assert_allclose(mean, curved(points[:, :2], points[:, 2:]))
