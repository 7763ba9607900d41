"""A small hand-written model, any part of which a test can replace."""

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods

import pymc_inverse as pmi
from tests.support import curved, curved_problem

PROBLEM = curved_problem(n=5)
PRIOR = PROBLEM.prior
BRIEF = {
    "draws": 4,
    "tune": 0,
    "chains": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
OURS = {"ConjugateStep": 2, "LatentStep": 1}


def by_hand(prior_of_m=None, mu=PRIOR.mu, nu=PRIOR.nu, scale=PRIOR.scale, **measurements):
    measurements = {"problem": PROBLEM, "emulator": curved} | measurements
    C = pmi.InverseWishart("C", nu, scale)
    m = pm.MvNormal("m", mu, **(prior_of_m(C) if prior_of_m else {"cov": C / PRIOR.a}))
    X = pmi.Population("X", m, C, problem=measurements["problem"])
    pmi.Measurements("y", X, **measurements)
    return m, C, X


def chosen_steps(model):
    selected = assign_step_methods(model)[1]
    return {step.__name__: len(variables) for step, variables in selected.items()}
