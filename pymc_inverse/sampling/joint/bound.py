"""Bound what a basis leaves out of the emulator's joint error.

Let V be the covariance of the entries given (m, C), with H linearised and the errors taken as
independent, and E the covariances between entries of the error that a basis leaves over. Take
statistics A'y with A'VA = I. Ignoring E changes their variances by at most the share

    λ = |V^(-1/2) E A|,

and moves an estimate made from them by about λ of its sd or less.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...emulator.predictor.moments import covariance, moments
from ...likelihood.error_basis import ErrorBasis
from ...likelihood.response import Source
from ..target import Part, State, Target

# The most sites whose covariance is held at once.
MAX_SITES = 1000
# Of the subspace iteration, which then comes within 2% of the largest eigenvalue.
N_VECTORS, N_ITERATIONS = 6, 8


class Bound(ABC):
    """λ at one state of a target with marginal error. Vectors are arrays (site, entry, vector)."""

    def __init__(self, target: Target, state: State, n_experiments: int) -> None:
        self.local = local = target.linearise(state)
        self.data = data = target.data
        self.sources = [target.response.source(e, data.n_sites) for e in range(n_experiments)]
        self._weighted = local.precision[..., None] * local.slope
        information = data.by_case(self._weighted.mT @ local.slope) * (1 + 1e-12 * np.eye(target.q))
        self._case_covariance = np.linalg.inv(information + np.linalg.inv(state.C))

    @abstractmethod
    def __call__(self, experiment: int, basis: ErrorBasis | None) -> float:
        """For the error of this experiment's emulator."""

    def divided(self, vectors: np.ndarray) -> np.ndarray:
        """V⁻¹ times the vectors, by Woodbury's identity within each case."""
        shift = self._case_covariance @ self.data.by_case(self._weighted.mT @ vectors)
        return self.local.precision[..., None] * vectors - self._weighted @ shift[self.data.case]

    def on_kernels(self, source: Source, vectors: np.ndarray) -> np.ndarray:
        """The vectors as weights on the source's independent errors: (J, its sites, K vectors)."""
        own = self.data.by_output(vectors[source.sites])
        return (source.root.swapaxes(0, 1).mT @ own).reshape(*own.shape[:2], -1)

    def left_over(
        self, source: Source, columns: np.ndarray, vectors: np.ndarray, whole: np.ndarray
    ) -> np.ndarray:
        """E times the vectors. `whole` is the kernels' covariance times `on_kernels`."""
        root = source.root.swapaxes(0, 1)
        between = whole - columns.mT @ (columns @ self.on_kernels(source, vectors))
        products = root @ between.reshape(*root.shape[:2], root.shape[3], -1)
        # Each entry's own variance is in V already.
        kernel_variance = moments(source.kernels, source.points(self.local.points))[1].T
        own = (kernel_variance - (columns**2).sum(axis=1))[..., None] * (root**2).sum(axis=-1)
        products -= own[..., None] * self.data.by_output(vectors[source.sites])
        out = np.zeros(vectors.shape)
        out[source.sites] = products.swapaxes(0, 1).reshape(source.sites.size, *vectors.shape[1:])
        return out

    def columns(self, source: Source, basis: ErrorBasis | None) -> np.ndarray:
        if basis is None:
            return np.empty((self.data.n_outputs, 0, source.sites.size))
        return basis.columns_at(source.points(self.local.points))


class EveryStatistic(Bound):
    """For all linear statistics, λ is the spectral radius of V⁻¹E. It takes one experiment."""

    def __init__(self, target: Target, state: State, n_experiments: int) -> None:
        super().__init__(target, state, n_experiments)
        points = self.sources[0].points(self.local.points)
        self.covariance = covariance(self.sources[0].kernels, points, points)

    def __call__(self, experiment: int, basis: ErrorBasis | None) -> float:
        source, shape = self.sources[experiment], self.local.precision.shape
        columns, size = self.columns(source, basis), min(N_VECTORS, self.local.precision.size)
        image = np.random.default_rng(0).standard_normal((*shape, size))
        for _ in range(N_ITERATIONS):
            vectors = np.linalg.qr(image.reshape(-1, size))[0].reshape(image.shape)
            whole = self.covariance @ self.on_kernels(source, vectors)
            image = self.divided(self.left_over(source, columns, vectors, whole))
        return float(np.abs(np.linalg.eigvals(_inner(vectors, image))).max())


class Scores(Bound):
    """For the statistics that estimate the parameters: V⁻¹ times the way that each moves y.

    Most others are rough functions of the inputs, on which no parameter depends.
    """

    def __init__(self, target: Target, state: State, n_experiments: int) -> None:
        super().__init__(target, state, n_experiments)
        moves = self._moves(target, state)
        scores = self.divided(moves)
        information = _inner(moves, scores)
        unit = np.sqrt(information.diagonal() + 1e-300)
        values, vectors = np.linalg.eigh(information / unit / unit[:, None])
        distinct = values > 1e-10 * values.max()
        self.scores = scores / unit @ (vectors[:, distinct] / np.sqrt(values[distinct]))
        self.wholes = [self._whole(source) for source in self.sources]

    def __call__(self, experiment: int, basis: ErrorBasis | None) -> float:
        source, whole = self.sources[experiment], self.wholes[experiment]
        errors = self.left_over(source, self.columns(source, basis), self.scores, whole)
        return float(
            np.sqrt(np.linalg.eigvalsh(_inner(errors, self.divided(errors))).max(initial=0))
        )

    def _moves(self, target: Target, state: State) -> np.ndarray:
        local, data, population = self.local, self.data, self.local.given.population
        # m moves each case's inputs by a constant, and C in proportion to their deviations.
        factors = np.column_stack([np.ones(target.n_cases), state.x - population.shift - state.m])
        of_population = local.slope[..., None] * factors[data.case, None, None]
        of_effects = local.slope @ population.design.transpose(1, 2, 0)[data.case]

        slope, positions = target.unknowns.columns(local)
        of_globals = np.zeros((data.n_sites, data.n_outputs, slope.shape[3], state.values.size))
        for j, own in enumerate(positions):
            of_globals[:, j][..., own] = slope[j].transpose(1, 2, 0)
        moves = [of_population, of_effects, of_globals]
        if Part.NOISE in target.unknowns.parts:
            moves.append(local.gap)  # which a change of the noise would scale
        return np.concatenate([v.reshape(*local.precision.shape, -1) for v in moves], axis=-1)

    def _whole(self, source: Source) -> np.ndarray:
        points, weights = source.points(self.local.points), self.on_kernels(source, self.scores)
        blocks = np.array_split(points, -(-(len(points) ** 2) // MAX_SITES**2))
        products = [covariance(source.kernels, block, points) @ weights for block in blocks]
        return np.concatenate(products, axis=1)


def _inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.tensordot(first, second, ((0, 1), (0, 1)))
