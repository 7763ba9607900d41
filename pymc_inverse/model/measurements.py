"""The distribution of the observations given the inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob

from .._compat import call_rv
from .._numerics import LOG_2PI
from ..emulator.kriging import Kriging
from ..problem import InverseProblem, check_problem
from ..response import (
    Emulated,
    Response,
    Simulator,
    draw_outputs,
    is_joint,
    response_of,
    row_points,
    warn_unreachable,
)
from ..trace import measured
from .conjugacy import mark_conjugate
from .inverse_wishart import PythonRV, cholesky, log_diagonal, or_impossible
from .ops import SimulatorOp, predict
from .population import as_shaped


@dataclass(frozen=True, eq=False, repr=False)
class Setting:
    problem: InverseProblem
    response: Response
    joint: bool


class MeasurementsRV(PythonRV):
    name = "measurements"
    _print_name = ("Measurements", "\\operatorname{Measurements}")
    __props__ = (*PythonRV.__props__, "setting")
    __str__ = PythonRV.__str__  # or PyTensor would print the props

    def __init__(self, setting: Setting, **kwargs: Any) -> None:
        self.setting = setting
        complete = not np.isnan(setting.problem.observed).any()
        kwargs["signature"] = "(g,q),(n,p)->(n,p)" if complete else "(g,q),(k)->(k)"
        super().__init__(**kwargs)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        (X, noise_sd), setting = parameters, self.setting
        points = row_points(setting.response.problem, X)
        outputs = measured(
            setting.problem, draw_outputs(setting.response, points, setting.joint, rng)
        )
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
    def rv_op(cls, X: Any, noise_sd: Any, setting: Setting, **kwargs: Any) -> Any:
        return call_rv(MeasurementsRV(setting), X, noise_sd, **kwargs)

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
        response = response_of(problem, emulator)
        joint = is_joint(problem, emulator_error, isinstance(response, Emulated))
        X = as_shaped(X, (len(problem.case_labels), len(problem.input_names)), "X")
        if noise_sd is None:
            if problem.noise_prior is not None:
                raise ValueError(
                    f"noise_sd is None but the problem has {problem.noise_prior}; pass a PyMC "
                    "variable for the noise, or use build_model."
                )
            warn_unreachable(problem, response)
            noise_sd = problem.noise_sd
        noise, shape = pt.as_tensor_variable(noise_sd), problem.observed.shape
        given = noise.type.shape
        if len(given) > 2 or any(
            a not in (None, 1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"noise_sd has the shape {given}; make it broadcast to {shape}.")
        noise = measured(problem, noise * np.ones(shape))
        return super().dist([X, noise, Setting(problem, response, joint)], **kwargs)

    def support_point(rv: Any, size: Any, X: Any, noise_sd: Any) -> Any:
        return pt.zeros(rv.shape)


@_logprob.register(MeasurementsRV)
def _measurements_logp(op: MeasurementsRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    (y,), (X, noise_sd) = values, inputs[2:]
    problem, response = op.setting.problem, op.setting.response
    points = pt.concatenate([X[problem.case_index], response.problem.working_conditions], axis=1)
    if isinstance(response, Emulated):
        mean, spread = predict(response.predictor, points, op.setting.joint)
    else:
        mean, spread = SimulatorOp(response)(points), np.zeros(problem.observed.shape)
    gap, noise = (y - measured(problem, mean)).ravel(), noise_sd.ravel() ** 2
    if op.setting.joint:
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
