"""The distribution of the observations given the inputs."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob

from .._compat import call_rv, computing_log_likelihood
from ..emulator.reach import warn_unreachable
from ..emulator.response import Emulated, Exact
from ..emulator.screening import objection
from ..emulator.sites import CompressedSites
from ..emulator.study import Emulator, Study, as_given, each_experiment
from ..problem import InverseProblem, check_problem
from ..trace.layout import measured
from .fields import FieldsOp
from .further import packed, unpacked
from .gaussian import Chained, dense, independent, of_curves
from .inverse_wishart import PythonRV, or_impossible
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
        kwargs["signature"] = "(g,q),(n,p),(r)->(n,p)" if complete else "(g,q),(k),(r)->(k)"
        super().__init__(**kwargs)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        (X, noise_sd, further), study, problem = parameters, self.study, self.study.problem
        outputs = study.draw_outputs(study.row_points(X), rng)
        normal, curves = rng.standard_normal(outputs.shape), problem.measured
        if (length := unpacked(problem, further).get("noise_length")) is not None:
            normal[curves.row, curves.output] = curves.colour(curves.of_table(normal), length[0])
        return measured(problem, outputs) + noise_sd * measured(problem, normal)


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
    emulator : Kriging or a simulator vectorised over leading axes; with experiments, a dict
    noise_sd : tensor_like, optional
        Anything that broadcasts to (n, p), such as a PyMC variable; by default the problem's.
    noise_length : tensor_like, optional
        For a problem that has one. Name the variable `noise_length`, so that `Result` finds it.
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
    def rv_op(cls, X: Any, noise_sd: Any, further: Any, study: Study, **kwargs: Any) -> Any:
        return call_rv(MeasurementsRV(study), X, noise_sd, further, **kwargs)

    @classmethod
    def dist(
        cls,
        X: Any,
        *,
        problem: InverseProblem,
        emulator: Emulator,
        noise_sd: Any = None,
        noise_length: Any = None,
        emulator_error: str = "joint",
        **kwargs: Any,
    ) -> Any:
        each = each_experiment(problem, emulator, "emulator")
        each = [HeldSimulator(one) if callable(one) else one for one in each]
        study = Study(problem, as_given(problem, each), emulator_error)
        if study.couples_sites and (size := _joint_size(study)) > MAX_JOINT_ROWS:
            what = "observations" if not study.by_segment else "coefficients of the curves"
            raise ValueError(
                f"In a PyMC model emulator_error='joint' is limited to {MAX_JOINT_ROWS} {what} and "
                f"there are {size}; use pmi.sample, or pass emulator_error='marginal'."
            )
        if text := objection(problem, study.emulators):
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
        return super().dist([X, noise, packed(problem, noise_length=noise_length), study], **kwargs)

    def support_point(rv: Any, size: Any, X: Any, noise_sd: Any, further: Any) -> Any:
        return pt.zeros(rv.shape, dtype=rv.dtype)


def _joint_size(study: Study) -> int:
    sites = study.sites
    return sites.rows.size * (sites.sd.shape[2] if isinstance(sites, CompressedSites) else 1)


@_logprob.register(MeasurementsRV)
def _measurements_logp(op: MeasurementsRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    (y,), (X, noise_sd, further) = values, inputs[2:]
    study, pointwise = op.study, computing_log_likelihood(op)
    given = unpacked(study.problem, further)
    logp = _log_density(study, y.ravel(), X, noise_sd.ravel(), given, pointwise)
    logp = (
        logp.reshape(measured(study.problem, study.problem.observed).shape) if pointwise else logp
    )
    return check_parameters(or_impossible(logp), (noise_sd > 0).all(), msg="noise_sd > 0")


def _log_density(
    study: Study, y: Any, X: Any, sd: Any, given: dict[str, Any], pointwise: bool
) -> Any:
    problem, response, length = study.problem, study.response, given.get("noise_length")
    length = None if length is None else length[0]
    if isinstance(sites := study.sites, CompressedSites):
        points = _points(study, X, sites.rows)[:, :-2]
        coefficients, spread = FieldsOp(study, study.couples_sites)(points)
        order = Chained(problem, sd, None).order
        each = coefficients[sites.measured.segment, sites.output]
        mean = sites.centre + (sites.loadings * each).sum(axis=1)
        errors = sites.loadings * sites.sd[sites.measured.segment, sites.output]
        back = np.argsort(order)
        noise = Chained(problem, sd * sites.inflation[back], length)
        return of_curves(sites, noise, y - mean[back], pt.as_tensor(errors), spread, pointwise)
    points = _points(study, X, np.arange(len(problem.observed)))
    if isinstance(response, Emulated):
        mean, spread = predict(response.predictor, points, study.joint)
    else:
        assert isinstance(response, Exact)
        mean, spread = SimulatorOp(response)(points)
    gap = y - measured(problem, mean).ravel()
    if study.joint:
        return dense(problem, gap, spread, sd**2, pointwise)
    variance = measured(problem, spread).ravel() + sd**2
    if length is None:
        return independent(gap, variance, pointwise)
    return Chained(problem, pt.sqrt(variance), length).logp(gap, pointwise)


def _points(study: Study, X: Any, rows: np.ndarray) -> Any:
    problem = study.problem
    known = study.points(np.zeros((rows.size, problem.varying.size)), study.conditions[rows])
    return pt.as_tensor_variable(known)[:, problem.varying].set(X[problem.case_index[rows]])
