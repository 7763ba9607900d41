"""The posterior that a chain samples, in coordinates where the box of X is the unit cube."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..emulator.error_basis import CurveBasis, ErrorBasis
from ..emulator.mapped import Mapped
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
    log_noise: np.ndarray  # (J,): the logarithm of the factor on the target's noise_sd
    weights: np.ndarray = field(default_factory=lambda: np.empty(0))  # (J, rank), of its basis


class Local(NamedTuple):
    """The response at each row's inputs, to first order."""

    mean: np.ndarray  # (n, p)
    variance: np.ndarray  # (n, p)
    slope: np.ndarray  # (n, p, q)
    widening: np.ndarray  # (n, p, q): the slope of the variance
    columns: np.ndarray  # (J, rank, n, P): the slope in the error's weights


class Target:
    """The data as n sites with p = J P entries each, the response, and the prior.

    The emulator's error is independent between entries, unless the target is `dense` or has a
    `basis`. The *globals* are the unknowns that change every case's likelihood: the log-noise if it
    is sampled, then the weights of the basis. Their priors are independent normals with mean 0.
    A sampled `length` of the noise changes the sites themselves, so each chain has its own target.
    """

    def __init__(self, study: Study, seen: np.ndarray | None = None) -> None:
        """Only the `seen` measurements count, if that is given."""
        self.problem = problem = study.problem
        self.dense, self.truncated = study.joint and not study.by_segment, problem.truncated
        self.basis: ErrorBasis | CurveBasis | None = None
        self.q, self.n_cases = problem.varying.size, len(problem.case_labels)
        self.origin, self.unit = problem.input_box[0], np.ptp(problem.input_box, axis=0)
        self.make_sites = study.sites if seen is None else study.sites_of(seen)
        self.rows = self.make_sites.rows
        self.case = problem.case_index[self.rows]
        self.first_row = np.searchsorted(self.case, np.arange(self.n_cases + 1))
        self.joint = study.couples_sites

        points = study.points(np.zeros((self.rows.size, self.q)), self.make_sites.conditions)
        # Every other column is a constant of its site, a fixed input as much as a condition.
        given = np.delete(np.arange(points.shape[1]), problem.varying)
        self.conditions = points[:, given].copy()
        self._change = (
            np.append(problem.varying, given),
            np.append(self.origin, np.zeros(given.size)),
            np.append(self.unit, np.ones(given.size)),
        )
        self.response: Any = None
        self.set_data(problem.observed, problem.noise_sd, problem.noise_length)
        prior = problem.prior
        self.set_prior(prior.mu, prior.a, prior.scale, prior.nu)
        noise = problem.noise_prior
        self.noise_log_sd = None if noise is None else np.array(noise.log_sd)
        self.length_prior = problem.noise_length_prior

    def set_data(self, observed: np.ndarray, noise_sd: np.ndarray, length: float | None) -> None:
        """The first two as the problem has them."""
        self.data, self.length = (observed, noise_sd), length
        self.sites = sites = self.make_sites(observed, noise_sd, length)
        self.observed, self.n_outputs = sites.observed, sites.n_outputs
        if isinstance(self.response, Mapped) and isinstance(sites.response, Mapped):
            self.response = sites.response.with_fields(self.response.fields)
        elif not isinstance(self.response, Emulated):
            self.response = sites.response.rescaled(*self._change)

    def set_noise(self, noise_sd: np.ndarray, length: float | None = None) -> None:
        self.set_data(self.data[0], noise_sd, length or self.length)

    def with_length(self, length: float) -> "Target":
        other = copy.copy(self)
        other.set_data(*self.data, length)
        return other

    def marginal(self, basis: ErrorBasis | CurveBasis | None = None) -> "Target":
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
        other.response = self.basis.response_given(self.response, weights)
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
        weights = np.ones(self.rank * self.n_outputs)
        return weights if self.noise_log_sd is None else np.append(self.noise_log_sd**-2.0, weights)

    def globals_of(self, state: State) -> np.ndarray:
        return np.concatenate([state.log_noise[: self.n_free_noise], state.weights.ravel()])

    def split_globals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-noise and the weights."""
        p, first = self.n_outputs, self.n_free_noise
        return values[:first] if first else np.zeros(p), values[first:].reshape(p, -1)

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
            return self.sites.noise
        return self.sites.noise * np.exp(2 * log_noise).repeat(
            self.observed.shape[1] // log_noise.size
        )

    def by_output(self, entries: np.ndarray) -> np.ndarray:
        """From (n, p, ...) to (J, n, P, ...)."""
        return entries.reshape(len(entries), self.n_outputs, -1, *entries.shape[2:]).swapaxes(0, 1)

    def precision(self, variance: np.ndarray, log_noise: np.ndarray) -> np.ndarray:
        """Of each measurement, (n, p), with this error of the response; 0 if it was not made."""
        return ~np.isnan(self.observed) / (variance + self.noise_variance(log_noise))

    def by_case(self, rows: np.ndarray) -> np.ndarray:
        """Sum the first axis over each case's rows."""
        return np.add.reduceat(rows, self.first_row[:-1])

    def linearise(self, state: State) -> Local:
        points = self.points_at(state.x)
        mean, variance, slope, widening = self.given(state.weights).response.linearise(points)
        return Local(
            mean, variance, slope[..., : self.q], widening[..., : self.q], self.columns_at(points)
        )

    def columns_at(self, points: np.ndarray) -> np.ndarray:
        if self.basis is None:
            size = self.n_outputs
            return np.empty((size, 0, len(points), self.observed.shape[1] // size))
        return self.basis.columns(self.response, points)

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
