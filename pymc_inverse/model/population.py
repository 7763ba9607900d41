"""The distribution of the cases' inputs."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform

from .._compat import call_rv
from ..problem import InverseProblem, check_problem
from ..problem.box import box_mass, draw_within
from .inverse_wishart import LOG_2PI, PythonRV, cholesky, log_diagonal, or_impossible


class PopulationRV(PythonRV):
    name = "population"
    signature = "(q),(q,q),(n,q),(n,q)->(n,q)"
    _print_name = ("Population", "\\operatorname{Population}")
    __props__ = (*PythonRV.__props__, "problem")
    __str__ = PythonRV.__str__  # or PyTensor would print the props

    def __init__(self, problem: InverseProblem, **kwargs: Any) -> None:
        self.problem = problem
        super().__init__(**kwargs)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        m, C, centre, shift = parameters
        each = m + shift, np.tile(C, (len(centre), 1, 1))
        return draw_within(*each, *self.problem.input_box, rng)


class BoxTransform(Transform):
    """The logit of each input's position in its bounds."""

    name = "box"
    ndim_supp = 2

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high, self.width = low, high, high - low

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.log((value - self.low) / (self.high - value)).astype(value.dtype)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return pt.minimum(self.low + self.width * pt.sigmoid(value), self.high).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return (np.log(self.width) - pt.softplus(value) - pt.softplus(-value)).sum(axis=(-2, -1))

    def encode(self, X: np.ndarray) -> np.ndarray:
        """`forward` in NumPy."""
        unit = np.clip((X - self.low) / self.width, 1e-15, 1 - 1e-15)
        return np.log(unit / (1 - unit))

    def decode(self, value: np.ndarray) -> np.ndarray:
        """`backward` in NumPy."""
        return self.low + self.width * 0.5 * (1 + np.tanh(value / 2))


class Population(Continuous):
    """The inputs of the problem's cases, (cases, q): rows of N(m, C) within the bounds.

    The log-density is the normal's inside the bounds and -inf outside, divided by the mass inside
    if the problem is `truncated`. Random draws always stay inside.

    Parameters
    ----------
    m : tensor_like, (q,)
    C : tensor_like, (q, q)
    problem : InverseProblem
    effect : tensor_like, optional
        One for each term of the problem's covariates.
    """

    rv_type = PopulationRV

    @classmethod
    def rv_op(cls, m: Any, C: Any, shift: Any, problem: InverseProblem, **kwargs: Any) -> Any:
        # The middle of the box is the start, and gives the variable its static shape.
        centre = np.tile(np.mean(problem.input_box, axis=0), (len(problem.case_labels), 1))
        return call_rv(PopulationRV(problem), m, C, centre, shift, **kwargs)

    @classmethod
    def dist(
        cls, m: Any, C: Any, *, problem: InverseProblem, effect: Any = None, **kwargs: Any
    ) -> Any:
        check_problem(problem)
        q = problem.varying.size
        m, C = as_shaped(m, (q,), "m"), as_shaped(C, (q, q), "C")
        shift, covariates = np.zeros((len(problem.case_labels), q)), problem.covariates
        if (effect is None) != (covariates is None):
            raise ValueError("Pass effect= if the problem has covariates, and only then.")
        if covariates is not None:
            effect = as_shaped(effect, (len(covariates.terms),), "effect")
            shift = pt.specify_shape(covariates.shift(effect), shift.shape)
        return super().dist([m, C, shift, problem], **kwargs)

    def support_point(rv: Any, size: Any, m: Any, C: Any, centre: Any, shift: Any) -> Any:
        return pt.broadcast_to(centre, rv.shape)


def as_shaped(value: Any, shape: tuple[int, ...], name: str) -> Any:
    tensor = pt.as_tensor_variable(value)
    given = tensor.type.shape
    if len(given) != len(shape) or any(
        a not in (None, b) for a, b in zip(given, shape, strict=True)
    ):
        raise ValueError(f"{name} has the shape {given}; the problem needs {shape}.")
    return tensor


@_logprob.register(PopulationRV)
def _population_logp(op: PopulationRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    (X,), (m, C, _, shift) = values, inputs[2:]
    (low, high), n_cases = op.problem.input_box, len(op.problem.case_labels)
    factor = cholesky(C)
    z = pt.linalg.solve_triangular(
        factor, (X - shift - m[..., None, :]).mT, lower=True, check_finite=False, b_ndim=2
    )
    each = log_diagonal(factor) + len(low) * LOG_2PI / 2
    if op.problem.truncated:
        each += pt.log(box_mass(m, factor, low, high, pt))
    logp = or_impossible(-(z**2).sum(axis=(-2, -1)) / 2 - n_cases * each)
    return pt.switch(((low <= X) & (high >= X)).all(axis=(-2, -1)), logp, -np.inf)


@_default_transform.register(PopulationRV)
def _box_transform(op: PopulationRV, rv: Any) -> BoxTransform:
    return BoxTransform(*op.problem.input_box)
