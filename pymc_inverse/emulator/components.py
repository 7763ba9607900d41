"""A run's values as a few coefficients times fixed curves, with the error of each.

Values that share a kernel have errors proportional to one function of the point, s(z). So along the
principal axes of their covariance, the coefficients' errors are independent, of variance sd² s(z).
A transformed output's coefficients are multiplied by its kernel's gain, whose square is in s(z).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .fitting.amplitudes import Amplitude
from .predictor.moments import Predictor

# What the discarded components may add to one curve's χ², on average over the runs.
NEGLIGIBLE = 0.002
MAX_COMPONENTS = 40
MAX_FOLDS = 24


class Pool(NamedTuple):
    """The G values of a run that share one kernel."""

    runs: np.ndarray  # (N, G)
    weights: np.ndarray  # (G, features): of the values, or with an amplitude, of their shapes
    precision: np.ndarray  # (G,): how well the data measure each
    doubt: float  # multiplies the variance that the runs show
    amplitude: Amplitude | None

    def kriged(self, log_gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted columns that the kernel was fitted to, and their weights.

        `log_gain` are those of the amplitude's logarithm.
        """
        runs, amplitude, root = self.runs, self.amplitude, np.sqrt(self.precision)
        if amplitude is None:
            return runs * root, self.weights * root[:, None]
        return amplitude.split(runs), amplitude.columns(log_gain, self.weights.T).T


class Principal(NamedTuple):
    """One kernel's share of `Components`."""

    coefficients: np.ndarray
    sd: np.ndarray
    loadings: np.ndarray
    centre: np.ndarray
    truncation: np.ndarray


@dataclass(frozen=True, eq=False)
class Components:
    """For J kernels, each with K components of G values; unused components are 0."""

    kernels: Predictor  # its variance is s(z)
    coefficients: np.ndarray  # (J, K, features), before the gain
    sd: np.ndarray  # (J, K)
    loadings: np.ndarray  # (J, K, G)
    centre: np.ndarray  # (J, G)
    truncation: np.ndarray  # (J, G): the variance of what is left out

    @classmethod
    def separate(cls, kernels: Predictor, outputs: Predictor) -> "Components":
        """Of `outputs` with a kernel each. With a bend c, one is origin - 1 / c plus gain / c."""
        bend, origin = outputs.bend.T[:2]
        reach = np.divide(1, bend, where=bend != 0, out=np.zeros(bend.size))
        coefficients = (bend == 0)[:, None] * outputs.weights
        coefficients[:, outputs.design.shape[1]] += reach
        return cls(
            kernels,
            coefficients[:, None],
            sd=np.sqrt(outputs.variance)[:, None],
            loadings=np.ones((bend.size, 1, 1)),
            centre=(origin - reach)[:, None],
            truncation=np.zeros((bend.size, 1)),
        )

    @classmethod
    def pooled(cls, kernels: Predictor, pools: list[Pool]) -> "Components":
        parts = [_principal(kernels, j, pool) for j, pool in enumerate(pools)]
        most = max(part.sd.size for part in parts)
        return cls(
            kernels,
            coefficients=np.array([_padded(part.coefficients, most) for part in parts]),
            sd=np.array([_padded(part.sd, most) for part in parts]),
            loadings=np.array([_padded(part.loadings, most) for part in parts]),
            centre=np.array([part.centre for part in parts]),
            truncation=np.array([part.truncation for part in parts]),
        )

    @property
    def size(self) -> int:
        return self.sd.shape[1]

    def widened(self, size: int) -> "Components":
        """With unused components added."""
        arrays = {name: getattr(self, name) for name in ("coefficients", "sd", "loadings")}
        wider = {k: np.array([_padded(own, size) for own in v]) for k, v in arrays.items()}
        return replace(self, **wider)  # type: ignore[arg-type]


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    return np.concatenate([array, np.zeros((size - len(array), *array.shape[1:]))])


def _principal(kernels: Predictor, j: int, pool: Pool) -> Principal:
    n_runs, root = len(pool.runs), np.sqrt(pool.precision)[:, None]
    weights, amplitude = pool.weights.copy(), pool.amplitude
    if amplitude is None:
        centre, gains = pool.runs.mean(axis=0), np.ones(n_runs)
        weights[:, n_runs] -= centre
    else:
        centre, gains = amplitude.origin, amplitude(pool.runs)
    shapes = (pool.runs - centre).T / gains
    axes, sizes, _ = np.linalg.svd(root * shapes, full_matrices=False)
    left = np.cumsum(sizes[::-1] ** 2)[::-1] / n_runs * np.mean(gains**2)
    count = int(((left > NEGLIGIBLE) & (sizes > 1e-9 * sizes[0])).sum())
    axes = axes[:, : max(min(count, MAX_COMPONENTS, n_runs - (amplitude is None)), 1)]
    coefficients, scores, loadings = (
        axes.T @ (root * weights),
        axes.T @ (root * shapes),
        axes / root,
    )
    truncation = ((shapes - loadings @ scores) ** 2).mean(axis=1) * np.median(gains) ** 2

    errors = _contrasts(kernels, j, coefficients[:, :n_runs])
    if amplitude is None:
        rotation, variance = _error_axes(errors)
    else:
        of_logarithm = _contrasts(kernels, j, kernels.weights[j, None, :n_runs])
        rotation, variance = _scaled_error_axes(errors, of_logarithm, scores)
    sd = np.sqrt(variance * pool.doubt)
    return Principal(rotation.T @ coefficients, sd, (loadings @ rotation).T, centre, truncation)


def _contrasts(kernels: Predictor, j: int, alpha: np.ndarray) -> np.ndarray:
    """Combinations of the runs, (N - T, K), that the model makes independent and alike."""
    n_runs, whiten = alpha.shape[1], kernels.whiten[j]
    n_free = int((kernels.terms[:, 0] < kernels.stretch.size).sum())  # a coarse model's are shrunk
    root = whiten[:n_runs, :n_runs]
    trend, white = (linalg.solve_triangular(root.T, v.T) for v in (whiten[n_runs:, :n_runs], alpha))
    rest = np.linalg.qr(trend[:, :n_free], mode="complete")[0][:, n_free:].T
    cov = (1 + 1e-9) * np.eye(len(rest)) - rest @ trend @ (rest @ trend).T
    return linalg.solve_triangular(np.linalg.cholesky(cov), rest @ white, lower=True)


def _error_axes(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes, and the variance along each by cross-validation.

    With nearly as many components as runs, the sample's own smallest variances are far too small.
    """
    scatter, folds = errors.T @ errors, min(len(errors), MAX_FOLDS)
    held_out = np.zeros(len(scatter))
    for fold in (errors[k::folds] for k in range(folds)):
        held_out += ((fold @ np.linalg.eigh(scatter - fold.T @ fold)[1]) ** 2).sum(axis=0)
    variance = optimize.isotonic_regression(held_out / len(errors)).x
    return np.linalg.eigh(scatter)[1][:, ::-1], variance[::-1].clip(0)


def _scaled_error_axes(
    of_shape: np.ndarray, of_logarithm: np.ndarray, shapes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`_error_axes` of δs + s δa, for the shape s and the amplitude exp(a).

    The axes must not depend on the point, so the covariance is averaged over the runs' `shapes`.
    """
    mean = shapes.mean(axis=1)
    axes, variance = _error_axes(of_shape + of_logarithm * mean)
    deviations = (shapes - mean[:, None]) * np.sqrt(np.mean(of_logarithm**2) / shapes.shape[1])
    axes, sd, _ = np.linalg.svd(np.hstack([axes * np.sqrt(variance), deviations]), False)
    return axes, sd**2
