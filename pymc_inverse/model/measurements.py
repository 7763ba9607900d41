"""The distribution of the observations given the inputs."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob

from .._compat import call_rv, computing_log_likelihood
from ..emulator.kriging import Kriging
from ..emulator.reach import warn_unreachable
from ..emulator.response import Emulated, Simulator
from ..emulator.screening import objection
from ..emulator.study import Study
from ..problem import InverseProblem, check_problem
from ..trace.layout import measured
from .inverse_wishart import LOG_2PI, PythonRV, cholesky, log_diagonal, or_impossible
from .noise import as_noise, per_measurement, record
from .ops import predict
from .population import as_shaped
from .simulator import HeldSimulator, SimulatorOp

# The model's logp holds the joint covariance in full, even where the steps do not.
MAX_JOINT_ROWS = 2000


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

    `pm.compute_log_likelihood` gives each value's log-density given X and all the other values,
    which is what `az.loo` needs. Under joint error these do not add up to the logp.

    Parameters
    ----------
    X : tensor_like, (cases, q)
    problem : InverseProblem
    emulator : Kriging or a simulator vectorised over leading axes
    noise_sd : tensor_like, optional
        Anything that broadcasts to (n, p), such as a PyMC variable; by default the problem's.
    emulator_error : {"joint", "marginal"}
        Use the kriging covariance between all observations, or only its diagonal.
    record_noise : bool
        Add `pmi_<name>_noise`, and if need be `pmi_<name>_noise_sd`, to the model, so that `Result`
        and `propose` know the noise from a trace. Without them they take the trace's `noise_sd`,
        or else the problem's.
    """

    rv_type = MeasurementsRV

    def __new__(
        cls, name: str, X: Any, *, problem: InverseProblem, record_noise: bool = True, **kwargs: Any
    ) -> Any:
        check_problem(problem)
        kwargs.setdefault("observed", measured(problem, problem.observed))
        rv = super().__new__(cls, name, X, problem=problem, **kwargs)
        if record_noise:
            record(name, kwargs.get("noise_sd"), problem)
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
        if callable(emulator) and not isinstance(emulator, Kriging):
            emulator = HeldSimulator(emulator)
        study = Study(problem, emulator, emulator_error)
        if study.joint and len(problem.observed) > MAX_JOINT_ROWS:
            raise ValueError(
                f"In a PyMC model emulator_error='joint' is limited to {MAX_JOINT_ROWS} "
                f"observations and there are {len(problem.observed)}; use pmi.sample, or pass "
                "emulator_error='marginal'."
            )
        if study.emulator is not None and (text := objection(problem, study.emulator)):
            warnings.warn(text, stacklevel=4)
        X = as_shaped(X, (len(problem.case_labels), problem.varying.size), "X")
        if noise_sd is None:
            if problem.noise_prior is not None:
                raise ValueError(
                    f"noise_sd is None but the problem has {problem.noise_prior}; pass a PyMC "
                    "variable for the noise, or use build_model."
                )
            warn_unreachable(study)
            noise_sd = problem.noise_sd
        noise = per_measurement(as_noise(noise_sd, problem), problem)
        return super().dist([X, noise, study], **kwargs)

    def support_point(rv: Any, size: Any, X: Any, noise_sd: Any) -> Any:
        return pt.zeros(rv.shape, dtype=rv.dtype)


@_logprob.register(MeasurementsRV)
def _measurements_logp(op: MeasurementsRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    (y,), (X, noise_sd) = values, inputs[2:]
    problem, response = op.study.problem, op.study.response
    given = op.study.row_points(np.zeros((len(problem.case_labels), problem.varying.size)))
    points = pt.as_tensor_variable(given)[:, problem.varying].set(X[problem.case_index])
    if isinstance(response, Emulated):
        mean, spread = predict(response.predictor, points, op.study.joint)
    else:
        mean, spread = SimulatorOp(response)(points)
    gap, noise = (y - measured(problem, mean)).ravel(), noise_sd.ravel() ** 2
    pointwise = computing_log_likelihood(op)
    if op.study.joint and not pointwise:
        logp = 0.0
        for own, factor in _factors(problem, spread, noise):
            z = pt.linalg.solve_triangular(factor, gap[own], lower=True, check_finite=False)
            logp -= (z**2).sum() / 2 + log_diagonal(factor) + own.size * LOG_2PI / 2
    else:
        if op.study.joint:
            gap, variance = _given_the_others(problem, gap, spread, noise)
        else:
            variance = measured(problem, spread).ravel() + noise
        terms = -(gap**2 / variance + pt.log(variance) + LOG_2PI) / 2
        logp = (
            terms.reshape(measured(problem, problem.observed).shape) if pointwise else terms.sum()
        )
    return check_parameters(or_impossible(logp), (noise_sd > 0).all(), msg="noise_sd > 0")


def _factors(problem: InverseProblem, cov: Any, noise: Any) -> Iterator[tuple[np.ndarray, Any]]:
    """Each output's places in the flattened y, and the Cholesky factor of their covariance."""
    rows, outputs = np.nonzero(~np.isnan(problem.observed))
    for j in range(len(problem.output_names)):
        own = np.flatnonzero(outputs == j)
        part = cov[j] if own.size == len(problem.observed) else cov[j][rows[own]][:, rows[own]]
        yield own, cholesky(part + pt.eye(own.size, dtype="float64") * noise[own])


def _given_the_others(problem: InverseProblem, gap: Any, cov: Any, noise: Any) -> tuple[Any, Any]:
    """Each value's gap to its mean given all the other values, and its variance given them."""
    places, gaps, variances = [], [], []
    for own, factor in _factors(problem, cov, noise):
        identity = pt.eye(own.size, dtype="float64")
        root = pt.linalg.solve_triangular(factor, identity, lower=True, check_finite=False)
        variance = 1 / (root**2).sum(axis=0)
        places.append(own)
        gaps.append(variance * (root.T @ (root @ gap[own])))
        variances.append(variance)
    order = np.argsort(np.concatenate(places))
    return pt.concatenate(gaps)[order], pt.concatenate(variances)[order]
