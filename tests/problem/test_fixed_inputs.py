"""An input held by equal bounds is the same problem as one without it."""

import numpy as np
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.model.conjugacy import INTERPRETED
from tests.support import assert_same_posterior, curved, curved_problem

BOUNDS = {"a": (0, 1), "gain": (2, 2), "b": (0, 1)}
OPTIONS = {"random_seed": 1, "progressbar": False}


def with_gain(x, d):
    assert (x[..., 1] == 2).all()
    return curved(x[..., ::2], d) * x[..., 1:2] / 2


def test_a_prior_of_all_inputs_gives_its_marginal():
    whole = pmi.NIWPrior.from_expert({"gain": 2, "b": 0.6, "a": 0.4}, [0.1, 0.2, 0.15], a=3)
    prior = curved_problem(bounds=BOUNDS, prior=whole).prior
    (m, C), (kept_m, kept_C) = whole.draw(4000, 0), prior.draw(4000, 1)
    assert stats.ks_2samp(m[:, 2], kept_m[:, 0]).pvalue > 1e-3
    assert stats.ks_2samp(C[:, 1, 1], kept_C[:, 1, 1]).pvalue > 1e-3
    with pytest.raises(ValueError, match="fixes every input"):
        curved_problem(bounds={"a": (1, 1), "b": (0, 0)})


def test_the_model_has_the_same_density():
    models = (
        pmi.build_model(curved_problem(bounds=BOUNDS, scales={"gain": "log"}), with_gain),
        pmi.build_model(curved_problem(), curved),
    )
    point = {"C_covariance__": np.full(3, -1.0), "m": np.array([0.4, 0.6])}
    point["X_box__"] = np.random.default_rng(0).standard_normal((8, 2))
    fixed, plain = (model.compile_logp(mode=INTERPRETED)(point) for model in models)
    assert fixed == pytest.approx(plain)


@pytest.mark.any_stack
def test_the_posterior_and_its_uses_are_those_without_the_input():
    problem, plain = curved_problem(bounds=BOUNDS), pmi.sample(curved_problem(), curved, **OPTIONS)
    result = pmi.calibrate(problem, with_gain, budget=24, n_initial=20, **OPTIONS)
    assert_same_posterior(result.idata, plain)
    assert_same_posterior(pmi.sample(problem, with_gain, **OPTIONS), plain)
    assert list(result.summary().table.index) == ["m[a]", "m[b]", "sd[a]", "sd[b]"]
    assert (result.runs["gain"] == 2).all() and (result.draw_inputs(5)["gain"] == 2).all()
    assert result.predict({"d": [0.5]}).quantile().shape == (2, 3)
    for criterion in ("ecd", "wimse", "mmse"):
        assert pmi.propose(result.idata, problem, result.emulator, criterion=criterion)[0, 1] == 2
    assert len(pmi.plots.population(result)) == 2
