import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

import pymc_inverse as pmi
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.model.inverse_wishart import CovarianceTransform
from tests.support import curved, curved_problem, emulate, scipy_logp

SCALE = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, 0.2], [0.1, 0.2, 3.0]])
GROUPS = list("abacbaad")


def test_inverse_wishart_density_and_draws():
    law, expected = pmi.InverseWishart.dist(4.5, SCALE), stats.invwishart(4.5, SCALE)
    values = expected.rvs(2, random_state=0)
    logp = pm.logp(law, values).eval(mode=INTERPRETED)
    np.testing.assert_allclose(logp, expected.logpdf(np.moveaxis(values, 0, -1)))
    assert pm.logp(law, -SCALE).eval(mode=INTERPRETED) == -np.inf
    draws = pm.draw(pmi.InverseWishart.dist(4.5, SCALE, size=1000), random_seed=0)
    assert stats.kstest(draws[:, 0, 0], stats.invgamma(2.5 / 2, scale=1).cdf).pvalue > 1e-3


def test_covariance_transform_and_its_jacobian():
    transform = CovarianceTransform(3)
    value = transform.encode(SCALE)
    tensor = pt.constant(value)
    np.testing.assert_allclose(transform.forward(pt.constant(SCALE)).eval(mode=INTERPRETED), value)
    np.testing.assert_allclose(transform.backward(tensor).eval(mode=INTERPRETED), SCALE)
    jacobian = approx_fprime(value, lambda v: transform.decode(v)[np.tril_indices(3)])
    expected = np.linalg.slogdet(jacobian)[1]
    assert transform.log_jac_det(tensor).eval(mode=INTERPRETED) == pytest.approx(expected, abs=1e-5)


def point_at(model, m, C, X):
    encode = {rv.name: model.rvs_to_transforms[rv] for rv in model.free_RVs}
    return {"C_covariance__": encode["C"].encode(C), "m": m, "X_box__": encode["X"].encode(X)}


@pytest.mark.parametrize("kind", ["joint", "marginal", "simulator"])
@pytest.mark.parametrize(
    "options",
    [{}, {"missing": True, "groups": GROUPS, "noise_sd": [0.05, 0.02]}, {"truncated": True}],
    ids=["plain", "missing-groups", "truncated"],
)
def test_logp_equals_scipy(kind, options):
    problem, rng = curved_problem(**options), np.random.default_rng(0)
    emulator = curved if kind == "simulator" else emulate(problem, curved, 8)
    model = pmi.build_model(problem, emulator, emulator_error=kind.replace("simulator", "joint"))
    m, C = np.array([0.4, 0.7]), np.array([[0.05, 0.01], [0.01, 0.04]])
    X = rng.uniform(0.3, 0.7, (len(problem.case_labels), 2))
    logp = model.compile_logp(jacobian=False, mode=INTERPRETED)(point_at(model, m, C, X))
    expected = scipy_logp(problem, emulator, m, C, X, kind == "joint")
    assert logp == pytest.approx(expected, abs=5e-3 if problem.truncated else 1e-7)


@pytest.mark.parametrize("kind", ["linear", "log", "simulator"])
def test_an_emulator_keeps_its_own_scale_for_a_condition(kind):
    d = np.geomspace(0.01, 1, 8)
    problem = curved_problem(conditions=d, condition_bounds=None, noise_sd=1)
    emulator = (
        curved
        if kind == "simulator"
        else emulate(problem, curved, 12, scales=["linear", "linear", kind])
    )
    assert problem.scales[2] == "log"
    model, theta = (
        pmi.build_model(problem, emulator),
        (np.full(2, 0.5), 0.04 * np.eye(2), np.full((8, 2), 0.4)),
    )
    logp = model.compile_logp(jacobian=False, mode=INTERPRETED)(point_at(model, *theta))
    assert logp == pytest.approx(scipy_logp(problem, emulator, *theta, joint=True))
    result = pmi.Result(
        problem, emulator, pmi.sample(problem, emulator, random_seed=0, progressbar=False)
    )
    inputs = result.draw_inputs(4000, random_seed=0).to_numpy()
    half = np.full((4000, 1), 0.5)
    outputs = (
        curved(inputs, half) if kind == "simulator" else emulator.predict(np.hstack([inputs, half]))
    )
    means = result.predict([0.5], random_seed=0).draws.mean("case")[:, 0]
    error = np.hypot(stats.sem(means), stats.sem(outputs))
    np.testing.assert_array_less(abs(means.mean("population") - outputs.mean(axis=0)), 4 * error)


@pytest.mark.parametrize("mode", [INTERPRETED, "NUMBA"], ids=["python", "numba"])
@pytest.mark.parametrize("full_cov", [True, False])
@pytest.mark.long
def test_op_values_and_gradients(full_cov, mode):
    emulator = emulate(curved_problem(), curved, 10, scales=["logit", "linear", "log"])
    rng = np.random.default_rng(0)
    points, at = pt.matrix(), rng.uniform(0.2, 0.8, (4, 3))
    weights = rng.standard_normal((4, 2)), rng.standard_normal((2, 4, 4) if full_cov else (4, 2))

    def expected(flat):
        mean, cov = emulator.predict(flat.reshape(4, 3), return_cov=True)
        spread = cov.transpose(2, 0, 1) if full_cov else np.einsum("iij->ij", cov)
        return (weights[0] * mean).sum() + 100 * (weights[1] * spread).sum()

    mean, spread = pmi.KrigingOp(emulator, full_cov=full_cov)(points)
    total = (weights[0] * mean).sum() + 100 * (weights[1] * spread).sum()
    value, gradient = pytensor.function([points], [total, pt.grad(total, points)], mode=mode)(at)
    assert value == pytest.approx(expected(at))
    np.testing.assert_allclose(
        gradient.ravel(), approx_fprime(at.ravel(), expected, 1e-6), atol=1e-3
    )


@pytest.mark.parametrize("kind", ["joint", "simulator"])
def test_model_gradient(kind):
    problem = curved_problem(missing=True, truncated=kind == "simulator")
    model = pmi.build_model(problem, curved if kind == "simulator" else emulate(problem, curved, 8))
    point = point_at(
        model, np.full(2, 0.5), 0.04 * np.eye(2), np.linspace(0.3, 0.7, 16).reshape(8, 2)
    )
    logp, flat = model.compile_logp(mode=INTERPRETED), pm.blocking.DictToArrayBijection.map(point)
    rebuild = lambda v: pm.blocking.DictToArrayBijection.rmap(flat._replace(data=v))  # noqa: E731
    expected = approx_fprime(flat.data, lambda v: logp(rebuild(v)), 1e-6)
    np.testing.assert_allclose(model.compile_dlogp(mode=INTERPRETED)(point), expected, atol=2e-3)


@pytest.mark.parametrize("missing", [False, True])
def test_predictive_sampling_dims_and_graph(missing):
    problem = curved_problem(missing=missing, groups=GROUPS)
    emulator = emulate(problem, curved, 8)
    trace = pmi.sample(problem, emulator, random_seed=0, progressbar=False)
    with pmi.build_model(problem, emulator) as model:
        graph = pm.model_to_graphviz(model).source
        assert all(edge in graph for edge in ("C -> m", "m -> X", "C -> X", "X -> y"))
        prior = pm.sample_prior_predictive(300, random_seed=0)
        again = pm.sample_posterior_predictive(trace, random_seed=0, progressbar=False)
    X, y = prior.prior["X"], again.posterior_predictive["y"]
    assert X.dims[2:] == ("case", "input") and X["case"].values.tolist() == list("abcd")
    assert X.min() >= 0 and X.max() <= 1
    assert y.dims[2:] == (("measurement",) if missing else ("observation", "output"))
    gap = (y.mean(("chain", "draw")) - trace.observed_data["y"]) / y.std(("chain", "draw"))
    assert gap.size == np.isfinite(problem.observed).sum() and abs(gap).max() < 3


def test_unreachable_observations_are_named():
    problem = pmi.InverseProblem(
        [1.0, 9.0, 1.99],
        noise_sd=0.01,
        bounds={"a": (0, 1), "b": (0, 1)},
        prior=curved_problem().prior,
    )
    with pytest.warns(UserWarning, match=r"reaches these observations: y\[1\] = 9\. "):
        pmi.build_model(problem, lambda x, d: x.sum(axis=-1))


@pytest.mark.parametrize(
    ("emulator", "error", "message"),
    [
        (pmi.Kriging(), ValueError, "not fitted"),
        (pmi.Kriging().fit(np.eye(4), np.arange(4)), ValueError, "maps 4 columns to 1 outputs"),
        (lambda x, d: [x[0], x[1]], ValueError, "vectorised over leading axes"),
        (lambda x, d: x * np.nan, FloatingPointError, "finite on the whole box"),
        (lambda x, d: float(x[0]), TypeError, "vectorised over leading axes"),
        (3, TypeError, "emulator is a int"),
    ],
)
def test_unsuitable_emulators(emulator, error, message):
    with pytest.raises(error, match=message):
        pmi.build_model(curved_problem(), emulator)


def test_joint_error_is_refused_beyond_its_limit():
    problem = curved_problem(n=2001)
    with pytest.raises(ValueError, match=r"limited to 2000.*'marginal'"):
        pmi.build_model(problem, emulate(problem, curved, 8))
