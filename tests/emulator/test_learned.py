"""The emulator that learns its transforms, and takes a coarse model as a trend."""

import pickle

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime
from sklearn.gaussian_process.kernels import Matern

import pymc_inverse as pmi
from pymc_inverse.emulator.fitting import learning
from pymc_inverse.emulator.fitting.bends import bent_inputs, bent_output, unbent_output
from pymc_inverse.emulator.fitting.evidence import Evidence
from pymc_inverse.emulator.predictor.gradients import linearise_mean
from pymc_inverse.emulator.predictor.moments import covariance, moments
from pymc_inverse.likelihood.error_basis import ErrorBasis
from pymc_inverse.likelihood.response import Emulated
from pymc_inverse.likelihood.study import Study
from pymc_inverse.model.conjugacy import INTERPRETED
from tests.support import curved, curved_problem, learned, roughly_curved

RNG = np.random.default_rng(0)
POINTS, FRESH = RNG.random((16, 3)), RNG.uniform(0.1, 0.9, (300, 3))


def power_law(x):
    return (0.2 + x[:, 0]) ** 1.5 / (0.3 + x[:, 1]) * np.exp(x[:, 2])


def error(emulator, function):
    return np.sqrt(np.mean((emulator.predict(FRESH) - function(FRESH)) ** 2))


def nearly_curved(x, d):
    """It is all but right, except in one corner."""
    return curved(x, d) - 0.002 * np.exp(3 * x + 2 * d)


COARSE = [pytest.param(one, marks=pytest.mark.any_stack) for one in (roughly_curved, nearly_curved)]


@pytest.fixture(scope="module", params=[None, *COARSE])
def emulator(request):
    if request.param is not nearly_curved:
        return learned(curved_problem(), curved, 12, request.param)
    coarse, points = learned(curved_problem(), nearly_curved, 60), POINTS[:12]
    template = pmi.Kriging.learned(kernel="matern32", nugget=False)
    fit = template.fit(points, curved(points[:, :2], points[:, 2:]), low_fidelity=coarse)
    assert all(hyper.expected and hyper.output_bend for hyper in fit._hyper)
    return fit


@given(st.floats(-6, 6).filter(lambda c: abs(c) > 1e-5))
def test_a_bend_keeps_the_box_and_the_order_and_can_be_undone(c):
    bent = bent_inputs(np.array([[-0.9, -0.5, 0.1, 0.5, 0.8]]), np.array([c]))[0][0]
    assert (np.diff(bent) > 0).all() and bent[[1, 3]] == pytest.approx([0, 1])
    y = np.linspace(-0.15, 0.15, 5)
    assert unbent_output(bent_output(y, c), c)[0] == pytest.approx(y)


def evidence_of(y, **options):
    trend = np.column_stack([np.ones(16), np.exp(POINTS[:, 0]), POINTS[:, 1] ** 2])
    options |= {"nugget": True, "warped": True, "groups": ("own", "other")}
    return Evidence(
        1.2 * POINTS.T - 0.6, (y[:, None] - y.mean()) / y.std(), trend, "matern52", **options
    )


@given(st.integers(0, 99), st.sampled_from([(), (0.5, 0.0)]))
def test_the_evidence_and_its_gradient(seed, expected):
    evidence = evidence_of(power_law(POINTS), output_bend=None, expected=expected)
    first, second = np.random.default_rng(seed).normal(0, 0.5, (2, evidence.size))
    slope = approx_fprime(first, lambda scores: evidence(scores)[0], 1e-6)
    np.testing.assert_allclose(evidence(first)[1], slope, atol=2e-3)

    def by_scipy(scores):
        """The density of the runs' contrasts, which the constant does not enter."""
        hyper, variance = evidence.unpack(scores), evidence(scores)[2]
        coarse, contrasts = evidence.trend[:, 1:], np.diff(np.eye(16)).T
        cov = Matern(nu=2.5)(hyper.coordinates(evidence.z).T) + hyper.nugget * np.eye(16)
        cov += coarse * np.square(hyper.shrinkage) @ coarse.T
        rest = evidence.y[:, 0] - coarse @ (expected or (0, 0))
        gain = 1 + hyper.output_bend * (rest - rest.mean())
        gap = np.log(gain) / hyper.output_bend
        law = stats.multivariate_normal(cov=variance * contrasts @ cov @ contrasts.T)
        return law.logpdf(contrasts @ gap) - 15 * np.log(gain).mean() - scores @ scores / 2

    change = evidence(second)[0] - evidence(first)[0]
    assert change == pytest.approx(by_scipy(first) - by_scipy(second), abs=1e-4)


def test_predictions_against_the_conditional_normal(emulator):
    points = np.vstack([emulator.X_train_, 1.3 * FRESH[:5] - 0.15])  # some beyond the box
    z, coarse = emulator._coordinates(points), emulator.low_fidelity_
    mean, cov = emulator.predict(points[12:], return_cov=True)
    assert not emulator.is_linear_ or coarse is not None
    for j, hyper in enumerate(emulator._hyper):
        prior, expected = Matern(nu=1.5)(hyper.coordinates(z).T) + 1e6, 0 * z[0]
        if coarse is not None:
            terms = (coarse.predict(points) - coarse.y_train_.mean(0)) / coarse.y_train_.std(0)
            prior += terms * np.square(hyper.shrinkage) @ terms.T
            expected = terms @ (hyper.expected or (0, 0))
        rest = emulator.y_train_[:, j] - expected[:12]
        latent = bent_output(rest - rest.mean(), float(hyper.output_bend))
        weights = np.linalg.solve(prior[:12, :12], prior[:12, 12:]).T
        value, gain = unbent_output(weights @ latent, hyper.output_bend)
        left = np.outer(gain, gain) * (prior[12:, 12:] - weights @ prior[:12, 12:])
        np.testing.assert_allclose(mean[:, j], expected[12:] + rest.mean() + value, atol=1e-4)
        np.testing.assert_allclose(
            cov[..., j] / emulator.variance_[j], left, atol=1e-4 * left.max()
        )


def test_slopes_also_with_a_draw_of_the_error(emulator):
    points, weights = FRESH[:4], np.random.default_rng(1).normal(size=(2, 3))
    basis = ErrorBasis.of(emulator.predictor_, FRESH[4:7])
    mean, cov = emulator.predict(points, return_cov=True)
    columns = basis.columns_at(points)
    drawn = Emulated(emulator.predictor_).given_error({0: basis.given(weights[:, None])}).predictor
    rest = covariance(basis.extended, points, points)
    np.testing.assert_allclose(rest + columns.mT @ columns, cov.T, atol=1e-6 * cov.max())
    shifted = mean + np.einsum("prb,pr->bp", columns, weights)
    np.testing.assert_allclose(moments(drawn, points)[0], shifted)
    for predictor in (emulator.predictor_, drawn):
        moved = [
            np.subtract(*(moments(predictor, points + s * h) for s in (1, -1)))
            for h in 1e-5 * np.eye(3)
        ]
        slopes = Emulated(predictor).linearise(points)[2:]
        for found, expected in zip(slopes, np.stack(moved, axis=-1) / 2e-5, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_as_one_of_several_experiments_it_predicts_the_same(emulator):
    problem = curved_problem(experiments=["first", "second"] * 4)
    study = Study(problem, {"first": emulator, "second": emulator})
    points = study.row_points(FRESH[:8, :2])
    expected = Emulated(emulator.predictor_).linearise(points[:, :3].copy())
    found = study.response.linearise(points)
    for ours, direct in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours[..., : direct.shape[-1]], direct, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        linearise_mean(emulator.predictor_, points[:, :3].copy())[1], expected.slope, atol=1e-9
    )


@pytest.mark.long
def test_the_op(emulator):
    def expected(flat):
        mean, cov = emulator.predict(flat.reshape(3, 3), return_cov=True)
        return mean.sum() + 100 * cov.sum()

    mean, cov = pmi.KrigingOp(emulator, full_cov=True)(points := pt.matrix())
    gradient = pt.grad(mean.sum() + 100 * cov.sum(), points)
    found = pytensor.function([points], gradient, mode=INTERPRETED)(FRESH[:3])
    np.testing.assert_allclose(
        found.ravel(), approx_fprime(FRESH[:3].ravel(), expected, 1e-6), atol=1e-3
    )


def test_leave_one_out_and_added_runs(emulator):
    rest = pickle.loads(pickle.dumps(emulator))
    rest.X_train_, rest.y_train_ = emulator.X_train_[2:], emulator.y_train_[2:]
    rest = rest.with_runs(emulator.X_train_[1], emulator.y_train_[1])
    mean, sd = rest.predict(emulator.X_train_[:1], return_std=True)
    np.testing.assert_allclose([mean[0], sd[0]], np.array(emulator.leave_one_out())[:, 0], 1e-4)


def test_a_run_beyond_the_asymptote_is_fitted_too():
    emulator = pmi.Kriging.learned().fit(POINTS, power_law(POINTS))
    assert emulator.gain(np.array([-50.0])) < 0
    grown = emulator.with_runs(FRESH[0], [-50.0])
    assert np.isfinite(grown.predict(FRESH, return_std=True)).all() and len(grown.y_train_) == 17


@pytest.mark.parametrize("most", [160, 12], ids=["whole", "thinned"])
def test_it_learns_a_power_law_and_repeats_exactly(most, monkeypatch):
    monkeypatch.setattr(learning, "MAX_CHOOSING", most)
    fits = [pmi.Kriging.learned().fit(POINTS, power_law(POINTS)) for _ in range(2)]
    np.testing.assert_array_equal(*(fit.predict(FRESH, return_std=True) for fit in fits))
    assert (
        error(fits[0], power_law)
        < error(pmi.Kriging().fit(POINTS, power_law(POINTS)), power_law) / 3
    )


def test_an_output_over_four_decades_is_right_at_its_small_end():
    def decay(x):
        return -100 * np.exp(-12 * x[:, 0] * (0.5 + x[:, 1] / 2))

    emulator = pmi.Kriging.learned().fit(POINTS, decay(POINTS))
    assert np.abs(emulator.predict(FRESH) / decay(FRESH) - 1).max() < 0.05


def test_a_floor_or_a_constant_is_not_bent():
    y = np.column_stack([np.maximum(POINTS[:, 0] - 0.5, 0), np.full(16, 3.0)])
    emulator = pmi.Kriging.learned().fit(POINTS, y)
    assert emulator.is_linear_ and emulator.predict(FRESH)[:, 1] == pytest.approx(3)


def test_the_band_is_honest_on_functions_that_no_transform_suits():
    covered = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        waves, phases, points = rng.normal(0, 2, (3, 6)), rng.uniform(0, 6, 6), rng.random((16, 3))
        runs, truth = (np.sin(x @ waves + phases).sum(axis=1) for x in (points, FRESH))
        mean, sd = pmi.Kriging.learned().fit(points, runs).predict(FRESH, return_std=True)
        covered.append(np.mean(np.abs(mean - truth) < 1.645 * sd))
    assert np.mean(covered) > 0.9 - 3 * stats.sem(covered)


@pytest.mark.any_stack
def test_a_coarse_model_helps_in_any_units_and_a_useless_one_is_left_out():
    def wavy(x):
        return np.sin(7 * x[:, 0] * x[:, 1]) + np.cos(5 * x[:, 2])

    def with_coarse(function):
        points = np.random.default_rng(1).random((80, 3))
        coarse = pmi.Kriging.learned().fit(points, function(points))
        return error(pmi.Kriging.learned().fit(POINTS, wavy(POINTS), low_fidelity=coarse), wavy)

    alone = error(pmi.Kriging.learned().fit(POINTS, wavy(POINTS)), wavy)
    assert with_coarse(lambda x: wavy(x) + 0.5 * x[:, 0] - 1) < alone / 5
    assert with_coarse(lambda x: -1000 * (wavy(x) + 0.2 * x[:, 0])) < alone / 5
    assert with_coarse(lambda x: np.sin(3 * x.sum(axis=1))) < 1.2 * alone
    assert with_coarse(lambda x: 0 * x[:, 0]) < 1.2 * alone


@pytest.mark.any_stack
def test_a_gap_to_the_coarse_model_that_spans_decades_is_transformed():
    def gap(x):
        return 0.3 * np.exp(-6 * x[:, 0] - 3 * x[:, 1])

    def fine(x):
        return power_law(x) + gap(x)

    points = np.random.default_rng(1).random((150, 3))
    coarse = pmi.Kriging.learned().fit(points, power_law(points))
    bent, straight = (
        pmi.Kriging.learned(transforms=transforms).fit(POINTS, fine(POINTS), low_fidelity=coarse)
        for transforms in (True, "inputs")
    )
    assert error(bent, fine) < error(straight, fine) / 2


@pytest.mark.parametrize(
    ("options", "coarse", "message"),
    [
        (
            {"transforms": "all"},
            None,
            "transforms='all' is not valid; pass True, False or 'inputs'",
        ),
        ({}, pmi.Kriging(), "low_fidelity=Kriging.* pass a fitted pmi.Kriging"),
        ({"scales": ["log"]}, "fitted", r"fit it to the same columns .* scales=\['log'"),
    ],
)
def test_refusals(options, coarse, message):
    coarse = pmi.Kriging().fit(POINTS, power_law(POINTS)) if coarse == "fitted" else coarse
    with pytest.raises(ValueError, match=message):
        pmi.Kriging(**options).fit(POINTS, power_law(POINTS), low_fidelity=coarse)
