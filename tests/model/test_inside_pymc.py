"""PyMC's own tools and options, on our models."""

import copy
import pickle
import threading

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from pytensor.graph.fg import FunctionGraph
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import make_trace
from pymc_inverse.sampling.steps import methods
from pymc_inverse.trace.layout import DIMS, dataset, measured
from tests.model.handwritten import BRIEF, OURS, PRIOR, PROBLEM, by_hand, chosen_steps
from tests.support import curved, curved_problem, emulate, scipy_logp

pytestmark = pytest.mark.usefixtures("interpreted")


def ours(idata):
    return "site_acceptance" in idata.sample_stats


def test_steps_follow_the_models_data():
    old = {"a": 2.0, "mu": PRIOR.mu, "nu": PRIOR.nu, "scale": PRIOR.scale, "noise": [0.05]}
    old["seen"] = PROBLEM.observed
    new = {name: 1.1 * np.array(value) for name, value in old.items()}

    def model_of(values, wrap):
        v = {name: wrap(name, np.array(value)) for name, value in values.items()}
        prior = v["mu"], v["nu"], v["scale"]
        by_hand(lambda C: {"cov": C / v["a"]}, *prior, noise_sd=v["noise"], observed=v["seen"])
        return pmi.gibbs_steps()

    with pm.Model():
        expected = pm.sample(step=model_of(new, lambda name, value: value), **BRIEF).posterior
    with pm.Model() as model:
        steps = model_of(old, pm.Data)
        before = pm.sample(step=steps, **BRIEF).posterior
        pm.set_data(new)
        after = pm.sample(step=steps, **BRIEF).posterior
        pm.set_data({"a": 7.0})  # in the middle of a chain
        steps[1].step(model.initial_point())
    assert not np.allclose(before["m"], expected["m"])
    np.testing.assert_allclose(after["m"], expected["m"], rtol=1e-6)
    assert steps[1].binding.target.population.prior.niw.a == pytest.approx(7)


def test_a_may_be_sampled():
    with pm.Model() as model:
        a = pm.Gamma("a", 2, 1)
        by_hand(lambda C: {"cov": C / a})
        step = pmi.ConjugateStep()
    assert chosen_steps(model) == OURS | {"NUTS": 1}
    step.step(model.initial_point() | {"a_log__": np.log(np.array(5.0))})
    assert step.binding.target.population.prior.niw.a == pytest.approx(5)


def test_steps_honour_terms_added_after_they_were_made():
    with pm.Model():
        m, _, X = by_hand()
        steps = pmi.gibbs_steps()
        pm.Potential("wall", pt.switch(m[0] > 0.499, 0, -np.inf))
        assert pm.sample(step=steps, **BRIEF | {"draws": 30}).posterior["m"][..., 0].min() > 0.499
        pm.Potential("late", -X.sum())
        with pytest.raises(ValueError, match="'late' adds a term on 'X'"):
            pm.sample(step=steps, **BRIEF)


@pytest.mark.parametrize("names", ["m", "C", "X", "mC", "mCX"])
def test_a_chain_starts_at_the_initial_values(names, monkeypatch):
    starts, completed = [], methods.completed
    monkeypatch.setattr(methods, "completed", lambda *a: starts.append(completed(*a)) or starts[-1])
    given = {"m": np.array([0.2, 0.8]), "C": 0.03 * np.eye(2) + 0.01, "X": np.full((5, 2), 0.3)}
    with pm.Model():
        by_hand()
        pm.sample(initvals={name: given[name] for name in names}, **BRIEF | {"chains": 2})
    for name in "mCX":  # the box is the unit square, so the chain's coordinates are the model's
        first, second = (getattr(start, name.replace("X", "x")) for start in starts)
        if name in names:
            np.testing.assert_allclose([first, second], [given[name]] * 2)
        elif "X" not in names:
            assert not np.allclose(first, second)


def test_a_step_takes_a_single_variable():
    with pm.Model() as model:
        m, _, X = by_hand()
        assert pmi.LatentStep(X).vars == [model.rvs_to_values[X]]
        assert pmi.ConjugateStep(m).vars == [model.rvs_to_values[m]]
        with pytest.raises(ValueError, match="LatentStep samples"):
            pmi.LatentStep(m)


def test_transformed_models_get_the_steps_that_suit_them():
    model = pmi.build_model(PROBLEM, curved)
    for same in (clone_model(model), freeze_dims_and_data(model), copy.deepcopy(model)):
        assert chosen_steps(same) == OURS
    theta = {"m": np.full(2, 0.4), "C": 0.02 * np.eye(2), "X": np.full((5, 2), 0.6)}
    for name, value in theta.items():
        assert chosen_steps(pm.do(model, {name: value})) == {"NUTS": 2}
    assert chosen_steps(pm.observe(model, {"m": theta["m"]})) == {"NUTS": 2}
    logp = pm.observe(model, theta).compile_logp()({})
    assert logp == pytest.approx(scipy_logp(PROBLEM, curved, *theta.values(), joint=False))
    with pm.Model() as model:
        by_hand(observed=None)
    assert chosen_steps(pm.observe(model, {"y": PROBLEM.observed})) == OURS


def test_options_for_nuts_reach_nuts(monkeypatch):
    options = BRIEF | {"nuts_sampler": "pymc", "nuts": {"max_treedepth": 2}, "target_accept": 0.9}
    with pmi.build_model(PROBLEM, curved):
        assert not ours(pm.sample(**copy.deepcopy(options)))
        monkeypatch.setattr(
            "pymc.sampling.mcmc._sample_external_nuts", lambda sampler, **_: sampler
        )
        assert pm.sample(nuts_sampler="nutpie", **BRIEF) == "nutpie"
    with pm.Model():
        by_hand(noise_sd=pm.HalfNormal("noise_sd", 0.1))
        idata = pm.sample(**options)
    assert ours(idata) and "tree_depth" in idata.sample_stats


def test_float32():
    problem = curved_problem(n=5, noise_sd=pmi.NoisePrior(0.05))
    emulator = emulate(problem, curved, 8)
    model = pmi.build_model(problem, emulator)
    expected = model.compile_logp()(model.initial_point())
    with (
        pytensor.config.change_flags(floatX="float32"),
        pmi.build_model(problem, emulator) as model,
    ):
        assert model.compile_logp()(model.initial_point()) == pytest.approx(expected, rel=1e-4)
        for step in (None, pm.NUTS(max_treedepth=2)):
            idata = pm.sample(step=step, **BRIEF)
            assert ours(idata) == (step is None)
            assert (
                idata.posterior["X"].dtype == "float32" and np.isfinite(idata.posterior["X"]).all()
            )
        assert np.isfinite(pm.draw(model["y"], random_seed=0)).all()


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("error", ["joint", "marginal"])
def test_pointwise_terms_leave_one_value_out(error, missing):
    problem = curved_problem(n=5, missing=missing)
    emulator, X = emulate(problem, curved, 8), np.linspace(0.3, 0.7, 10).reshape(5, 2)
    theta = {"m": np.full(2, 0.5), "C": 0.02 * np.eye(2), "X": X}
    draws = dataset(problem, {name: value[None, None] for name, value in theta.items()}, DIMS)
    model, idata = pmi.build_model(problem, emulator, emulator_error=error), {"posterior": draws}
    terms = pm.compute_log_likelihood(make_trace(idata), model=model, progressbar=False)
    terms = terms.log_likelihood["y"][0, 0]

    mean, cov = emulator.predict(np.hstack([X, problem.conditions]), return_cov=True)
    expected = np.full((5, 2), np.nan)
    for i, j in np.argwhere(~np.isnan(problem.observed)):
        total = cov[..., j] * (1 if error == "joint" else np.eye(5)) + 0.05**2 * np.eye(5)
        every = np.flatnonzero(~np.isnan(problem.observed[:, j]))
        with_it, without = (
            stats.multivariate_normal.logpdf(problem.observed[k, j], mean[k, j], total[k][:, k])
            for k in (every, every[every != i])
        )
        expected[i, j] = with_it - without
    assert terms.dims == (("measurement",) if missing else ("observation", "output"))
    np.testing.assert_allclose(terms, measured(problem, expected), atol=1e-7)
    assert model.logp([model["y"]], sum=False)[0].ndim == 0


def test_a_density_built_on_measurements_keeps_their_whole_logp():
    def tempered(y, X):
        return pm.logp(pmi.Measurements.dist(X, problem=PROBLEM, emulator=curved), y) / 2

    X = np.full((5, 2), 0.4)
    with pm.Model():
        free = pm.Flat("X", shape=X.shape)
        pm.CustomDist("y", free, logp=tempered, observed=PROBLEM.observed, signature="(g,q)->(g,q)")
        idata = make_trace({"posterior": dataset(PROBLEM, {"X": X[None, None]}, DIMS)})
        got = pm.compute_log_likelihood(idata, progressbar=False).log_likelihood["y"]
    expected = stats.norm.logpdf(PROBLEM.observed, curved(X, PROBLEM.conditions), 0.05).sum() / 2
    assert got.item() == pytest.approx(expected)


class Locked:
    def __init__(self):
        self.lock = threading.Lock()

    def __call__(self, x, d):
        with self.lock:
            return curved(x, d)


def test_a_simulator_that_cannot_be_pickled():
    with pmi.build_model(PROBLEM, Locked()) as model:
        spawned = pm.sample(**BRIEF | {"chains": 2, "cores": 2, "mp_ctx": "spawn"})
        in_turn = pm.sample(**BRIEF | {"chains": 2})
    np.testing.assert_array_equal(spawned.posterior["X"], in_turn.posterior["X"])
    with pytest.raises(pickle.PicklingError, match=r"simulator .*Locked.* cannot be pickled.*lock"):
        cloudpickle.dumps(model)
    X = np.full((5, 2), 0.4)
    law = pmi.Measurements.dist(X, problem=PROBLEM, emulator=Locked())
    logp = pytensor.function([x := pt.tensor(shape=(5, 2))], pm.logp(law, x), mode="NUMBA")
    expected = stats.norm.logpdf(PROBLEM.observed, curved(X, PROBLEM.conditions), 0.05).sum()
    assert logp(PROBLEM.observed) == pytest.approx(expected)


def test_models_and_steps_survive_pickling_and_copying():
    with pm.Model() as model:
        by_hand(emulator=emulate(PROBLEM, curved, 8), emulator_error="marginal")
        step = pmi.LatentStep(rng=0)
    assert chosen_steps(cloudpickle.loads(cloudpickle.dumps(model))) == OURS
    point = step.step(model.initial_point())[0]
    twins = cloudpickle.loads(cloudpickle.dumps(step)), copy.deepcopy(step)
    expected = step.step(point)[0]
    for twin in twins:
        np.testing.assert_array_equal(twin.step(point)[0]["X_box__"], expected["X_box__"])


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pytensor_stores_no_machine_code_of_ours():
    """Its cache would outlive an upgrade of this package."""
    points = pt.tensor(shape=(2, 3))
    mean = pmi.KrigingOp(emulate(PROBLEM, curved, 8))(points)[0]
    law = pmi.Measurements.dist(points[:, :2], problem=curved_problem(n=2), emulator=curved)
    outputs = mean, pt.grad(mean.sum(), points), pm.logp(law, np.ones((2, 2)))
    nodes = FunctionGraph(outputs=list(outputs), clone=False).apply_nodes
    own = [node for node in nodes if type(node.op).__module__.startswith("pymc_inverse")]
    assert len({type(node.op) for node in own}) == 3
    assert all(numba_funcify_and_cache_key(node.op, node=node)[1] is None for node in own)
    assert numba_funcify_and_cache_key(FunctionGraph([points], [mean]))[1] is None
