"""The emulator's joint error as a few smooth functions with standard normal weights.

Take the error at r pivot points as r further unknowns. Given them, the emulator is the kriging
predictor with r more runs, and the error that is left is small enough to be taken as independent.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._compiled import compiled
from ..emulator.fitting.system import JITTER
from ..emulator.predictor.gradients import weighted_features
from ..emulator.predictor.moments import (
    Predictor,
    coordinates,
    expand,
    features,
    mean_of,
    with_weights,
)
from .response import KnownError, Source


@dataclass(frozen=True, eq=False)
class ErrorBasis:
    extended: Predictor  # with the pivots as runs: the same mean, and the variance that is left
    coefficients: np.ndarray  # (J, r, features): each function, in the extended features

    @classmethod
    def of(cls, predictor: Predictor, pivots: np.ndarray) -> "ErrorBasis":
        """By a block Cholesky update of `predictor.whiten`, with the pivots after the runs."""
        n_runs, rank = predictor.design.shape[1], len(pivots)
        z, place = coordinates(predictor, pivots), np.full(rank, n_runs)
        weights = np.insert(predictor.weights, place, 0.0, axis=1)
        design = np.hstack([predictor.design, z[:, :rank]])
        extended = with_weights(predictor, weights, design=design)
        at_pivots = np.eye(rank, weights.shape[1], n_runs)
        whitens, coefficients = [], []
        for j, variance in enumerate(predictor.variance):
            runs, trend = np.split(np.insert(predictor.whiten[j], place, 0.0, axis=1), [n_runs])
            u_runs, u_trend = np.split(expand(predictor, j, z)[1][:-1, :rank], [n_runs])
            among = features(extended, j, z)[0][n_runs : n_runs + rank, :rank]

            # The pivots' covariance given the runs, were the trend known, and that with a point.
            known = among - u_runs.T @ u_runs
            known += (JITTER + 2 * max(-linalg.eigvalsh(known)[0], 0)) * np.eye(rank)
            with_point = at_pivots - u_runs.T @ runs
            functions = _whitened(known + u_trend.T @ u_trend, with_point + u_trend.T @ trend)
            coefficients.append(np.sqrt(variance) * functions)

            new_rows, seen = _whitened(known, with_point), _whitened(known, u_trend.T)
            trend = _whitened(np.eye(len(trend)) + seen.T @ seen, trend - seen.T @ new_rows)
            whitens.append(np.vstack([runs, new_rows, trend]))
        return cls(extended._replace(whiten=np.array(whitens)), np.array(coefficients))

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    def given(self, weights: np.ndarray) -> KnownError:
        """The errors of K coefficients, if they have these weights, (J, K, r)."""
        return KnownError(self.extended, weights @ self.coefficients)

    def columns_at(self, points: np.ndarray) -> np.ndarray:
        """The functions' values, (J, r, B)."""
        z = coordinates(self.extended, points)
        each, gain = [], np.empty(z.shape[1])
        for j, own in enumerate(self.coefficients):
            phi = features(self.extended, j, z)[0]
            mean_of(self.extended, j, phi, gain)
            each.append(own @ phi * gain)
        return np.array(each)[..., : len(points)]

    def pull_back(self, source: Source, points: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The gradient in the weights, (J, K, r), from that in all the sites' entries."""
        root = np.ascontiguousarray(source.root)
        return _on_features(self.extended, source.sites, root, points, pull) @ self.coefficients.mT

    def rotated(self, points: np.ndarray, precision: np.ndarray) -> "ErrorBasis":
        """The same law, with the functions that these measurements, (B, J), see best first."""
        columns = self.columns_at(points)
        vectors = np.linalg.eigh((columns * precision.T[:, None]) @ columns.mT)[1]
        return replace(self, coefficients=vectors[..., ::-1].mT @ self.coefficients)


@compiled
def _on_features(
    extended: Predictor, sites: np.ndarray, root: np.ndarray, points: np.ndarray, pull: np.ndarray
) -> np.ndarray:
    """The gradient in `KnownError.coefficients`. A trajectory needs it at every step."""
    _, n_kernels, n_entries, n_coefficients = root.shape
    own = np.empty((sites.size, extended.offset.size))
    on_errors = np.zeros((n_kernels, n_coefficients, sites.size))
    for b, site in enumerate(sites):
        for column in range(own.shape[1]):
            own[b, column] = points[site, column]
        for j in range(n_kernels):
            for entry in range(n_entries):
                for k in range(n_coefficients):
                    on_errors[j, k, b] += pull[site, j * n_entries + entry] * root[b, j, entry, k]
    return weighted_features(extended, own, on_errors)


def _whitened(cov: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(linalg.cholesky(cov, lower=True), rows, lower=True)
