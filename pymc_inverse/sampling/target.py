"""The posterior that a chain samples, in coordinates where the box of X is the unit cube."""

import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..emulator.error_basis import CurveBasis, ErrorBasis
from ..emulator.mapped import Mapped
from ..emulator.predictor import Predictor
from ..emulator.response import Emulated
from ..emulator.study import Study
from ..problem.weak_prior import WeakPrior
from .candidates import Rows, as_candidates, points_of, population, site_log_likelihood, support
from .conjugate import NIW, weak_prior
from .likelihood import laws
from .state import State

__all__ = ["Local", "State", "Target"]


class Local(NamedTuple):
    """The response at each site's inputs, to first order."""

    mean: np.ndarray  # (n, p), with the discrepancy
    variance: np.ndarray  # (n, p)
    slope: np.ndarray  # (n, p, q)
    widening: np.ndarray  # (n, p, q): the slope of the variance
    columns: np.ndarray  # (J, rank, n, P): the slope in the weights
    shared: np.ndarray  # (n, p, shared inputs): the slope in `State.shared`
    precision: np.ndarray  # (n, p): each entry's information about its mean


class Target:
    """The data as n sites with p = J P entries each, the response, and the prior.

    The emulator's error is independent between entries, unless the target is `dense` or has a
    `basis`. The *globals* are the unknowns that belong to no case, apart from m and C: in order,
    the log-noise, the log-relative noise, the shared inputs, the weights and the effects. Moves
    that hold them fixed work with the target `given` them. A sampled `length` of the noise changes
    the sites themselves, so each chain then has its own target.
    """

    def __init__(self, study: Study, seen: np.ndarray | None = None) -> None:
        """Only the `seen` measurements count, if that is given."""
        self.problem = problem = study.problem
        self.joint, self.truncated = study.couples_sites, problem.truncated
        self.can_be_dense = not study.by_segment and set(problem.extensions) <= {"covariates"}
        self.dense = self.joint and self.can_be_dense
        self.basis: ErrorBasis | CurveBasis | None = None
        self.q, self.n_cases = problem.varying.size, len(problem.case_labels)
        self.origin, self.unit = problem.input_box[0], np.ptp(problem.input_box, axis=0)
        self.make_sites = study.sites if seen is None else study.sites_of(seen)
        self.rows = self.make_sites.rows
        self.case = problem.case_index[self.rows]
        self.first_row = np.searchsorted(self.case, np.arange(self.n_cases + 1))

        free = problem.free
        points = study.points(np.zeros((self.rows.size, free.size)), self.make_sites.conditions)
        # Every column but the varying inputs is a constant of its site, the shared ones first.
        order = np.append(free, np.delete(np.arange(points.shape[1]), free))
        self.conditions, rest = points[:, order[self.q :]].copy(), np.ones(order.size - self.q)
        self._change = order, np.append(self.origin, 0 * rest), np.append(self.unit, rest)
        self.response: Any = None
        self.set_data(problem.observed, problem.noise_sd, problem.noise_length)

        self.weak = problem.prior if isinstance(problem.prior, WeakPrior) and self.q else None
        if isinstance(prior := problem.prior, WeakPrior):
            self.prior = weak_prior(self.q, diagonal=not prior.correlated)
        else:
            self.set_prior(prior.mu, prior.a, prior.scale, prior.nu)
        noise, law, covariates = problem.noise_prior, problem.noise_law, problem.covariates
        self.noise_log_sd = None if noise is None else np.array(noise.log_sd)
        self.length_prior, self.law = problem.noise_length_prior, law
        self.relative = np.zeros(self.n_outputs) if law is None else law.relative
        relative = law and law.relative_prior
        self.relative_log_sd = np.array(relative.log_sd if relative else [])
        self.n_shared = problem.shared.columns.size
        # Each effect's shift of its input, (effects, G), and which input that is.
        self.design, self.shifted = np.empty((0, self.n_cases)), np.empty(0, np.int64)
        if covariates is not None:
            self.shifted = covariates.selector.argmax(axis=1)
            self.design = (covariates.design * covariates.scale / self.unit[self.shifted]).T.copy()
        self.shift: np.ndarray | None = None  # of the cases' means, once the effects are given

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

    def set_prior(self, mu: np.ndarray, a: float, scale: np.ndarray, nu: float) -> None:
        mu, scale = self.to_unit(mu, scale)
        self.prior, self.weak = NIW(mu, float(a), scale, float(nu)), None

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

    def given(self, state: State) -> "Target":
        """The target with the state's globals held fixed. The noise's sd is passed apart."""
        if not (self.rank or self.n_shared or state.log_relative.size or state.effects.size):
            return self
        other, first = copy.copy(self), self.n_functions
        if self.basis is not None:
            other.basis = None
            other.response = self.basis.response_given(self.response, state.weights[:, first:])
        if first:
            added = self.sites.discrepancy @ state.weights[:, :first, None]
            other.observed = self.observed - added.reshape(self.observed.shape)
        if self.n_shared:
            other.conditions = self.conditions_given(state)
        if state.log_relative.size:
            other.relative = self.relative * np.exp(state.log_relative)
        other.shift = self.shift_of(state)
        return other

    def conditions_given(self, state: State) -> np.ndarray:
        if not self.n_shared:
            return self.conditions
        conditions = self.conditions.copy()
        conditions[:, : self.n_shared] = self.problem.shared.from_normal(state.shared)[0]
        return conditions

    def shift_of(self, state: State) -> np.ndarray | None:
        if not state.effects.size:
            return None
        return (self.design.T * state.effects) @ np.eye(self.q)[self.shifted]

    def centred(self, state: State) -> np.ndarray:
        """The inputs less their covariates' effects, which is what has the law N(m, C)."""
        return state.x if (shift := self.shift_of(state)) is None else state.x - shift

    @property
    def predictor(self) -> Predictor:
        assert isinstance(self.response, Emulated)
        return self.response.predictor

    @property
    def n_functions(self) -> int:
        """Of the discrepancy."""
        return self.sites.discrepancy.shape[-1]

    @property
    def rank(self) -> int:
        """The weights of each output."""
        return self.n_functions + (0 if self.basis is None else self.basis.rank)

    @property
    def n_free_noise(self) -> int:
        return 0 if self.noise_log_sd is None else self.noise_log_sd.size

    @property
    def needs_trajectories(self) -> bool:
        """Whether it has globals that only a move which carries them will update."""
        return bool(self.n_shared or (self.rank and self.law is not None))

    @property
    def global_precision(self) -> np.ndarray:
        rest = np.ones(self.n_shared + self.rank * self.n_outputs + self.shifted.size)
        noise = np.empty(0) if self.noise_log_sd is None else self.noise_log_sd
        return np.concatenate([noise**-2.0, self.relative_log_sd**-2.0, rest])

    def globals_of(self, state: State) -> np.ndarray:
        noise = state.log_noise[: self.n_free_noise], state.log_relative
        return np.concatenate([*noise, state.shared, state.weights.ravel(), state.effects])

    def state_of(self, x: np.ndarray, m: Any, C: Any, values: np.ndarray) -> State:
        """With the globals `values`."""
        ends = [0, self.n_free_noise]
        for size in (self.relative_log_sd.size, self.n_shared, self.rank * self.n_outputs):
            ends.append(ends[-1] + size)
        noise, relative, shared, weights = (values[a:b] for a, b in pairwise(ends))
        noise = noise if noise.size else np.zeros(self.n_outputs)
        weights = weights.reshape(self.n_outputs, self.rank)
        return State(x, m, C, noise, weights, relative, shared, values[ends[-1] :])

    def to_unit(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (m - self.origin) / self.unit, np.ascontiguousarray(C / self._area)

    def from_unit(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.origin + self.unit * m, C * self._area

    @property
    def _area(self) -> np.ndarray:
        return self.unit[:, None] * self.unit

    def by_entry(self, outputs: np.ndarray) -> np.ndarray:
        """From (J,) to (p,)."""
        return outputs.repeat(self.observed.shape[1] // self.n_outputs)

    def by_output(self, entries: np.ndarray) -> np.ndarray:
        """From (n, p, ...) to (J, n, P, ...)."""
        shape = len(entries), self.n_outputs, entries.shape[1] // self.n_outputs
        return entries.reshape(*shape, *entries.shape[2:]).swapaxes(0, 1)

    def by_case(self, rows: np.ndarray) -> np.ndarray:
        """Sum the first axis over each case's sites."""
        return np.add.reduceat(rows, self.first_row[:-1])

    def noise_variance(self, log_noise: np.ndarray) -> np.ndarray:
        """Without the relative part."""
        if self.noise_log_sd is None:
            return self.sites.noise
        return self.sites.noise * self.by_entry(np.exp(2 * log_noise))

    def total_variance(self, mean: np.ndarray, variance: Any, noise: np.ndarray) -> np.ndarray:
        """Of entries (..., n, p) under the `law`."""
        return variance + noise + self.sites.floor + (self.by_entry(self.relative) * mean) ** 2

    def rough_noise(self, noise: np.ndarray) -> np.ndarray:
        """The variance of a normal noise that is about as telling as the `law`."""
        if self.sites.side is None:
            return noise
        size = np.abs(np.nan_to_num(self.observed))
        vague = (self.sites.side != 0) * (size + 0.1 * size.max()) ** 2
        return self.total_variance(size + 0.01 * size.max(axis=0), vague, noise)

    def precision(self, variance: np.ndarray, log_noise: np.ndarray) -> np.ndarray:
        """Of each entry under normal noise, with this error of the response; 0 if not measured."""
        return ~np.isnan(self.observed) / (variance + self.noise_variance(log_noise))

    def linearise(self, state: State) -> Local:
        given, q = self.given(state), self.q
        points = given.points_at(state.x)
        mean, variance, slope, widening = given.response.linearise(points)
        if self.law is None or self.sites.side is None:
            precision = self.precision(variance, state.log_noise)
        else:
            total = given.total_variance(mean, variance, self.noise_variance(state.log_noise))
            z = (given.observed - mean) / np.sqrt(total)
            precision = ~np.isnan(z) * laws.weight(z, self.sites.side, self.law.df) / total
        shared = (
            slope[..., q : q + self.n_shared] * self.problem.shared.from_normal(state.shared)[1]
        )
        mean = mean + np.nan_to_num(self.observed - given.observed)
        columns = self.columns_at(points)
        return Local(mean, variance, slope[..., :q], widening[..., :q], columns, shared, precision)

    def independent(self, state: State) -> tuple["Target", State]:
        """The target and the state without the basis of the emulator's error."""
        weights = state.weights[:, : self.n_functions] if self.n_functions else np.empty(0)
        return self.marginal(), replace(state, weights=weights)

    def columns_at(self, points: np.ndarray) -> np.ndarray:
        columns = self.sites.discrepancy.transpose(1, 3, 0, 2)
        if self.basis is None:
            return columns
        return np.concatenate([columns, self.basis.columns(self.response, points)], axis=1)

    def rows_given(self, log_noise: np.ndarray) -> Rows:
        noise = self.noise_variance(log_noise)
        return Rows(self.case, self.first_row, self.conditions, self.observed, noise)

    def points(self, candidates: np.ndarray) -> np.ndarray:
        """The (n K, columns) points at which the sites see their cases' candidates."""
        return points_of(candidates, self.case, self.conditions)

    def points_at(self, x: np.ndarray) -> np.ndarray:
        """The (n, columns) points of the sites."""
        return points_of(as_candidates(x), self.case, self.conditions)

    def points_in(self, state: State) -> np.ndarray:
        """The same, for a target that has not been `given` the state."""
        return points_of(as_candidates(state.x), self.case, self.conditions_given(state))

    def less_shift(self, candidates: np.ndarray) -> np.ndarray:
        return candidates if self.shift is None else candidates - as_candidates(self.shift)

    def population(self, candidates: np.ndarray, m: np.ndarray, C: np.ndarray) -> np.ndarray:
        return population(self.less_shift(candidates), m, C)

    def site_log_likelihood(self, candidates: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each candidate's log-likelihood, (G, K), with marginal emulator error."""
        mean, variance = self.response.moments(self.points(candidates))
        if self.law is None or self.sites.side is None:
            return site_log_likelihood(candidates, self.case, self.observed, noise, mean, variance)
        mean, variance = (
            v.reshape(len(noise), -1, v.shape[1]).swapaxes(0, 1) for v in (mean, variance)
        )
        total = self.total_variance(mean, variance, noise)
        terms = laws.log_density(self.observed - mean, total, self.sites.side, self.law.df)
        return support(candidates) + self.by_case(terms.sum(axis=2).T)
