import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.diagnostics import accuracy
from pymc_inverse.likelihood.study import Study
from tests.support import SHORT_CHAINS


def rippled(x, d):
    """Smooth, except where the population is."""
    k = x[..., 0]
    return k + 0.01 * np.sin(130 * k) * (np.abs(k - 0.5) < 0.07)


def problem_and_emulator():
    rng = np.random.default_rng(0)
    problem = pmi.InverseProblem(
        rng.normal(rippled(rng.normal(0.5, 0.02, (20, 1)), None), 0.005),
        noise_sd=0.005,
        bounds={"k": (0, 4)},
        prior=pmi.NIWPrior.from_expert(0.5, 0.03),
    )
    points = np.linspace(0, 4, 121)[:, None]
    return problem, pmi.Kriging().fit(points, rippled(points, None))


def test_the_error_at_a_run_is_that_of_a_fit_without_it():
    problem, emulator = problem_and_emulator()
    points, y = emulator.X_train_, emulator.y_train_[:, 0]
    others = pmi.Kriging(length_scale=emulator.length_scale_[0])
    others.fit(np.delete(points, 14, 0), np.delete(y, 14))
    mean, sd = others.predict(points[[14]], return_std=True)
    z = (y[14] - mean) / (sd * np.sqrt(emulator.variance_ / others.variance_))
    found = accuracy.leave_one_out_near(Study(problem, emulator), emulator, points[[14]])
    np.testing.assert_allclose(found, abs(z), rtol=0.01)


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_errors_near_the_posterior_raise_the_bound_though_they_are_small_on_average(monkeypatch):
    problem, emulator = problem_and_emulator()
    options = {"max_draws": 100, "chains": 2, "tune": 50, "progressbar": False, "random_seed": 0}
    idata = pmi.sample(problem, emulator, emulator_error="marginal", **options)
    found = pmi.Result(problem, emulator, idata).accuracy
    assert emulator.q2() > 0.9999 and found.leave_one_out > 2 and "leave-one-out" in str(found)
    monkeypatch.setattr(accuracy, "leave_one_out_near", lambda *_: np.ones(1))
    trusting = pmi.Result(problem, emulator, idata).accuracy
    factor = found.leave_one_out / accuracy.EXPECTED_FACTOR
    assert found.distance == pytest.approx(factor * trusting.distance)
    assert found.bound > accuracy.BOUND_FACTOR * found.distance > trusting.bound
