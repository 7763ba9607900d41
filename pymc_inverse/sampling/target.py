"""The posterior that a chain samples, in coordinates where the box of X is the unit cube."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, store
from .._compiled.numerics import LOG_2PI, cholesky, invert_lower, log_positive, padded
from ..emulator.study import Study
from .conjugate import NIW


@dataclass(frozen=True)
class State:
    x: np.ndarray  # (G, q), one row per case
    m: np.ndarray
    C: np.ndarray
    log_noise: np.ndarray  # (p,): the logarithm of the factor on the target's noise_sd


class Rows(NamedTuple):
    """The measurements as compiled moves take them."""

    case: np.ndarray  # (n,)
    first_row: np.ndarray  # (G + 1,)
    conditions: np.ndarray  # (n, q2)
    observed: np.ndarray  # (n, p)
    noise: np.ndarray  # (n, p) variances


class Target:
    """The data with their rows sorted by case, the response, and the prior.

    Candidates for the inputs of all G cases are held as arrays of shape (q, G, K).
    """

    def __init__(self, study: Study) -> None:
        problem = study.problem
        self.joint, self.truncated = study.joint, problem.truncated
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

    def rows_given(self, log_noise: np.ndarray) -> Rows:
        noise = self.noise_variance(log_noise)
        return Rows(self.case, self.first_row, self.conditions, self.observed, noise)

    def points(self, candidates: np.ndarray) -> np.ndarray:
        """The (n K, q + q2) points at which the rows see their cases' candidates."""
        return points_of(candidates, self.case, self.conditions)

    def points_at(self, x: np.ndarray) -> np.ndarray:
        """The (n, q + q2) points of the rows."""
        return _points_at(x, self.case, self.conditions)

    def site_log_likelihood(self, candidates: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each candidate's log-likelihood, (G, K), with marginal emulator error."""
        mean, variance = self.response.moments(self.points(candidates))
        return site_log_likelihood(candidates, self.case, self.observed, noise, mean, variance)


@compiled
def _points_at(x: np.ndarray, case: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    return points_of(as_candidates(x), case, conditions)


@compiled
def as_candidates(x: np.ndarray) -> np.ndarray:
    return x.T.copy().reshape(x.shape[1], x.shape[0], 1)


@compiled
def put_first(x: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    for g in range(x.shape[0]):
        for k in range(x.shape[1]):
            candidates[k, g, 0] = x[g, k]
    return candidates


@compiled
def take(candidates: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    x = np.empty((chosen.size, candidates.shape[0]))
    for g in range(x.shape[0]):
        for k in range(x.shape[1]):
            x[g, k] = candidates[k, g, chosen[g]]
    return x


@compiled
def points_of(candidates: np.ndarray, case: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    q, _, size = candidates.shape
    points = np.empty((case.size * size, q + conditions.shape[1]))
    for i in range(case.size):
        for k in range(q):
            for c in range(size):
                points[i * size + c, k] = min(max(candidates[k, case[i], c], 0.0), 1.0)
        for k in range(conditions.shape[1]):
            for c in range(size):
                points[i * size + c, q + k] = conditions[i, k]
    return points


@compiled
def site_log_likelihood(
    candidates: np.ndarray,
    case: np.ndarray,
    observed: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    out = support(candidates)
    size = candidates.shape[2]
    log_total = np.ones(padded(case.size * size))
    for j in range(observed.shape[1]):
        for i in range(case.size):
            for c in range(size):
                log_total[i * size + c] = variance[i * size + c, j] + noise[i, j]
        inverse = 1 / log_total
        for at in range(0, case.size * size, LANES):
            store(log_total, (at,), log_positive(load(log_total, (at,))))
        for i in range(case.size):
            g, value = case[i], observed[i, j]
            for c in range(0 if np.isnan(value) else size):
                b = i * size + c
                out[g, c] -= 0.5 * ((value - mean[b, j]) ** 2 * inverse[b] + log_total[b] + LOG_2PI)
    return out


@compiled
def support(candidates: np.ndarray) -> np.ndarray:
    """0 for a candidate inside the box and -inf outside, (G, K)."""
    q, n_cases, size = candidates.shape
    out = np.zeros((n_cases, size))
    for k in range(q):
        for g in range(n_cases):
            for c in range(size):
                if not 0.0 <= candidates[k, g, c] <= 1.0:
                    out[g, c] = -np.inf
    return out


@compiled
def population(candidates: np.ndarray, m: np.ndarray, C: np.ndarray) -> np.ndarray:
    """log N(x | m, C) for each candidate, up to a term that does not depend on x."""
    q, n_cases, size = candidates.shape
    root, x = invert_lower(cholesky(C)), candidates.reshape(q, n_cases * size)
    out, z = np.zeros(n_cases * size), np.empty(n_cases * size)
    for k in range(q):
        z[:] = 0.0
        for h in range(k + 1):
            weight, centre = root[k, h], m[h]
            for b in range(z.size):
                z[b] += weight * (x[h, b] - centre)
        for b in range(z.size):
            out[b] -= 0.5 * z[b] * z[b]
    return out.reshape(n_cases, size)
