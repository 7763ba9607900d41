"""Bound what a basis leaves out of the emulator's joint error.

Let V be the covariance of the measurements given (m, C), with H linearised and the errors taken as
independent, and E the covariances between rows of the error that a basis leaves over. Ignoring E
changes the variance of any linear statistic of the data by at most the share λ, the spectral radius
of V⁻¹E, and moves an estimate made from them by about λ of its sd or less.

With many rows, most such statistics are rough functions of the inputs that no parameter depends
on. λ then covers only the scores A'y of the parameters: it is the norm of V^(-1/2) E A, where
A'VA = I.
"""

from typing import Any

import numpy as np

from ...emulator.predictor import covariance
from ...trace.draws import evenly
from ..target import Local, State, Target

# Beyond this many rows, λ covers the scores alone, and is measured on a weighted sample of rows.
MAX_ROWS = 1000
N_ITERATIONS = 8


def bound_at(target: Target, state: State) -> "Bound":
    return (Bound if len(target.observed) <= MAX_ROWS else ScoreBound)(target, state)


def weighted_sample(need: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """At most `size` positions, the likelier the more their need, and how many each stands for."""
    if need.size <= size:
        return np.arange(need.size), np.ones(need.size)
    need = need + need.mean() + 1e-300
    chance = np.minimum(size * need / need.sum(), 1)
    chosen = np.flatnonzero(np.diff(np.floor(chance.cumsum() + 0.5), prepend=0))
    return chosen, 1 / chance[chosen]


class Bound:
    """λ at one state, for any basis. Its arrays are (row, output, vector)."""

    def __init__(self, target: Target, state: State) -> None:
        self.target, state = target.independent(state)
        local = self.target.linearise(state)
        self.precision, self.points = local.precision, self.target.points_in(state)
        # Woodbury's identity gives V⁻¹, case by case.
        self.weighted = self.precision[..., None] * local.slope
        info = target.by_case(self.weighted.mT @ local.slope)
        self.solve = np.linalg.inv(info * (1 + 1e-12 * np.eye(target.q)) + np.linalg.inv(state.C))
        self._prepare(local, state)

    def _prepare(self, local: Local, state: State) -> None:
        self.error = covariance(self.target.predictor, self.points, self.points)

    def _divided(self, vectors: np.ndarray) -> np.ndarray:
        """By V."""
        shift = self.solve @ self.target.by_case(self.weighted.mT @ vectors)
        return self.precision[..., None] * vectors - self.weighted @ shift[self.target.case]

    def _columns(self, basis: Any) -> np.ndarray:
        n, p = self.precision.shape
        return np.empty((p, 0, n)) if basis is None else basis.columns_at(self.points)

    def __call__(self, basis: Any) -> float:
        """By subspace iteration."""
        shape, columns = self.precision.shape, self._columns(basis)
        own = np.einsum("jii->ji", self.error) - (columns**2).sum(axis=1)
        vectors = np.random.default_rng(0).standard_normal((*shape, min(6, self.precision.size)))
        for _ in range(N_ITERATIONS):
            start = np.linalg.qr(vectors.reshape(-1, vectors.shape[2]))[0]
            by_output = start.reshape(vectors.shape).swapaxes(0, 1)
            errors = self.error @ by_output - columns.mT @ (columns @ by_output)
            vectors = self._divided((errors - own[..., None] * by_output).swapaxes(0, 1))
        small = start.T @ vectors.reshape(start.shape)
        return float(np.abs(np.linalg.eigvals(small)).max())


class ScoreBound(Bound):
    """λ for the scores of m, C, the effects and the shared inputs."""

    def _prepare(self, local: Local, state: State) -> None:
        target, (n, p) = self.target, self.precision.shape
        # A parameter moves each case's inputs by a constant, by a covariate, or in proportion.
        each = np.column_stack(
            [np.ones(target.n_cases), target.design.T, target.centred(state) - state.m]
        )
        moves = (local.slope[..., None] * each[target.case, None, None]).reshape(n, p, -1)
        moves = np.concatenate([moves, local.shared], axis=-1)
        scores = self._divided(moves)
        values, vectors = np.linalg.eigh(np.tensordot(moves, scores, ((0, 1), (0, 1))))
        seen = values > 1e-10 * values.max()
        self.scores = (scores @ (vectors[:, seen] / np.sqrt(values[seen]))).swapaxes(0, 1)

        need = target.by_case((self.precision * local.variance).sum(axis=1))
        cases, weight = weighted_sample(need, max(target.n_cases * MAX_ROWS // n, 1))
        whole = np.flatnonzero(np.isin(target.case, cases))
        self.rows = rows = whole[evenly(whole.size, MAX_ROWS)]
        weight = weight[np.searchsorted(cases, target.case[rows])] * whole.size / rows.size
        self.root, self.variance = np.sqrt(weight)[:, None, None], local.variance.T
        blocks = np.array_split(np.arange(n), -(-n // MAX_ROWS))
        self.error = np.zeros(self.scores[:, rows].shape)
        for block in blocks:
            between = covariance(target.predictor, self.points[rows], self.points[block])
            self.error += between @ self.scores[:, block]

    def __call__(self, basis: Any) -> float:
        columns, rows = self._columns(basis), self.rows
        own = (self.variance - (columns**2).sum(axis=1))[:, rows, None] * self.scores[:, rows]
        errors = np.zeros(self.scores.swapaxes(0, 1).shape)
        left = self.error - columns[..., rows].mT @ (columns @ self.scores) - own
        errors[rows] = self.root * left.swapaxes(0, 1)
        squares = np.tensordot(errors, self._divided(errors), ((0, 1), (0, 1)))
        return float(np.sqrt(np.linalg.eigvalsh(squares).max(initial=0)))
