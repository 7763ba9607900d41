"""The PyMC model of an inverse problem."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..emulator.study import Emulator
from ..problem import InverseProblem, check_problem
from ..problem.prior import NIWPrior
from ..problem.weak_prior import DF, SCALE
from ..trace.layout import DIMS, coords_of, derived, observed_dims
from .inverse_wishart import InverseWishart
from .measurements import Measurements
from .population import Population


def build_model(
    problem: InverseProblem, emulator: Emulator, *, emulator_error: str = "joint"
) -> pm.Model:
    """The model with the variables `m`, `C`, `sd`, `corr`, `X` and the observed `y`.

    It also has those of `shared`, `effect` and the noise that the problem leaves unknown.

    Parameters
    ----------
    problem : InverseProblem
    emulator : Kriging or callable
        A fitted emulator, or a cheap simulator(x, d) vectorised over leading axes. With
        experiments, a dict of such by label.
    emulator_error : {"joint", "marginal"}
        "joint" uses the kriging covariance between all observations. "marginal" keeps only its
        diagonal: faster, but it takes an error shared by the observations for noise.
    """
    check_problem(problem)
    with pm.Model(coords=coords_of(problem)) as model:
        inputs = _population(problem) if problem.varying.size else {}
        further = _further(problem)
        for name, value in derived(problem, inputs | further, pt).items():
            pm.Deterministic(name, value, dims=DIMS[name])
        Measurements(
            "y",
            inputs.get("X"),
            problem=problem,
            emulator=emulator,
            emulator_error=emulator_error,
            dims=observed_dims(problem),
            record_noise=False,
            **further,
        )
    return model


def _population(problem: InverseProblem) -> dict[str, Any]:
    prior, (low, high), effect = problem.prior, problem.input_box, None
    if isinstance(prior, NIWPrior):
        C = InverseWishart("C", prior.nu, prior.scale, dims=DIMS["C"])
        m = pm.MvNormal("m", prior.mu, C / prior.a, dims=DIMS["m"])
    else:
        m, scale = pm.Uniform("m", low, high, dims=DIMS["m"]), SCALE * (high - low)
        if prior.correlated:
            # Huang and Wand's auxiliary variables.
            rates = pm.Gamma("pmi_rates", 0.5, scale**-2, dims="input")
            C = InverseWishart("C", DF + low.size - 1, 2 * DF * pt.diag(rates), dims=DIMS["C"])
        else:
            sd = pm.HalfStudentT("pmi_sd", DF, scale, dims="input")
            C = pm.Deterministic("C", pt.diag(sd**2), dims=DIMS["C"])
    if problem.covariates is not None:
        effect = pm.Normal("effect", 0, problem.covariates.scale, dims=DIMS["effect"])
    X = Population("X", m, C, problem=problem, effect=effect, dims=DIMS["X"])
    return {"m": m, "C": C, "X": X}


def _further(problem: InverseProblem) -> dict[str, Any]:
    """The global unknowns, by their names in `Measurements`."""
    law, shared, found = problem.noise_law, problem.shared, {}
    priors = {
        "noise_sd": problem.noise_prior,
        "relative_noise": None if law is None else law.relative_prior,
        "noise_length": problem.noise_length_prior,
    }
    for name, prior in priors.items():
        if prior is not None:
            found[name] = pm.LogNormal(name, np.log(prior.median), prior.log_sd, dims=DIMS[name])
    if problem.shared_names:
        box = {"lower": shared.low, "upper": shared.high, "dims": DIMS["shared"]}
        if shared.uniform.all():
            found["shared"] = pm.Uniform("shared", **box)
        else:
            found["shared"] = pm.TruncatedNormal("shared", shared.mean, shared.sd, **box)
    if problem.discrepancy is not None:
        found["discrepancy_weights"] = pm.Normal(
            "discrepancy_weights", dims=DIMS["discrepancy_weights"]
        )
    return found
