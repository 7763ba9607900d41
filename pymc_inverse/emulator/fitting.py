"""Estimation of one output's hyperparameters, and its solved kriging system.

Points are in a box of side 1 centred on 0 and outputs are standardised, so that the priors and
limits below do not depend on units.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import linalg, optimize
from scipy.stats import qmc

from .._compiled.numerics import padded
from .kernels import KERNELS, correlation
from .predictor import trend_terms

TRENDS = ("constant", "linear", "quadratic")

# Added to the diagonal of the correlation matrix, so that dense designs can be factorised.
JITTER = 1e-10

# (median, sd of the logarithm, lower limit, upper limit)
LENGTH = (0.7, 1.0, 0.01, 100.0)
NUGGET = (1e-3, 3.0, 1e-9, 10.0)
# The log-evidence by which a nugget that was not asked for must win.
NUGGET_MARGIN = 5.0
# Among rough runs, one this many sds from the others' prediction gets a nugget of its own.
OUTLYING, OUTLIER_ROUNDS = 3.5, 3
# The independent outputs that a pooled curve is worth, against the priors.
POOLED_WEIGHT = 2.0


@dataclass(frozen=True)
class Hyperparameters:
    kernel: str
    length: np.ndarray
    nugget: float  # as a fraction of the variance
    variance: float = 1.0
    own_nugget: tuple[float, ...] = ()  # a further one for each of the first runs


def terms_of(trend: str, varying: np.ndarray) -> np.ndarray:
    """The `terms` of a `Predictor`, over the coordinates that vary."""
    axes = np.flatnonzero(varying).tolist()
    terms = [(-1, -1)]
    if trend != "constant":
        terms += [(k, -1) for k in axes]
    if trend == "quadratic":
        terms += list(combinations_with_replacement(axes, 2))
    return np.array(terms, dtype=np.int64)


def trend_matrix(terms: np.ndarray, z: np.ndarray) -> np.ndarray:
    values = np.empty((len(terms), z.shape[1]))
    trend_terms(terms, z, values)
    return values.T


class Evidence:
    """The log-likelihood of one output's runs, as a function of its log-hyperparameters.

    The variance is profiled out. With `restricted`, the trend coefficients are integrated
    out and the hyperparameters get log-normal priors. Several columns of `y` pool their variance.
    """

    def __init__(
        self,
        z: np.ndarray,
        y: np.ndarray,
        terms: np.ndarray,
        kernel: str,
        *,
        restricted: bool,
        length: np.ndarray | None,
        nugget: bool,
        own_nugget: tuple[float, ...] = (),
    ) -> None:
        self.z, self.y, self.trend = z, y.reshape(len(y), -1), trend_matrix(terms, z)
        self.kernel, self.own_nugget = kernel, own_nugget
        self.weight = POOLED_WEIGHT if self.y.shape[1] > 1 else 1.0
        self.restricted, self.length, self.nugget = restricted, length, nugget
        self.n_lengths = len(z) if length is None else 0
        # Points lie further apart in more dimensions, so the typical length grows with them.
        typical = (LENGTH[0] * np.sqrt(max(np.ptp(z, axis=1).astype(bool).sum(), 1) / 2),)
        priors = [typical + LENGTH[1:]] * self.n_lengths + [NUGGET] * nugget
        table = np.array(priors).reshape(-1, 4)
        self.centre, self.spread = np.log(table[:, 0]), table[:, 1]
        self.limits = np.log(table[:, 2:])

    def unpack(self, log_values: np.ndarray) -> Hyperparameters:
        values = np.exp(log_values)
        length = values[: self.n_lengths] if self.length is None else self.length
        nugget = values[-1] if self.nugget else 0
        return Hyperparameters(self.kernel, length, nugget, own_nugget=self.own_nugget)

    def __call__(self, log_values: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Minus the log-posterior, its gradient, and the profiled variance."""
        hyper = self.unpack(log_values)
        matrix, slope = _correlations(self.z, hyper)
        factor = _factorise(matrix)
        root = linalg.lapack.dtrtri(factor, lower=1)[0]
        basis, triangle = np.linalg.qr(root @ self.trend)
        white = root @ self.y
        residual = white - basis @ (basis.T @ white)
        dof = len(self.y) - self.restricted * self.trend.shape[1]
        variance = max((residual**2).sum() / dof, 1e-24)
        value = 0.5 * dof * np.log(variance) + np.log(np.diag(factor)).sum()
        alpha = root.T @ residual
        sensitivity = root.T @ root - alpha @ alpha.T / variance
        if self.restricted:
            value += np.log(np.abs(np.diag(triangle))).sum()
            explained = root.T @ basis
            sensitivity -= explained @ explained.T
        weighted = sensitivity * slope
        gradient = [
            -(weighted * np.subtract.outer(row, row) ** 2).sum() / length**2
            for row, length in zip(self.z[: self.n_lengths], hyper.length, strict=False)
        ]
        gradient += [hyper.nugget * np.trace(sensitivity)] * self.nugget
        score = (log_values - self.centre) / self.spread * self.restricted
        total = 0.5 * self.weight * np.array(gradient) + score / self.spread
        return self.weight * value + 0.5 * score @ score, total, variance

    def maximise(self, n_starts: int) -> tuple[Hyperparameters, float]:
        """The best hyperparameters from fixed, spread-out starts, and their log-posterior."""
        best = self.centre
        if best.size:
            # Equal offsets for all lengths keep the fit independent of the inputs' order.
            offsets = 2 * qmc.Halton(2, scramble=False).random(n_starts + 1)[1:] - 1
            offsets[0] = 0
            is_length = np.arange(best.size) < self.n_lengths
            starts = self.centre + np.where(is_length, 2.5 * offsets[:, :1], 5 * offsets[:, 1:])
            fits = [
                optimize.minimize(
                    lambda values: self(values)[:2],
                    np.clip(start, *self.limits.T),
                    jac=True,
                    method="L-BFGS-B",
                    bounds=self.limits,
                    options={"maxiter": 100, "maxls": 8, "ftol": 1e-8},
                )
                for start in starts
            ]
            best = min(fits, key=lambda fit: fit.fun).x
        value, _, variance = self(best)
        return replace(self.unpack(best), variance=variance), -value


def estimate(
    z: np.ndarray,
    y: np.ndarray,
    terms: np.ndarray,
    *,
    nugget: bool | str,
    n_starts: int,
    **options: Any,
) -> Hyperparameters:
    """The `options` are those of `Evidence`. With `nugget="auto"`, the runs decide on one."""
    evidence = partial(Evidence, z, y, terms, **options)
    if nugget != "auto":
        return evidence(nugget=bool(nugget)).maximise(n_starts)[0]
    smooth, plain = evidence(nugget=False).maximise(n_starts)
    hyper, rough = evidence(nugget=True).maximise(min(n_starts, 2))
    if rough - plain < NUGGET_MARGIN * evidence(nugget=False).weight:
        return smooth
    own, n = np.zeros(len(y)), len(y)
    for _ in range(OUTLIER_ROUNDS):
        weights, whiten = solve(z, y.reshape(n, -1), terms, hyper)
        precision = left_out_precision(whiten, n)
        squared = (weights[:n] ** 2).sum(axis=1) / precision / hyper.variance
        if squared.max() < OUTLYING**2:
            break
        # An outlier's neighbours look wrong too, but less so.
        worst = squared > max(OUTLYING**2, squared.max() / 2)
        own += worst * squared / precision
        hyper = evidence(nugget=True, own_nugget=tuple(own)).maximise(min(n_starts, 2))[0]
    return hyper


def left_out_precision(whiten: np.ndarray, n_runs: int) -> np.ndarray:
    """The precision of each run given the others, times the variance; over leading axes."""
    squares = whiten[..., :n_runs] ** 2
    return squares[..., :n_runs, :].sum(axis=-2) - squares[..., n_runs:, :].sum(axis=-2)


def solve(
    z: np.ndarray, y: np.ndarray, terms: np.ndarray, hyper: Hyperparameters
) -> tuple[np.ndarray, np.ndarray]:
    """The `weights` and `whiten` arrays of a `Predictor` for one output, or several columns."""
    n, t = len(y), len(terms)
    root = linalg.lapack.dtrtri(_factorise(_correlations(z, hyper)[0]), lower=1)[0]
    trend = root @ trend_matrix(terms, z)
    # Generalised least squares is ordinary least squares once both sides are whitened.
    triangle = np.linalg.qr(trend, mode="r")
    trend_root = linalg.solve_triangular(triangle, np.eye(t)).T
    white = root @ y
    beta = trend_root.T @ (trend_root @ (trend.T @ white))
    weights = np.concatenate([root.T @ (white - trend @ beta), beta])
    whiten = np.block([[root, np.zeros((n, t))], [-(trend_root @ trend.T) @ root, trend_root]])
    return weights, whiten


def _correlations(z: np.ndarray, hyper: Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
    n = z.shape[1]
    columns, (matrix, slope) = np.zeros((len(z), padded(n))), np.empty((2, n, padded(n)))
    columns[:, :n] = z
    correlation(KERNELS.index(hyper.kernel), 1 / hyper.length, columns, columns, matrix, slope)
    own = np.append(hyper.own_nugget, np.zeros(n - len(hyper.own_nugget)))
    return matrix[:, :n] + np.diag(hyper.nugget + own), slope[:, :n]


def _factorise(matrix: np.ndarray) -> np.ndarray:
    for jitter in JITTER * 10.0 ** np.arange(8):
        factor, failed = linalg.lapack.dpotrf(matrix + jitter * np.eye(len(matrix)), lower=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The runs' correlation matrix is singular; pass nugget=True.")
