"""A run's values as a few coefficients times fixed curves, with the error of each.

Values that share a kernel have errors proportional to one function of the point, s(z). So along the
principal axes of their covariance, the coefficients' errors are independent, of variance sd² s(z).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from .predictor.moments import Predictor

# What the discarded components may add to one curve's χ², on average over the runs.
NEGLIGIBLE = 0.002
MAX_COMPONENTS = 40
MAX_FOLDS = 24


@dataclass(frozen=True, eq=False)
class Components:
    """For J kernels, each with K components of G values; unused components are 0."""

    kernels: Predictor  # its variance is s(z)
    coefficients: np.ndarray  # (J, K, features)
    sd: np.ndarray  # (J, K)
    loadings: np.ndarray  # (J, K, G)
    centre: np.ndarray  # (J, G)
    truncation: np.ndarray  # (J, G): the variance of what is left out

    @classmethod
    def of(
        cls,
        kernels: Predictor,
        runs: np.ndarray,
        weights: np.ndarray,
        precision: np.ndarray,
        variance: np.ndarray,
        doubt: np.ndarray,
    ) -> "Components":
        """From the `runs` (J, G, N), their kriging `weights` and the data's `precision` (J, G).

        `variance` serves if G is 1. Otherwise each kernel's `doubt` multiplies what the runs show.
        """
        size, width, n_runs = runs.shape
        if width == 1:
            nothing = np.zeros((size, 1))
            return cls(
                kernels, weights, variance[:, None] ** 0.5, 1 + nothing[:, None], *[nothing] * 2
            )
        centre, weights = runs.mean(axis=2), weights.copy()
        weights[..., n_runs] -= centre
        parts = [
            _principal(kernels, j, runs[j] - centre[j, :, None], weights[j], precision[j])
            for j in range(size)
        ]
        most = max(len(part[0]) for part in parts)
        coefficients, sd, loadings = (
            np.array([_padded(part[k], most) for part in parts]) for k in range(3)
        )
        sd *= np.sqrt(doubt)[:, None]
        return cls(kernels, coefficients, sd, loadings, centre, np.array([p[3] for p in parts]))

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


def _principal(
    kernels: Predictor, j: int, runs: np.ndarray, weights: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, ...]:
    """One kernel's coefficients, sd, loadings and truncation."""
    n_runs, root = runs.shape[1], np.sqrt(precision)[:, None]
    axes, sizes, scores = np.linalg.svd(root * runs, full_matrices=False)
    left = np.cumsum(sizes[::-1] ** 2)[::-1] / n_runs
    count = int(((left > NEGLIGIBLE) & (sizes > 1e-9 * sizes[0])).sum())
    count = max(min(count, MAX_COMPONENTS, n_runs - 1), 1)
    coefficients, loadings = axes[:, :count].T @ (root * weights), axes[:, :count] / root
    rest = runs - loadings @ (sizes[:count, None] * scores[:count])
    rotation, variance = _error_axes(_contrasts(kernels, j, coefficients[:, :n_runs]))
    return rotation.T @ coefficients, variance**0.5, (loadings @ rotation).T, (rest**2).mean(axis=1)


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
