"""The PyMC model of an inverse problem."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from ..likelihood.study import Emulator
from ..problem import InverseProblem, check_problem
from ..problem.prior import NIWPrior
from ..problem.unknowns import unknowns_of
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
        inputs = _population_law(problem) if problem.varying.size else {}
        further = _global_unknowns(problem)
        effect = further.pop("effect", None)
        if inputs:
            inputs["X"] = Population(
                "X", *inputs.values(), problem=problem, effect=effect, dims=DIMS["X"]
            )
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


def _population_law(problem: InverseProblem) -> dict[str, Any]:
    prior, (low, high) = problem.prior, problem.input_box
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
    return {"m": m, "C": C}


def _global_unknowns(problem: InverseProblem) -> dict[str, Any]:
    variables = {}
    for name, unknown in unknowns_of(problem).items():
        distribution, parameters = unknown.prior.in_pymc
        variables[name] = getattr(pm, distribution)(name, **parameters, dims=DIMS[name])
    return variables
