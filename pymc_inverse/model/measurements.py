"""The distribution of the observations given the inputs."""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob

from .._compat import call_rv, computing_log_likelihood
from ..emulator.failures.screening import objection
from ..likelihood.reach import warn_unreachable
from ..likelihood.study import Emulator, Study, as_given, each_experiment, is_joint
from ..problem import InverseProblem, check_problem
from ..trace.layout import measured
from .density import Parameters, error_shape, log_density
from .forward import draw_measurements
from .further import NAMES, packed, unpacked
from .inverse_wishart import PythonRV, or_impossible
from .live import live_of
from .noise import as_noise, per_measurement, record
from .population import as_shaped
from .simulator import HeldSimulator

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
        table = draw_measurements(self.study, self.parameters(*parameters), rng)
        return measured(self.study.problem, table)

    def parameters(self, X: Any, noise_sd: Any, further: Any) -> Parameters:
        return Parameters(X, noise_sd.ravel(), unpacked(self.study.problem, further))


class Measurements(Continuous):
    """The problem's observations, y ~ N(H(X, d), emulator error + noise).

    The variable observes the problem's data unless `observed` is given. It has the shape (n, p),
    or lists the measured values row by row if some are missing.

    `pm.compute_log_likelihood` gives each value's log-density given X and all the other values,
    which is what `az.loo` needs. Under joint error these do not add up to the logp.

    Parameters
    ----------
    X : tensor_like, (cases, q)
        None if every input is shared.
    problem : InverseProblem
    emulator : Kriging or a simulator vectorised over leading axes; with experiments, a dict
    noise_sd : tensor_like, optional
        Anything that broadcasts to (n, p), such as a PyMC variable; by default the problem's.
    shared, relative_noise, noise_length, discrepancy_weights : tensor_like, optional
        Variables for those that the problem leaves unknown; the weights, (p, functions), are
        standard normal. Give each variable this name, so that `Result` finds it.
    emulator_error : {"joint", "marginal"}
        Use the kriging covariance between all observations, or only its diagonal. If the noise
        is not normal, joint error adds the variable `pmi_<name>_errors` to the model.
    record_noise : bool
        Add `pmi_<name>_noise`, and if need be `pmi_<name>_noise_sd`, to the model, so that `Result`
        and `propose` know the noise from a trace. Without them they take the trace's `noise_sd`,
        or else the problem's.
    """

    rv_type = MeasurementsRV

    def __new__(
        cls,
        name: str,
        X: Any = None,
        *,
        problem: InverseProblem,
        emulator: Any = None,
        emulator_error: str = "joint",
        record_noise: bool = True,
        **kwargs: Any,
    ) -> Any:
        check_problem(problem)
        kwargs.setdefault("observed", measured(problem, problem.observed))
        if _needs_errors(study := _study(problem, emulator, emulator_error)):
            kwargs["errors"] = pm.Normal(f"pmi_{name}_errors", shape=error_shape(study))
        rv = super().__new__(cls, name, X, problem=problem, emulator=study, **kwargs)
        if record_noise:
            record(name, kwargs.get("noise_sd"), problem)
        return rv

    @classmethod
    def rv_op(cls, X: Any, noise_sd: Any, further: Any, study: Study, **kwargs: Any) -> Any:
        return call_rv(MeasurementsRV(study), X, noise_sd, further, **kwargs)

    @classmethod
    def dist(
        cls,
        X: Any = None,
        *,
        problem: InverseProblem,
        emulator: Any,
        noise_sd: Any = None,
        noise_length: Any = None,
        relative_noise: Any = None,
        shared: Any = None,
        discrepancy_weights: Any = None,
        errors: Any = None,
        emulator_error: str = "joint",
        **kwargs: Any,
    ) -> Any:
        study = (
            emulator if isinstance(emulator, Study) else _study(problem, emulator, emulator_error)
        )
        if errors is None and _needs_errors(study):
            raise ValueError(
                f"Measurements.dist cannot combine {problem.extensions[-1]} with joint error; pass "
                "emulator_error='marginal', or make it a named variable."
            )
        shape = len(problem.case_labels), problem.varying.size
        if X is None and shape[1]:
            raise ValueError(f"X is None; pass the cases' inputs, of the shape {shape}.")
        X = as_shaped(X, shape, "X") if shape[1] else pt.zeros((shape[0], 1))
        if noise_sd is None:
            if problem.noise_prior is not None:
                raise ValueError(
                    f"noise_sd is None but the problem has {problem.noise_prior}; pass a PyMC "
                    "variable for the noise, or use build_model."
                )
            if not any(map(live_of, study.emulators)):
                warn_unreachable(study)
            noise_sd = problem.noise_sd
        noise = per_measurement(as_noise(noise_sd, problem), problem)
        kwargs.update(noise_length=noise_length, relative_noise=relative_noise)
        kwargs.update(shared=shared, discrepancy_weights=discrepancy_weights)
        further = packed(problem, errors, {name: kwargs.pop(name, None) for name in NAMES})
        return super().dist([X, noise, further, study], **kwargs)

    def support_point(rv: Any, size: Any, X: Any, noise_sd: Any, further: Any) -> Any:
        return pt.zeros(rv.shape, dtype=rv.dtype)


def _study(problem: InverseProblem, emulator: Emulator, emulator_error: str) -> Study:
    each = each_experiment(problem, emulator, "emulator")
    held = as_given(problem, [HeldSimulator(one) if callable(one) else one for one in each])
    if (live := live_of(each[0])) is not None:  # it only steers a campaign
        is_joint(emulator_error)
        live.studies.append(study := Study(problem, held, "marginal"))
        return study
    study = Study(problem, held, emulator_error)
    if study.couples_sites and (size := np.prod(error_shape(study)[1:])) > MAX_JOINT_ROWS:
        what = "coefficients of the curves" if study.by_segment else "observations"
        raise ValueError(
            f"In a PyMC model emulator_error='joint' is limited to {MAX_JOINT_ROWS} {what} and "
            f"there are {size}; use pmi.sample, or pass emulator_error='marginal'."
        )
    if text := objection(problem, study.emulators):
        warnings.warn(text, stacklevel=4)
    return study


def _needs_errors(study: Study) -> bool:
    """Whether the emulator's error must be sampled, since it cannot be integrated out."""
    return study.couples_sites and study.problem.noise_law is not None


@_logprob.register(MeasurementsRV)
def _measurements_logp(op: MeasurementsRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    problem, given = op.study.problem, op.parameters(*inputs[2:])
    pointwise = computing_log_likelihood(op)
    logp = log_density(op.study, values[0].ravel(), given, pointwise)
    if pointwise:
        logp = logp.reshape(measured(problem, problem.observed).shape)
    return check_parameters(or_impossible(logp), (given.noise_sd > 0).all(), msg="noise_sd > 0")
