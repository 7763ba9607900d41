"""The posterior that a chain samples, in coordinates where the box of X is the unit cube."""

import copy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..emulator.error_basis import ErrorBasis
from ..emulator.predictor import Predictor
from ..emulator.response import Emulated
from ..emulator.study import Study
from .candidates import Rows, as_candidates, points_of, site_log_likelihood
from .conjugate import NIW


@dataclass(frozen=True)
class State:
    x: np.ndarray  # (G, q), one row per case
    m: np.ndarray
    C: np.ndarray
    log_noise: np.ndarray  # (p,): the logarithm of the factor on the target's noise_sd
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))  # (p, rank), of its basis


class Local(NamedTuple):
    """The response at each row's inputs, to first order."""

    mean: np.ndarray  # (n, p)
    variance: np.ndarray  # (n, p)
    slope: np.ndarray  # (n, p, q)
    columns: np.ndarray  # (p, rank, n): the slope in the error's weights


class Target:
    """The data with their rows sorted by case, the response, and the prior.

    The emulator's error is independent between rows, unless the target is `dense` or has a `basis`.
    The *globals* are the unknowns that change every case's likelihood: the log-noise if it is
    sampled, then the weights of the basis. Their priors are independent normals with mean 0.
    """

    def __init__(self, study: Study) -> None:
        problem = study.problem
        self.dense, self.truncated = study.joint, problem.truncated
        self.basis: ErrorBasis | None = None
        self.q, self.n_cases = problem.varying.size, len(problem.case_labels)
        self.origin, self.unit = problem.input_box[0], np.ptp(problem.input_box, axis=0)
        # Every other column is a constant of its row, a fixed input as much as a condition.
        given = np.delete(np.arange(problem.lower.size), problem.varying)
        self.response = study.response.rescaled(
            np.append(problem.varying, given),
            np.append(self.origin, np.zeros(given.size)),
            np.append(self.unit, np.ones(given.size)),
        )
        self.rows = np.argsort(problem.case_index, kind="stable")
        self.case = problem.case_index[self.rows]
        self.first_row = np.searchsorted(self.case, np.arange(self.n_cases + 1))
        self.observed = problem.observed[self.rows]
        self.conditions = study.row_points(np.zeros((self.n_cases, self.q)))[
            np.ix_(self.rows, given)
        ]
        self.set_noise(problem.noise_sd)
        prior = problem.prior
        self.set_prior(prior.mu, prior.a, prior.scale, prior.nu)
        noise = problem.noise_prior
        self.noise_log_sd = None if noise is None else np.array(noise.log_sd)

    def marginal(self, basis: ErrorBasis | None = None) -> "Target":
        """A copy whose error is independent, apart from any `basis`."""
        other = copy.copy(self)
        other.dense, other.basis = False, basis
        return other

    def coupled(self) -> "Target":
        """A copy with dense error."""
        other = self.marginal()
        other.dense = True
        return other

    def given(self, weights: np.ndarray) -> "Target":
        """The target with the weights of its basis held fixed."""
        if self.basis is None:
            return self
        other = self.marginal()
        other.response = Emulated(self.basis.given(weights))
        return other

    @property
    def predictor(self) -> Predictor:
        assert isinstance(self.response, Emulated)
        return self.response.predictor

    @property
    def rank(self) -> int:
        return 0 if self.basis is None else self.basis.rank

    @property
    def n_free_noise(self) -> int:
        return 0 if self.noise_log_sd is None else self.noise_log_sd.size

    @property
    def global_precision(self) -> np.ndarray:
        weights = np.ones(self.rank * self.observed.shape[1])
        return weights if self.noise_log_sd is None else np.append(self.noise_log_sd**-2.0, weights)

    def globals_of(self, state: State) -> np.ndarray:
        return np.concatenate([state.log_noise[: self.n_free_noise], state.weights.ravel()])

    def split_globals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-noise and the weights."""
        p, first = self.observed.shape[1], self.n_free_noise
        return values[:first] if first else np.zeros(p), values[first:].reshape(p, -1)

    def set_noise(self, noise_sd: np.ndarray) -> None:
        self._noise_variance = np.broadcast_to(noise_sd, self.observed.shape)[self.rows] ** 2

    def set_prior(self, mu: np.ndarray, a: float, scale: np.ndarray, nu: float) -> None:
        mu, scale = self.to_unit(mu, scale)
        self.prior = NIW(mu, float(a), scale, float(nu))

    def to_unit(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (m - self.origin) / self.unit, np.ascontiguousarray(C / self._area)

    def from_unit(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.origin + self.unit * m, C * self._area

    @property
    def _area(self) -> np.ndarray:
        return self.unit[:, None] * self.unit

    def noise_variance(self, log_noise: np.ndarray) -> np.ndarray:
        if self.noise_log_sd is None:
            return self._noise_variance
        return self._noise_variance * np.exp(2 * log_noise)

    def precision(self, variance: np.ndarray, log_noise: np.ndarray) -> np.ndarray:
        """Of each measurement, (n, p), with this error of the response; 0 if it was not made."""
        return ~np.isnan(self.observed) / (variance + self.noise_variance(log_noise))

    def by_case(self, rows: np.ndarray) -> np.ndarray:
        """Sum the first axis over each case's rows."""
        return np.add.reduceat(rows, self.first_row[:-1])

    def linearise(self, state: State) -> Local:
        points, (n, p) = self.points_at(state.x), self.observed.shape
        mean, variance, slope, _ = self.given(state.weights).response.linearise(points)
        columns = np.empty((p, 0, n)) if self.basis is None else self.basis.columns_at(points)
        return Local(mean, variance, slope[..., : self.q], columns)

    def rows_given(self, log_noise: np.ndarray) -> Rows:
        noise = self.noise_variance(log_noise)
        return Rows(self.case, self.first_row, self.conditions, self.observed, noise)

    def points(self, candidates: np.ndarray) -> np.ndarray:
        """The (n K, q + q2) points at which the rows see their cases' candidates."""
        return points_of(candidates, self.case, self.conditions)

    def points_at(self, x: np.ndarray) -> np.ndarray:
        """The (n, q + q2) points of the rows."""
        return points_of(as_candidates(x), self.case, self.conditions)

    def site_log_likelihood(self, candidates: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each candidate's log-likelihood, (G, K), with marginal emulator error."""
        mean, variance = self.response.moments(self.points(candidates))
        return site_log_likelihood(candidates, self.case, self.observed, noise, mean, variance)
