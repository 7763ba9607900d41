"""The transform of curves, against kriging by hand and against the true simulator."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import Matern

import pymc_inverse as pmi
from pymc_inverse.likelihood.study import Study
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.model.ops import KrigingOp
from tests.curves.amplitudes import always_an_amplitude, emulate_for
from tests.support import assert_same_posterior

TIME = np.linspace(0, 1, 20)
POINTS = qmc.LatinHypercube(2, rng=0).random(14)
FRESH = np.random.default_rng(1).uniform(0.15, 0.85, (60, 2))
# Of two inputs in the unit square; the first spans decades.
CURVES = {
    "starts at zero": lambda a, b: np.exp(8 * a) * TIME ** (0.3 + b),
    "changes sign": lambda a, b: np.exp(6 * a - TIME) * np.sin((7 + 2 * b) * TIME),
    "blows up": lambda a, b: np.exp(4 * a) / (1 - (0.3 + 0.6 * b) * TIME) ** 2,
    "is negative": lambda a, b: -np.exp(8 * a + b * TIME),
    "leaves a level": lambda a, b: 293 + np.exp(8 * a - 4) * np.tanh((1 + 3 * b) * TIME),
}


def run(name, points):
    return CURVES[name](points[:, :1], points[:, 1:])[..., None]


def three_outputs(points):
    """With an amplitude about a level, without any, and with one about zero."""
    straight = (9 + points[:, :1] + np.sin(3 * points[:, 1:] * TIME))[..., None]
    return np.dstack([run("leaves a level", points), straight, run("changes sign", points)])


@pytest.fixture(scope="module")
def emulator():
    """With a short, rough kernel, which keeps its error large enough to matter."""
    template = pmi.Kriging.learned(
        kernel="matern32", length_scale=2, nugget=False, failure_codes=[]
    )
    fit = template.fit(POINTS, three_outputs(POINTS))
    assert list(fit.amplitudes_) == [0, 2]
    return fit


@pytest.mark.parametrize("name", CURVES)
def test_it_cuts_the_error_and_the_band_is_honest(name):
    runs, truth = run(name, POINTS), run(name, FRESH)
    without = pmi.Kriging.learned(transforms="inputs", failure_codes=[]).fit(POINTS, runs)
    mean, sd = pmi.Kriging.learned(failure_codes=[]).fit(POINTS, runs).predict(FRESH, True)
    error, before = (np.linalg.norm(v - truth, axis=1) for v in (mean, without.predict(FRESH)))
    assert np.median(error / before) < 0.2
    assert np.mean(np.abs(mean - truth) <= 1.645 * sd + 1e-12) > 0.8


@pytest.mark.parametrize("slope", [0.2, 20])
def test_curves_that_need_none_are_fitted_as_without(slope):
    runs = (1 + slope * POINTS[:, :1] * (TIME - 0.3) - slope * POINTS[:, 1:] * TIME**2)[..., None]
    fits = [pmi.Kriging.learned(transforms=v).fit(POINTS, runs) for v in (True, "inputs")]
    assert fits[0].is_linear_
    np.testing.assert_array_equal(*(fit.predict(FRESH, return_std=True) for fit in fits))


def by_hand(emulator, j, known, points):
    """Ordinary kriging of output j's shapes and log-amplitudes: the mean, and the kernel's cov."""
    amplitude, curves = emulator.amplitudes_[j], three_outputs(known)[..., j]
    size = np.linalg.norm(amplitude.metric * (curves - amplitude.origin), axis=1, keepdims=True)
    z = emulator._hyper[j].coordinates(emulator._coordinates(np.vstack([known, points])))
    prior, n = Matern(nu=1.5)(z.T), len(known)
    system = np.block([[prior[:n, :n] + 1e-10 * np.eye(n), np.ones((n, 1))], [np.ones(n), 0]])
    right = np.vstack([prior[:n, n:], np.ones(len(points))])
    solved = np.linalg.solve(system, right)
    gain = np.exp(solved[:n].T @ np.log(size))
    mean = amplitude.origin + gain * (solved[:n].T @ ((curves - amplitude.origin) / size))
    return mean, gain * gain.T * (prior[n:, n:] - solved.T @ right)


@pytest.mark.parametrize("j", [0, 2])
def test_predictions_leave_one_out_and_added_runs_against_kriging_by_hand(emulator, j):
    variance, more = emulator.variance_[j::3], FRESH[-2:]
    grown = emulator.with_runs(more, three_outputs(more))
    for fit, known in ((emulator, POINTS), (grown, np.vstack([POINTS, more]))):
        mean, kernel = by_hand(emulator, j, known, FRESH[:4])
        found, cov = fit.predict(FRESH[:4], return_cov=True)
        sd = fit.predict(FRESH[:4], return_std=True)[1]
        np.testing.assert_allclose(found[..., j], mean, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(cov[..., -1, j] / variance[-1], kernel, atol=1e-3 * kernel.max())
        np.testing.assert_allclose(sd[..., j] ** 2, np.outer(kernel.diagonal(), variance), 1e-3)
    left_out, sd = emulator.leave_one_out()
    for k in (0, 5):
        mean, kernel = by_hand(emulator, j, np.delete(POINTS, k, axis=0), POINTS[[k]])
        np.testing.assert_allclose(left_out[k, :, j], mean[0], rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(sd[k, :, j] ** 2, kernel[0] * variance, rtol=1e-3)


def test_it_survives_a_pickle_and_a_flat_run(emulator):
    again = pickle.loads(pickle.dumps(emulator))
    np.testing.assert_array_equal(again.predict(FRESH), emulator.predict(FRESH))
    flat = three_outputs(FRESH[:1]) * [1, 1, 0]
    grown = emulator.with_runs(FRESH[:1], flat)
    np.testing.assert_allclose(grown.predict(FRESH[:1]), flat, atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("full_cov", [True, False])
def test_the_op_and_its_gradient(emulator, full_cov):
    rng, points = np.random.default_rng(0), pt.matrix(shape=(3, 2))
    on_mean, on_spread = rng.normal(size=(3, 60)), rng.normal(size=(3, 3, 60)[1 - full_cov :])

    def by_predict(points):
        mean, spread = emulator.predict(points, return_std=not full_cov, return_cov=full_cov)
        spread = spread.reshape(on_spread.shape) ** (2 - full_cov)
        return (on_mean * mean.reshape(3, 60)).sum() + 100 * (on_spread * spread).sum()

    mean, spread = KrigingOp(emulator, full_cov=full_cov)(points)
    value = (on_mean * mean).sum()
    value += 100 * (on_spread * (spread.transpose(1, 2, 0) if full_cov else spread)).sum()
    function = pytensor.function([points], [value, pt.grad(value, points)], mode=INTERPRETED)
    found, gradient = function(FRESH[:3])
    step = 1e-5 * rng.standard_normal((3, 2))
    change = (by_predict(FRESH[:3] + step) - by_predict(FRESH[:3] - step)) / 2
    assert found == pytest.approx(by_predict(FRESH[:3]), rel=1e-6)
    assert (gradient * step).sum() == pytest.approx(change, rel=1e-3)


def test_the_rows_of_a_study_are_its_predictions_and_have_their_slopes(emulator):
    observed = three_outputs(FRESH[:1])[0]
    problem = pmi.InverseProblem(
        observed, groups=np.zeros(20), along=TIME, noise_sd=1e-3, bounds=dict.fromkeys("ab", (0, 1))
    )
    study = Study(problem, emulator)
    assert not study.emulators[0].is_linear_
    points = np.concatenate(study.row_points(FRESH[:4, None]))
    at = study.response.linearise(points)
    mean, sd = (v.reshape(-1, 3) for v in study.emulators[0].predict(FRESH[:4], return_std=True))
    np.testing.assert_allclose(at.mean, mean, atol=1e-4)
    # Cross-validation widens the components' errors a little.
    assert np.all(np.abs(np.log(at.variance.sum(axis=0) / (sd**2).sum(axis=0))) < 0.3)
    step = np.array([1e-5, -2e-5, 0, 0])
    up, down = (study.response.moments(points + way * step) for way in (1, -1))
    np.testing.assert_allclose(2 * at.slope @ step, up.mean - down.mean, rtol=1e-3, atol=1e-8)
    change = up.variance - down.variance
    np.testing.assert_allclose(2 * at.widening @ step, change, atol=1e-3 * np.abs(change).max())


@given(st.sampled_from(list(CURVES)), st.integers(-60, 60))
def test_units_do_not_matter(name, power):
    template, runs = pmi.Kriging.learned(failure_codes=[]), run(name, POINTS)
    mean, sd = template.fit(POINTS, runs).predict(FRESH, return_std=True)
    scaled = template.fit(POINTS, 2.0**power * runs).predict(FRESH) / 2.0**power
    assert np.all(np.abs(scaled - mean) <= sd + 1e-9)


@pytest.mark.parametrize("transforms", [True, "inputs"])
def test_a_coarse_model_helps_with_or_without_its_own_amplitude(transforms):
    def fine(points):
        return run("changes sign", points) * (1.2 + 0.1 * points[:, 1:] * TIME)[..., None]

    many, few = qmc.LatinHypercube(2, rng=1).random(24), POINTS[:6]
    coarse = pmi.Kriging.learned(transforms=transforms).fit(many, run("changes sign", many))
    assert coarse.is_linear_ == (transforms == "inputs")
    fits = [pmi.Kriging.learned().fit(few, fine(few), low_fidelity=v) for v in (coarse, None)]
    helped, alone = (np.linalg.norm(fit.predict(FRESH) - fine(FRESH), axis=1) for fit in fits)
    assert np.median(helped / alone) < 0.5


def test_the_entries_of_a_case_do_not_grow_with_its_rows():
    widths = []
    for n_rows in (40, 4000):
        along = np.linspace(0, 1, n_rows)
        problem = pmi.InverseProblem(
            np.exp(along),
            groups=np.zeros(n_rows),
            along=along,
            noise_sd=0.01 * n_rows**0.5,
            bounds=dict.fromkeys("ab", (0, 1)),
        )

        def simulator(x, d, along=along):
            return np.exp(8 * x[:, :1] + x[:, 1:] * along)

        with always_an_amplitude():
            emulator = emulate_for(problem, simulator, 14, transforms=True)
        widths.append(emulator.components_.size)
    assert widths[0] == widths[1] < 8


@pytest.mark.long
@pytest.mark.any_stack
def test_twelve_runs_in_a_wide_box_give_the_true_posterior():
    def simulator(x, d):
        return CURVES["starts at zero"](2 * x[..., :1], x[..., 1:])

    rng = np.random.default_rng(0)
    curves = simulator(rng.normal([0.3, 0.6], [0.01, 0.05], (15, 2)), None)
    problem = pmi.InverseProblem(
        rng.normal(curves, 2).ravel(),
        groups=np.arange(15).repeat(TIME.size),
        along=np.tile(TIME, 15),
        noise_sd=2,
        bounds=dict.fromkeys("ab", (0, 1)),
    )
    result = pmi.calibrate(
        problem, simulator, budget=12, random_seed=0, sample_kwargs={"cores": 1}, progressbar=False
    )
    assert not result.emulator.is_linear_ and result.accuracy.distance < 0.1
    assert_same_posterior(result.idata, pmi.sample(problem, simulator, cores=1, random_seed=0))
