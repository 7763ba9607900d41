"""The inverse-Wishart distribution, with real degrees of freedom."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Continuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

LOG_2PI = np.log(2 * np.pi)


def cholesky(matrix: Any) -> Any:
    """The lower factor, or NaN where the matrix is not positive definite."""
    return pt.linalg.cholesky(matrix, lower=True)


def log_diagonal(factor: Any) -> Any:
    return pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)


def or_impossible(logp: Any) -> Any:
    return pt.switch(pt.isnan(logp), -np.inf, logp)


class PythonRV(RandomVariable):
    """A random variable drawn by NumPy, one batch member at a time."""

    dtype = "floatX"

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        parameters, size = [np.asarray(a) for a in arguments[:-1]], arguments[-1]
        cores = [a.shape[a.ndim - k :] for a, k in zip(parameters, self.ndims_params, strict=True)]
        batches = [a.shape[: a.ndim - len(c)] for a, c in zip(parameters, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        wide = [np.broadcast_to(a, batch + c) for a, c in zip(parameters, cores, strict=True)]
        draws = np.array([self.draw(rng, *(a[at] for a in wide)) for at in np.ndindex(*batch)])
        return draws.reshape(batch + draws.shape[1:])

    def __str__(self) -> str:
        return f"pymc_inverse.{self.name}"


class InverseWishartRV(PythonRV):
    name = "inverse_wishart"
    signature = "(),(q,q)->(q,q)"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        nu, scale = parameters
        return np.reshape(stats.invwishart.rvs(float(nu), scale, random_state=rng), scale.shape)


class InverseWishart(Continuous):
    """The law of a covariance matrix, whose inverse is Wishart(nu, scale⁻¹).

    Parameters
    ----------
    nu : tensor_like of float
        Degrees of freedom, greater than q - 1.
    scale : tensor_like, (q, q)
        Positive definite. The mean is scale / (nu - q - 1).
    """

    rv_op = InverseWishartRV()

    @classmethod
    def dist(cls, nu: Any, scale: Any, **kwargs: Any) -> Any:
        scale = pt.as_tensor_variable(scale).astype("floatX")
        if scale.ndim < 2:
            raise ValueError(f"scale has {scale.ndim} dimensions; pass a (q, q) matrix.")
        return super().dist([pt.as_tensor_variable(nu).astype("floatX"), scale], **kwargs)

    def support_point(rv: Any, size: Any, nu: Any, scale: Any) -> Any:
        mode = scale / (nu + scale.shape[-1] + 1)[..., None, None]
        return mode if rv_size_is_none(size) else pt.broadcast_to(mode, rv.shape)

    def logp(value: Any, nu: Any, scale: Any) -> Any:
        q = scale.shape[-1]
        factor, scale_factor = cholesky(value), cholesky(scale)
        ratio = pt.linalg.solve_triangular(factor, scale_factor, lower=True, check_finite=False)
        log_gamma = pt.gammaln((nu[..., None] - pt.arange(q)) / 2).sum(axis=-1)
        logp = (
            nu * log_diagonal(scale_factor)
            - (nu + q + 1) * log_diagonal(factor)
            - (ratio**2).sum(axis=(-2, -1)) / 2
            - nu * q / 2 * np.log(2)
            - q * (q - 1) / 4 * np.log(np.pi)
            - log_gamma
        )
        return check_parameters(
            or_impossible(logp),
            nu > q - 1,
            ~pt.isnan(log_diagonal(scale_factor)),
            msg="nu > q - 1 and scale positive definite",
        )


class CovarianceTransform(Transform):
    """The rows of C's Cholesky factor, as their log-diagonal and their ratios to it.

    The ratios have no units, which suits gradient samplers when the inputs' scales differ widely.
    """

    name = "covariance"
    ndim_supp = 2

    def __init__(self, q: int) -> None:
        self.q = q
        self.rows, self.columns = np.tril_indices(q)
        self.on_diagonal = self.rows == self.columns

    def forward(self, value: Any, *inputs: Any) -> Any:
        factor = cholesky(value)
        diagonal = factor[..., self.rows, self.rows]
        ratio = factor[..., self.rows, self.columns] / diagonal
        return pt.switch(self.on_diagonal, pt.log(diagonal), ratio)

    def backward(self, value: Any, *inputs: Any) -> Any:
        # A constant tensor scatters the ratios, so the graph needs no indexed assignment.
        scatter = np.zeros((self.rows.size, self.q, self.q))
        scatter[np.arange(self.rows.size), self.rows, self.columns] = ~self.on_diagonal
        unit = (value[..., None, None] * scatter).sum(axis=-3) + np.eye(self.q)
        factor = pt.exp(value[..., np.flatnonzero(self.on_diagonal), None]) * unit
        return (factor[..., :, None, :] * factor[..., None, :, :]).sum(axis=-1).astype(value.dtype)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.q * np.log(2) + (self.q + 1) * (value * self.on_diagonal).sum(axis=-1)

    def encode(self, C: np.ndarray) -> np.ndarray:
        """`forward` in NumPy."""
        factor = np.linalg.cholesky(C)
        value = (factor / factor.diagonal()[:, None])[self.rows, self.columns]
        value[self.on_diagonal] = np.log(factor.diagonal())
        return value

    def decode(self, value: np.ndarray) -> np.ndarray:
        """`backward` in NumPy."""
        factor = np.zeros((self.q, self.q))
        factor[self.rows, self.columns] = np.where(self.on_diagonal, 1, value)
        factor *= np.exp(value[self.on_diagonal])[:, None]
        return factor @ factor.T


@_default_transform.register(InverseWishartRV)
def _covariance_transform(op: InverseWishartRV, rv: Any) -> CovarianceTransform:
    return CovarianceTransform(rv.type.shape[-1] or int(rv.shape[-1].eval()))
