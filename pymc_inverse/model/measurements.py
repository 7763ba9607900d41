"""The distribution of the observations given the inputs."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob

from .._compat import call_rv
from .._compiled.numerics import LOG_2PI
from ..emulator.kriging import Kriging
from ..emulator.reach import warn_unreachable
from ..emulator.response import Emulated, Simulator
from ..emulator.study import Study
from ..problem import InverseProblem, check_problem
from ..trace.layout import measured
from .conjugacy import mark_conjugate
from .inverse_wishart import PythonRV, cholesky, log_diagonal, or_impossible
from .ops import SimulatorOp, predict
from .population import as_shaped


class MeasurementsRV(PythonRV):
    name = "measurements"
    _print_name = ("Measurements", "\\operatorname{Measurements}")
    __props__ = (*PythonRV.__props__, "study")
    __str__ = PythonRV.__str__  # or PyTensor would print the props

    def __init__(self, study: Study, **kwargs: Any) -> None:
        self.study = study
        complete = not np.isnan(study.problem.observed).any()
        kwargs["signature"] = "(g,q),(n,p)->(n,p)" if complete else "(g,q),(k)->(k)"
        super().__init__(**kwargs)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        (X, noise_sd), study = parameters, self.study
        outputs = measured(study.problem, study.draw_outputs(study.row_points(X), rng))
        return outputs + noise_sd * rng.standard_normal(outputs.shape)


class Measurements(Continuous):
    """The problem's observations, y ~ N(H(X, d), emulator error + noise).

    The variable observes the problem's data unless `observed` is given. It has the shape (n, p),
    or lists the measured values row by row if some are missing.

    Parameters
    ----------
    X : tensor_like, (cases, q)
    problem : InverseProblem
    emulator : Kriging or a simulator vectorised over leading axes
    noise_sd : tensor_like, optional
        Anything that broadcasts to (n, p), such as a PyMC variable; by default the problem's.
    emulator_error : {"joint", "marginal"}
        Use the kriging covariance between all observations, or only its diagonal.
    """

    rv_type = MeasurementsRV

    def __new__(cls, name: str, X: Any, *, problem: InverseProblem, **kwargs: Any) -> Any:
        check_problem(problem)
        kwargs.setdefault("observed", measured(problem, problem.observed))
        rv = super().__new__(cls, name, X, problem=problem, **kwargs)
        if kwargs["observed"] is not None:
            mark_conjugate(pm.modelcontext(None), X)
        return rv

    @classmethod
    def rv_op(cls, X: Any, noise_sd: Any, study: Study, **kwargs: Any) -> Any:
        return call_rv(MeasurementsRV(study), X, noise_sd, **kwargs)

    @classmethod
    def dist(
        cls,
        X: Any,
        *,
        problem: InverseProblem,
        emulator: Kriging | Simulator,
        noise_sd: Any = None,
        emulator_error: str = "joint",
        **kwargs: Any,
    ) -> Any:
        study = Study(problem, emulator, emulator_error)
        X = as_shaped(X, (len(problem.case_labels), problem.varying.size), "X")
        if noise_sd is None:
            if problem.noise_prior is not None:
                raise ValueError(
                    f"noise_sd is None but the problem has {problem.noise_prior}; pass a PyMC "
                    "variable for the noise, or use build_model."
                )
            warn_unreachable(study)
            noise_sd = problem.noise_sd
        noise, shape = pt.as_tensor_variable(noise_sd), problem.observed.shape
        given = noise.type.shape
        if len(given) > 2 or any(
            a not in (None, 1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"noise_sd has the shape {given}; make it broadcast to {shape}.")
        noise = measured(problem, noise * np.ones(shape))
        return super().dist([X, noise, study], **kwargs)

    def support_point(rv: Any, size: Any, X: Any, noise_sd: Any) -> Any:
        return pt.zeros(rv.shape)


@_logprob.register(MeasurementsRV)
def _measurements_logp(op: MeasurementsRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    (y,), (X, noise_sd) = values, inputs[2:]
    problem, response = op.study.problem, op.study.response
    given = op.study.row_points(np.zeros((len(problem.case_labels), problem.varying.size)))
    points = pt.as_tensor_variable(given)[:, problem.varying].set(X[problem.case_index])
    if isinstance(response, Emulated):
        mean, spread = predict(response.predictor, points, op.study.joint)
    else:
        mean, spread = SimulatorOp(response)(points), np.zeros(problem.observed.shape)
    gap, noise = (y - measured(problem, mean)).ravel(), noise_sd.ravel() ** 2
    if op.study.joint:
        rows, outputs = np.nonzero(~np.isnan(problem.observed))
        logp = 0.0
        for j in range(len(problem.output_names)):
            own = np.flatnonzero(outputs == j)
            cov = (
                spread[j]
                if own.size == len(problem.observed)
                else spread[j][rows[own]][:, rows[own]]
            )
            factor = cholesky(cov + np.eye(own.size) * noise[own])
            z = pt.linalg.solve_triangular(factor, gap[own], lower=True, check_finite=False)
            logp -= (z**2).sum() / 2 + log_diagonal(factor) + own.size * LOG_2PI / 2
    else:
        variance = measured(problem, spread).ravel() + noise
        logp = -(gap**2 / variance + pt.log(variance) + LOG_2PI).sum() / 2
    return check_parameters(or_impossible(logp), (noise_sd > 0).all(), msg="noise_sd > 0")
