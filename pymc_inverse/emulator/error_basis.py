"""The emulator's joint error as a few smooth functions with standard normal weights.

Take the error at r pivot points as r further unknowns. Given them, the emulator is the kriging
predictor with r more runs, and the error that is left is small enough to be taken as independent.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from .fitting import JITTER
from .gradients import weighted_features
from .mapped import Field, Mapped
from .predictor import Predictor, coordinates, expand, features, mean_of, with_weights
from .response import Emulated


@dataclass(frozen=True, eq=False)
class ErrorBasis:
    extended: Predictor  # with the pivots as runs: the same mean, and the variance that is left
    coefficients: np.ndarray  # (p, r, features): each function, in the extended features

    @classmethod
    def of(cls, predictor: Predictor, pivots: np.ndarray) -> "ErrorBasis":
        n_runs, rank = predictor.design.shape[1], len(pivots)
        z, place = coordinates(predictor, pivots), np.full(rank, n_runs)
        weights = np.insert(predictor.weights, place, 0.0, axis=1)
        design = np.hstack([predictor.design, z[:, :rank]])
        extended = with_weights(predictor, weights, design=design)
        own = np.eye(rank, weights.shape[1], n_runs)
        whitens, coefficients = [], []
        for j, variance in enumerate(predictor.variance):
            runs, trend = np.split(np.insert(predictor.whiten[j], place, 0.0, axis=1), [n_runs])
            u_runs, u_trend = np.split(expand(predictor, j, z)[1][:-1, :rank], [n_runs])
            among = features(extended, j, z)[0][n_runs : n_runs + rank, :rank]
            # The covariance given the runs: with the trend known, and then with its uncertainty.
            known, rows = among - u_runs.T @ u_runs, own - u_runs.T @ runs
            known += (JITTER + 2 * max(-linalg.eigvalsh(known)[0], 0)) * np.eye(rank)
            error = _whitened(known + u_trend.T @ u_trend, rows + u_trend.T @ trend)
            coefficients.append(np.sqrt(variance) * error)
            rows, seen = _whitened(known, rows), _whitened(known, u_trend.T)
            trend = _whitened(np.eye(len(trend)) + seen.T @ seen, trend - seen.T @ rows)
            whitens.append(np.vstack([runs, rows, trend]))
        return cls(extended._replace(whiten=np.array(whitens)), np.array(coefficients))

    @property
    def rank(self) -> int:
        return self.coefficients.shape[1]

    def given(self, weights: np.ndarray) -> Predictor:
        """The emulator if its error has these weights, (p, r)."""
        shift = (weights[:, None] @ self.coefficients)[:, 0]
        return self.extended._replace(error=shift)

    def columns_at(self, points: np.ndarray) -> np.ndarray:
        """The functions' values, (p, r, B)."""
        z = coordinates(self.extended, points)
        each, gain = [], np.empty(z.shape[1])
        for j, own in enumerate(self.coefficients):
            phi = features(self.extended, j, z)[0]
            mean_of(self.extended, j, phi, gain)
            each.append(own @ phi * gain)
        return np.array(each)[..., : len(points)]

    # The sampler's interface, which `CurveBasis` shares.

    def response_given(self, response: Any, weights: np.ndarray) -> Emulated:
        return Emulated(self.given(weights))

    def columns(self, response: Any, points: np.ndarray) -> np.ndarray:
        """The slope of each entry in its output's weights, (J, rank, B, P)."""
        return self.columns_at(points)[..., None]

    def pull_back(self, response: Any, points: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """The gradient in the weights, from the gradient `pull`, (J P, B), in the mean."""
        totals = weighted_features(self.extended, points, pull)
        return (self.coefficients @ totals[..., None]).ravel()

    def rotated(self, points: np.ndarray, precision: np.ndarray) -> "ErrorBasis":
        """The same law, with the functions that these measurements, (B, p), see best first."""
        columns = self.columns_at(points)
        vectors = np.linalg.eigh((columns * precision.T[:, None]) @ columns.mT)[1]
        return replace(self, coefficients=vectors[..., ::-1].mT @ self.coefficients)


@dataclass(frozen=True, eq=False)
class CurveBasis:
    """A basis of the kernels of some experiments, with weights for each of their coefficients."""

    bases: dict[int, ErrorBasis]
    sd: dict[int, np.ndarray]  # (J, K)

    @property
    def rank(self) -> int:
        return sum(own.rank * self.sd[e].shape[1] for e, own in self.bases.items())

    def response_given(self, response: Mapped, weights: np.ndarray) -> Mapped:
        fields = list(response.fields)
        for e, own, span in self._spans():
            (kernels, old), sd = fields[e], self.sd[e]
            n_runs, size = kernels.design.shape[1], own.rank
            new = sd[..., None] * weights[:, span].reshape(*sd.shape, size) @ own.coefficients
            new[..., :n_runs] += old[..., :n_runs]
            new[..., n_runs + size :] += old[..., n_runs:]
            fields[e] = Field(own.extended, new)
        return response.with_fields(fields)

    def columns(self, response: Mapped, points: np.ndarray) -> np.ndarray:
        site, (_, size, width, _) = points[:, -1].astype(np.int64), response.root.shape
        out = np.zeros((size, self.rank, site.size, width))
        for e, own, span in self._spans():
            where = np.flatnonzero(response.experiment[site] == e)
            root = response.root[site[where], ..., : self.sd[e].shape[1]].transpose(1, 3, 0, 2)
            each = root[:, :, None] * own.columns_at(points[where, :-1])[:, None, ..., None]
            out[:, span, where] = each.reshape(size, -1, where.size, width)
        return out

    def pull_back(self, response: Mapped, points: np.ndarray, pull: np.ndarray) -> np.ndarray:
        site, (_, size, width, _) = points[:, -1].astype(np.int64), response.root.shape
        on_errors = np.einsum("jpb,bjpk->jkb", pull.reshape(size, width, -1), response.root[site])
        out = np.empty((size, self.rank))
        for e, own, span in self._spans():
            where = np.flatnonzero(response.experiment[site] == e)
            each = (
                on_errors[:, : self.sd[e].shape[1], where] @ own.columns_at(points[where, :-1]).mT
            )
            out[:, span] = each.reshape(size, -1)
        return out.ravel()

    def _spans(self) -> Iterator[tuple[int, ErrorBasis, slice]]:
        start = 0
        for e, own in self.bases.items():
            yield e, own, slice(start, start := start + own.rank * self.sd[e].shape[1])


def _whitened(cov: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return linalg.solve_triangular(linalg.cholesky(cov, lower=True), rows, lower=True)
