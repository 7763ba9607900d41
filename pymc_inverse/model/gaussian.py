"""The log-density of Gaussian measurements, as graphs.

Each function takes flat vectors in the order of y. With `pointwise`, it gives each value's
log-density given all the others.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..likelihood.segment_sites import EmulatedSites
from ..problem import InverseProblem
from .inverse_wishart import LOG_2PI, cholesky, log_diagonal


def independent(gap: Any, variance: Any, pointwise: bool) -> Any:
    terms = -(gap**2 / variance + pt.log(variance) + LOG_2PI) / 2
    return terms if pointwise else terms.sum()


def dense(problem: InverseProblem, gap: Any, cov: Any, noise: Any, pointwise: bool) -> Any:
    """With a covariance (p, n, n) for each output, beside the noise's variance."""
    if not pointwise:
        logp = 0.0
        for own, factor in _factors(problem, cov, noise):
            z = _solve(factor, gap[own])
            logp -= (z**2).sum() / 2 + log_diagonal(factor) + own.size * LOG_2PI / 2
        return logp
    places, pulls, precisions = [], [], []
    for own, factor in _factors(problem, cov, noise):
        root = _solve(factor, pt.eye(own.size, dtype="float64"))
        places.append(own)
        pulls.append(root.T @ (root @ gap[own]))
        precisions.append((root**2).sum(axis=0))
    order = np.argsort(np.concatenate(places))
    return _given_the_others(pt.concatenate(pulls)[order], pt.concatenate(precisions)[order])


def place_in_y(problem: InverseProblem) -> np.ndarray:
    """Of each measurement, taken in the order of the curves."""
    seen = ~np.isnan(problem.observed)
    return problem.measured.of_table(seen.cumsum().reshape(seen.shape) - 1)


class Chained:
    """Noise that is correlated along each curve, or with a `length` of None, independent."""

    def __init__(self, problem: InverseProblem, sd: Any, length: Any) -> None:
        measured, self.order = problem.measured, place_in_y(problem)
        self.sd, self.rho = sd[self.order], None
        self.before, self.after = (np.roll(np.arange(self.order.size), k) for k in (1, -1))
        if length is not None:
            follows = np.isfinite(measured.gap)
            self.rho = follows * pt.exp(-np.where(follows, measured.gap, 1) / length)

    def whiten(self, values: Any) -> Any:
        """Of (measurements, columns) in the curves' order."""
        values = values / self.sd[:, None]
        if self.rho is None:
            return values
        rho = self.rho[:, None]
        return (values - rho * values[self.before]) / pt.sqrt(1 - rho**2)

    def pull_back(self, values: Any) -> Any:
        """The transpose of `whiten`."""
        if self.rho is not None:
            values = values / pt.sqrt(1 - self.rho**2)[:, None]
            values -= (self.rho[:, None] * values)[self.after]
        return values / self.sd[:, None]

    @property
    def precision(self) -> Any:
        if self.rho is None:
            return self.sd**-2
        return (1 / (1 - self.rho**2) + (self.rho**2 / (1 - self.rho**2))[self.after]) / self.sd**2

    @property
    def constant(self) -> Any:
        narrowing = 0 if self.rho is None else pt.log1p(-(self.rho**2)).sum() / 2
        return -pt.log(self.sd).sum() - narrowing - self.order.size * LOG_2PI / 2

    def logp(self, gap: Any, pointwise: bool) -> Any:
        white = self.whiten(gap[self.order, None])
        if pointwise:
            terms = _given_the_others(self.pull_back(white)[:, 0], self.precision)
            return terms[np.argsort(self.order)]
        return self.constant - (white**2).sum() / 2


def of_curves(
    sites: EmulatedSites, noise: Chained, gap: Any, errors: Any, spread: Any, pointwise: bool
) -> Any:
    """With the emulator's error, by Woodbury's identity.

    `errors`, (measurements, K) in the curves' order, holds each component at one sd of its error,
    and `spread` is what `FieldsOp` gives.
    """
    (size, outputs), count = sites.shape, errors.shape[1]
    white = noise.whiten(pt.concatenate([errors, gap[noise.order, None]], axis=1))
    slots = sites.spread(np.arange(sites.curve.size), -1).swapaxes(0, 1)
    curves = white[slots] * (slots >= 0)[..., None]  # (J, sites, P, K + 1)
    gram, identity = curves.mT @ curves, pt.eye(count, dtype="float64")
    among = gram[..., :-1, :-1]
    floor = 1e-12 * (1 + (among * identity).sum(axis=(-2, -1), keepdims=True))
    root = cholesky(among + floor * identity)
    z = _solve(root, gram[..., :-1, -1:])
    if spread.ndim == 2:
        inner, flat = identity + spread[..., None, None] * (root.mT @ root), z
    else:
        rows, flat = (v.reshape((outputs, size * count, -1)) for v in (root.mT, z))
        wide = spread.repeat(count, axis=1).repeat(count, axis=2)
        inner = pt.eye(size * count, dtype="float64") + wide * (rows @ rows.mT)
    factor = cholesky(inner)
    if not pointwise:
        squares = (white[:, -1] ** 2).sum() - (z**2).sum() + (_solve(factor, flat) ** 2).sum()
        return noise.constant - squares / 2 - log_diagonal(factor).sum()

    inverse = _solve(factor, pt.eye(factor.shape[-1], dtype="float64"))
    absorbed = z - (inverse.mT @ (inverse @ flat)).reshape(z.shape)
    if spread.ndim == 3:
        inverse = inverse.reshape((outputs, size * count, size, count)).swapaxes(1, 2)
    own = sites.output, sites.measured.segment
    # The whitened components, made orthonormal within each curve.
    axes = (_solve(root, identity)[own] * white[:, None, :-1]).sum(axis=-1)
    pull = noise.pull_back(
        white[:, -1:] - (axes * absorbed[own][..., 0]).sum(axis=1, keepdims=True)
    )
    lever, share = noise.pull_back(axes), (identity - inverse.mT @ inverse)[own]
    precision = noise.precision - (lever[:, :, None] * share * lever[:, None]).sum(axis=(1, 2))
    return _given_the_others(pull[:, 0], precision)[np.argsort(noise.order)]


def _given_the_others(pull: Any, precision: Any) -> Any:
    """From Σ⁻¹ times the gaps, and the diagonal of Σ⁻¹."""
    return independent(pull / precision, 1 / precision, pointwise=True)


def _solve(factor: Any, right: Any) -> Any:
    return pt.linalg.solve_triangular(
        factor, right, lower=True, check_finite=False, b_ndim=min(right.ndim, 2)
    )


def _factors(problem: InverseProblem, cov: Any, noise: Any) -> Iterator[tuple[np.ndarray, Any]]:
    """Each output's places in the flattened y, and the Cholesky factor of their covariance."""
    rows, outputs = np.nonzero(~np.isnan(problem.observed))
    for j in range(len(problem.output_names)):
        own = np.flatnonzero(outputs == j)
        part = cov[j] if own.size == len(problem.observed) else cov[j][rows[own]][:, rows[own]]
        yield own, cholesky(part + pt.eye(own.size, dtype="float64") * noise[own])
