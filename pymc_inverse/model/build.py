"""The PyMC model of an inverse problem."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ..emulator.study import Emulator
from ..problem import InverseProblem, check_problem
from ..trace.layout import DIMS, coords_of, derived, observed_dims
from .inverse_wishart import InverseWishart
from .measurements import Measurements
from .population import Population


def build_model(
    problem: InverseProblem, emulator: Emulator, *, emulator_error: str = "joint"
) -> pm.Model:
    """The model with the variables `m`, `C`, `sd`, `corr`, `X` and the observed `y`.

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
    prior = problem.prior
    with pm.Model(coords=coords_of(problem)) as model:
        C = InverseWishart("C", prior.nu, prior.scale, dims=DIMS["C"])
        m = pm.MvNormal("m", prior.mu, C / prior.a, dims=DIMS["m"])
        X = Population("X", m, C, problem=problem, dims=DIMS["X"])
        noise_sd = None
        if (noise := problem.noise_prior) is not None:
            noise_sd = pm.LogNormal("noise_sd", np.log(noise.median), noise.log_sd, dims="output")
        noise_length = None
        if (length := problem.noise_length_prior) is not None:
            noise_length = pm.LogNormal("noise_length", np.log(length.median), length.log_sd)
        for name, value in derived(problem, m, C, X, pt).items():
            pm.Deterministic(name, value, dims=DIMS[name])
        Measurements(
            "y",
            X,
            problem=problem,
            emulator=emulator,
            noise_sd=noise_sd,
            noise_length=noise_length,
            emulator_error=emulator_error,
            dims=observed_dims(problem),
            record_noise=False,
        )
    return model
