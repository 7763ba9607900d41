import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, Matern
from sklearn.utils.estimator_checks import parametrize_with_checks

from pymc_inverse import Kriging
from pymc_inverse.emulator.fitting.evidence import Evidence
from pymc_inverse.emulator.fitting.system import terms_of, trend_matrix


def runs(n=15, width=2, seed=0):
    points = np.random.default_rng(seed).random((n, width))
    return points, np.sin(5 * points[:, 0]) + np.cos(4 * points[:, 1] * points[:, -1])


@pytest.mark.filterwarnings("ignore:Runs at the point")
@parametrize_with_checks([Kriging(n_starts=1)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("width", [2, 5])
@pytest.mark.parametrize(("trend", "degree"), [("constant", 0), ("linear", 1), ("quadratic", 2)])
@pytest.mark.parametrize("kernel", ["matern32", "matern52", "squared_exponential"])
def test_agrees_with_scikit_learn_under_a_vague_trend(kernel, trend, degree, width):
    (points, y), new, length = runs(30, width), runs(6, width, 1)[0], np.linspace(0.15, 0.3, width)
    ours = Kriging(kernel, trend, length_scale=length).fit(points, y)
    shape = {"matern32": Matern(length, nu=1.5), "matern52": Matern(length, nu=2.5)}.get(
        kernel, RBF(length)
    )
    prior = ours.variance_[0] * shape + ConstantKernel(1e6) * DotProduct(1.0) ** degree
    theirs = GaussianProcessRegressor(prior, alpha=1e-10, optimizer=None).fit(points, y)
    for a, b in zip(
        ours.predict(new, return_cov=True), theirs.predict(new, return_cov=True), strict=True
    ):
        np.testing.assert_allclose(a, b, atol=2e-4)


def test_maximum_likelihood_matches_scikit_learns_optimum():
    points, y = runs(25)
    ours = Kriging("matern52", "constant", method="ml").fit(points, y)
    beta = ours.predictor_.weights[0, -1]
    kernel = ConstantKernel() * Matern([0.5, 0.5], nu=2.5)
    theirs = GaussianProcessRegressor(kernel, n_restarts_optimizer=3, random_state=0).fit(
        points, y - beta
    )
    np.testing.assert_allclose(
        [*ours.variance_, *ours.length_scale_[0]], np.exp(theirs.kernel_.theta), 0.02
    )


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_evidence_gradient(trend, restricted):
    points, y = runs()
    z = points.T.copy()
    terms = trend_matrix(terms_of(trend, np.ones(2)), z)
    evidence = Evidence(z, y[:, None], terms, "matern52", restricted=restricted, nugget=True)
    expected = approx_fprime(np.zeros(3), lambda values: evidence(values)[0], 1e-6)
    np.testing.assert_allclose(evidence(np.zeros(3))[1], expected, atol=1e-3)


def test_leave_one_out_and_added_runs_match_refits():
    points, y = runs()
    template = {"kernel": "matern52", "trend": "linear", "length_scale": 0.4}
    full = Kriging(**template).fit(points, y)
    mean, sd = full.leave_one_out()
    for i in range(len(y)):
        rest = Kriging(**template).fit(np.delete(points, i, 0), np.delete(y, i))
        predicted, spread = rest.predict(points[[i]], return_std=True)
        assert (predicted, spread**2 / rest.variance_) == (
            pytest.approx(mean[i]),
            pytest.approx(sd[i] ** 2 / full.variance_, rel=1e-5),
        )
    assert full.q2() == pytest.approx(1 - ((y - mean) ** 2).sum() / ((y - y.mean()) ** 2).sum())
    grown = rest.with_runs(points[-1], y[-1])
    np.testing.assert_allclose(grown.predict(points + 0.03), full.predict(points + 0.03), atol=1e-8)
    assert grown.variance_ == rest.variance_ and len(rest.X_train_) == len(y) - 1


@given(st.integers(-9, 11), st.integers(-9, 11), st.integers(-12, 12))
def test_units_do_not_matter(first, second, output):
    (points, y), new, unit = runs(8), runs(4, seed=1)[0], 10.0 ** np.array([first, second])
    plain = Kriging().fit(points, y).predict(new, return_std=True)
    scaled = (
        Kriging()
        .fit((points + 3) * unit, y * 10.0**output)
        .predict((new + 3) * unit, return_std=True)
    )
    np.testing.assert_allclose(np.array(scaled) / 10.0**output, plain, rtol=1e-3, atol=1e-4)


def test_five_points_give_sane_length_scales():
    for seed in range(10):
        lengths = Kriging(bounds=[(0, 1)] * 2).fit(*runs(5, seed=seed)).length_scale_
        assert (lengths > 0.05).all() and (lengths < 10).all()


def test_nugget_recovers_the_solvers_noise():
    points, y = runs(150)
    noisy = Kriging(nugget=True).fit(points, y + np.random.default_rng(1).normal(0, 0.05, 150))
    assert np.sqrt(noisy.nugget_[0]) == pytest.approx(0.05, rel=4 / np.sqrt(2 * 150))
    assert np.std(noisy.predict(points) - y) < 0.03


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-5])
def test_repeated_runs(gap):
    points, y = runs()
    emulator = Kriging().fit(np.vstack([points, points[:4] + gap]), np.append(y, y[:4]))
    np.testing.assert_allclose(emulator.predict(points), y, atol=1e-3)


def test_contradicting_repeats_are_reported():
    points, y = runs()
    with pytest.warns(UserWarning, match="nugget=True"):
        emulator = Kriging().fit(np.vstack([points, points[0]]), np.append(y, y[0] + 1))
    assert emulator.predict(points[:1]) == pytest.approx(y[0] + 0.5, abs=1e-3)


def test_dense_runs():
    new, expected = runs(50, seed=1)
    mean, sd = Kriging(n_starts=1).fit(*runs(800)).predict(new, return_std=True)
    np.testing.assert_allclose(mean, expected, atol=1e-3)
    assert (sd < 1e-2).all()


@pytest.mark.parametrize("level", [0, 7])
def test_constant_output_constant_column_and_narrow_types(level):
    points = np.column_stack([np.arange(6), np.full(6, 2)])
    outputs = np.column_stack([np.full(6, level), np.arange(6) ** 2]).astype("float32")
    mean, sd = Kriging(trend="linear").fit(points, outputs).predict([[2.5, 2]], return_std=True)
    assert mean[0] == pytest.approx([level, 6.25], abs=0.1) and sd[0, 0] < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "kernel='rbf'.*'matern52'"),
        ({"trend": "quadratic"}, "6 terms, which 5 distinct runs"),
        ({"nugget": 0.1}, "nugget=0.1"),
        ({"length_scale": [1, 1, 1]}, "pass 1 or 2 values"),
        ({"bounds": [(1, 0), (0, 1)]}, "bounds="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Kriging(**options).fit(*runs(5))


def test_too_many_runs_are_refused_at_once():
    with pytest.raises(ValueError, match=r"limited to 3000.*build_model"):
        Kriging().fit(*runs(3001))
