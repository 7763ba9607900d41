"""A true simulator that is not finite somewhere: those inputs get no posterior mass."""

from collections import namedtuple

import numpy as np
import polars as pl
import pytest

import pymc_inverse as pmi
from pymc_inverse.diagnostics.checks import impossible
from pymc_inverse.emulator.reach import unreachable
from pymc_inverse.emulator.study import Study
from pymc_inverse.sampling.target import Target
from tests.support import assert_same_posterior, curved, curved_problem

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


def test_no_noise_explains_an_impossible_input():
    target = Target(Study(make(noise_sd=pmi.NoisePrior(0.4)), cut_at(6)))
    candidates = np.tile([0.5, 0.7], (1, 8, 1))
    values = [target.site_log_likelihood(candidates, np.full((8, 1), v)) for v in (0.01, 1e6)]
    assert all((np.exp(each[:, 0] - each[:, 1]) == 0).all() for each in values)
    np.testing.assert_array_equal(values[0][:, 0], values[1][:, 0])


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
