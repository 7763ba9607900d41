"""A finding names no cure that is already in use, and a discrepancy before correlated noise."""

import numpy as np
import pytest
from scipy import linalg, stats

import pymc_inverse as pmi
from pymc_inverse.diagnostics.checks import bounds, chains, serial
from pymc_inverse.diagnostics.residuals.axes import waves
from pymc_inverse.diagnostics.residuals.cures import discrepancy_cure
from tests.diagnostics.test_model_fit import MEAN, SD, Lines, at_truth, line, objections
from tests.support import SHORT_CHAINS

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)
PLACES, N_CASES = np.linspace(0, 1, 30), 15


def ramp(x, d):
    return x[..., :1] + x[..., 1:] * PLACES


def wander(rng):
    """Noise of sd 1 whose neighbours on a curve have a correlation of 0.85."""
    covariance = np.exp(-np.abs(PLACES - PLACES[:, None]) / 0.2)
    return rng.standard_normal((N_CASES, PLACES.size)) @ np.linalg.cholesky(covariance).T


def curves(bow, more=(), **options):
    rng = np.random.default_rng(0)
    x = rng.normal(MEAN, SD, (N_CASES, 2))
    y = ramp(x, None) + 0.02 * (wander(rng) + bow * np.cos(2 * np.pi * PLACES))
    problem = pmi.InverseProblem(
        y.ravel(),
        groups=np.arange(N_CASES).repeat(PLACES.size),
        along=np.tile(PLACES, N_CASES),
        noise_sd=0.02,
        bounds={"a": (-2, 4), "b": (0, 4)},
        **options,
    )
    if problem.discrepancy is not None:
        more = {"discrepancy_weights": np.zeros((1, problem.discrepancy.size))}
    return objections(at_truth(problem, ramp, MEAN, SD, X=x, **dict(more)))


def test_a_shared_pattern_calls_for_a_discrepancy_first():
    assert "discrepancy" not in curves(bow=0)["correlation"]
    text = curves(bow=1.5)["correlation"]
    assert 0 < text.index("discrepancy=True") < text.index("noise_length=")


def test_a_discrepancy_in_use_is_to_be_loosened():
    found = curves(bow=3, discrepancy=pmi.Discrepancy(sd=1e-4))
    assert "larger sd" in found["correlation"] and "larger sd" in found["noise"]
    assert not any("discrepancy=True" in text for text in found.values())


def test_correlated_noise_alone_is_seldom_taken_for_a_shared_pattern():
    rng, cases = np.random.default_rng(0), np.arange(N_CASES).repeat(PLACES.size)
    basis = linalg.orth(waves(np.tile(PLACES, N_CASES), 16))
    alarms = sum(serial.shared_part(wander(rng).ravel(), basis, cases) > 0 for _ in range(200))
    assert alarms <= stats.binom.ppf(0.99, 200, serial.SHARED_LEVEL)


def test_the_cure_of_a_discrepancy_fits_the_problem():
    stated = {"noise_sd": 1, "bounds": {"a": (0, 1)}}
    assert discrepancy_cure(pmi.InverseProblem([1.0, 2.0], **stated)) is None
    stated |= {"conditions": {"u": [0, 1], "v": [1, 0]}, "discrepancy": pmi.Discrepancy(over="u")}
    assert "add 'v'" in discrepancy_cure(pmi.InverseProblem([1.0, 2.0], **stated), "v")


def spoilt(study, more=(), **options):
    result = at_truth(study.problem(**options), line, MEAN, SD, X=study.x, **dict(more))
    return objections(result)


def test_heavy_tails_in_use_are_not_suggested():
    study = Lines(30, repeats=4)
    study.noise[7] += 1
    assert "noise_df" in spoilt(study)["outliers"]
    assert "noise_df" not in spoilt(study, noise_df=1000)["outliers"]


def test_relative_noise_in_use_is_not_suggested():
    study = Lines(60, repeats=6)
    study.noise *= 0.2 + 0.5 * study.d[:, 0]
    assert "Pass relative_noise" in spoilt(study)["spread"]
    assert "Change the balance" in spoilt(study, relative_noise=1e-4)["spread"]


def test_a_covariate_in_use_is_not_suggested():
    study = Lines(60, repeats=4)
    age = np.linspace(-1, 1, 60)[np.random.default_rng(1).permutation(60)]
    study.x[:, 0] += 0.8 * (age**2 - 1 / 3)
    conditions = {"load": study.d[:, 0], "age": age[study.case]}
    text = spoilt(study, {"effect": [0.0]}, conditions=conditions, covariates={"a": "age"})[
        "pattern"
    ]
    assert "its square" in text and "Pass 'age'" not in text


def test_a_true_simulator_needs_no_runs_and_a_log_scale_no_other():
    problem = Lines(10).problem(
        bounds={"a": (0.9, 1.1), "b": (0, 4)}, scales={"a": "log"}, prior=None
    )
    result = at_truth(problem, line, [0, 2], [0.5, 0.1])
    assert "Widen the bounds, or pass" in bounds.check(result)[0].text
    result.convergence = pmi.diagnostics.Convergence(1.2, 10)
    assert chains.check(result)[0].text.endswith("at least 400). Raise max_draws.")
