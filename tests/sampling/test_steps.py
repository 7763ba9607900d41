import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_inverse as pmi
from pymc_inverse._compat import groups_of, make_trace
from pymc_inverse.diagnostics import check_convergence
from pymc_inverse.sampling.moves import STATISTICS
from tests.support import assert_same_posterior, curved, curved_problem, emulate, nuts_for

OPTIONS = {
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
PROBLEM = curved_problem()
PRIOR = PROBLEM.prior


def direct(problem=PROBLEM, emulator=curved, **options):
    return pmi.sample(problem, emulator, random_seed=2, progressbar=False, **options)


def by_hand(m=None, noise_sd=None, observed=PROBLEM.observed, emulator=curved):
    C = pmi.InverseWishart("C", PRIOR.nu, PRIOR.scale)
    m = m(C) if m else pm.MvNormal("m", PRIOR.mu, 0.5 * C)
    X = pmi.Population("X", m, C, problem=PROBLEM)
    pm.Deterministic("sd", C.diagonal() ** 0.5)
    pmi.Measurements(
        "y", X, problem=PROBLEM, emulator=emulator, noise_sd=noise_sd, observed=observed
    )
    return m, C, X


def chosen_steps(model):
    selected = assign_step_methods(model)[1]
    return {step.__name__: len(variables) for step, variables in selected.items()}


@pytest.mark.parametrize(
    "proposal", ["adaptive", pytest.param("paper", marks=pytest.mark.any_stack)]
)
def test_steps_sample_the_posterior(proposal):
    emulator = emulate(PROBLEM, curved, 8)
    with pmi.build_model(PROBLEM, emulator):
        step = None if proposal == "adaptive" else pmi.gibbs_steps(proposal="paper", sweeps=25)
        idata = pm.sample(step=step, **OPTIONS)
    assert check_convergence(idata).converged
    rates = [idata.sample_stats[name].mean() for name in STATISTICS.values()]
    assert 0.05 < np.nanmax(rates) < 1
    assert idata.sample_stats["conjugate_accepted"].all()
    assert_same_posterior(idata, direct(emulator=emulator))


def test_only_our_conjugate_models_are_claimed():
    assert chosen_steps(pmi.build_model(PROBLEM, curved)) == {"ConjugateStep": 2, "LatentStep": 1}
    with pm.Model() as model:
        pm.MvNormal("m", np.zeros(2), pmi.InverseWishart("C", 5, np.eye(2)), observed=np.ones(2))
    assert chosen_steps(model) == {"NUTS": 1}
    with pm.Model() as model:
        by_hand(m=lambda C: pm.MvNormal("m", PRIOR.mu, C @ C))
        assert chosen_steps(model) == {"NUTS": 3}
        with pytest.raises(ValueError, match="prior of 'm' is not conjugate"):
            pmi.gibbs_steps()


@pytest.mark.long
def test_processes_and_reuse_repeat_exactly():
    with pmi.build_model(PROBLEM, emulate(PROBLEM, curved, 8)):
        step, options = pmi.gibbs_steps(), OPTIONS | {"draws": 20, "tune": 40}
        alone = pm.sample(step=step, **options).posterior["X"].to_numpy()
        assert not np.isin(alone[0], alone[1]).any()
        for context in ("fork", "spawn"):
            idata = pm.sample(step=step, **options | {"cores": 2, "mp_ctx": context})
            np.testing.assert_array_equal(idata.posterior["X"], alone)


def test_chains_share_one_tuning_that_then_stays_as_it_is():
    with pmi.build_model(PROBLEM, curved):
        steps = pmi.gibbs_steps()
        pm.sample(5, tune=10, step=steps, **OPTIONS)
        tuning, done = steps[0].tuning, steps[0].tuning.done
        pm.sample(100, tune=10, step=steps, **OPTIONS)
    assert steps[0].tuning is tuning and tuning.done == done and len(tuning.chains) == 4


@pytest.mark.filterwarnings("ignore:The data cannot tell")
@pytest.mark.any_stack
@pytest.mark.long
def test_noise_as_a_pymc_variable_beside_nuts():
    emulator = emulate(PROBLEM, curved, 30)
    with pm.Model() as model:
        by_hand(noise_sd=pm.LogNormal("noise_sd", np.log(0.05), 0.4, shape=2), emulator=emulator)
        assert chosen_steps(model) == {"ConjugateStep": 2, "LatentStep": 1, "NUTS": 1}
        idata = pm.sample(tune=300, **OPTIONS)
    expected = direct(curved_problem(noise_sd=pmi.NoisePrior(0.05, 0.4)), emulator)
    assert_same_posterior(idata, expected, ("m", "sd", "noise_sd"))


def test_every_move_sees_the_current_noise():
    with pm.Model() as model:
        by_hand(noise_sd=pm.HalfNormal("noise_sd", 0.1), emulator=emulate(PROBLEM, curved, 30))
        step, point = pmi.LatentStep(rng=0), model.initial_point()
    for noise_sd in np.linspace(0.05, 0.08, 130):
        point, _ = step.step(point | {"noise_sd_log__": np.log(np.array(noise_sd))})
    target = step.chain.target
    assert target.error.couples_cases
    np.testing.assert_allclose(target.noise.variance, 0.08**2)


def test_a_further_observation_of_m_and_other_data_are_honoured():
    other = curved_problem(seed=0).observed + 0.05
    with pm.Model():
        m, _, _ = by_hand(observed=other)
        pm.Normal("survey", m[0], 0.05, observed=0.58)
        idata = pm.sample(tune=300, **OPTIONS)
    assert 0.2 < idata.sample_stats["conjugate_accepted"].mean() < 0.95
    # The reference thins a trace without that observation by rejection.
    names = ("conditions", "noise_sd", "prior")
    problem = pmi.InverseProblem(
        other, bounds={"a": (0, 1), "b": (0, 1)}, **{k: getattr(PROBLEM, k) for k in names}
    )
    draws = groups_of(direct(problem, draws=6000, chains=1))["posterior"]
    chance = np.exp(-0.5 * ((draws["m"].values[0, :, 0] - 0.58) / 0.05) ** 2)
    kept = draws.isel(draw=np.random.default_rng(0).random(chance.size) < chance)
    assert_same_posterior(idata, make_trace({"posterior": kept}))


@pytest.mark.parametrize(
    "add",
    [
        lambda X: pm.Potential("extra", -X.sum()),
        lambda X: pm.Normal("extra", 2 * X[0], 1, observed=[0, 0]),
    ],
)
def test_a_term_on_the_inputs_goes_to_nuts_or_is_refused_by_name(add):
    with pm.Model() as model:
        add(by_hand()[2])
        assert chosen_steps(model) == {"NUTS": 3}
        with pytest.raises(ValueError, match=r"'extra' adds a term on 'X'.*NUTS"):
            pmi.gibbs_steps()


@pytest.mark.any_stack
@pytest.mark.long
def test_nuts_runs_on_the_same_model():
    emulator = emulate(PROBLEM, curved, 8)
    expected = direct(emulator=emulator, emulator_error="marginal")
    with pmi.build_model(PROBLEM, emulator, emulator_error="marginal") as model:
        idata = pm.sample(2000, tune=100, step=nuts_for(model, expected), **OPTIONS)
    assert_same_posterior(idata, expected)
