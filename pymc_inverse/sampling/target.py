"""The posterior that a chain samples, in coordinates where the box of X is the unit cube."""

from dataclasses import dataclass

import numpy as np

from .._numerics import LOG_2PI, cholesky, compiled, invert_lower
from ..problem import InverseProblem
from ..response import Response
from .conjugate import NIW


@dataclass(frozen=True)
class State:
    x: np.ndarray  # (G, q), one row per case
    m: np.ndarray
    C: np.ndarray
    log_noise: np.ndarray  # (p,): the logarithm of the factor on the target's noise_sd


class Target:
    """The data with their rows sorted by case, the response, and the prior.

    Candidates for the inputs of all G cases are held as arrays of shape (q, G, K).
    """

    def __init__(self, problem: InverseProblem, response: Response, joint: bool) -> None:
        self.joint, self.truncated = joint, problem.truncated
        self.q, self.n_cases = len(problem.input_names), len(problem.case_labels)
        low, high = problem.working_box
        self.origin, self.unit = low[: self.q], (high - low)[: self.q]
        q2 = len(low) - self.q
        self.response = response.rescaled(
            np.append(self.origin, np.zeros(q2)), np.append(self.unit, np.ones(q2))
        )
        self.rows = np.argsort(problem.case_index, kind="stable")
        self.case = problem.case_index[self.rows]
        self.first_row = np.searchsorted(self.case, np.arange(self.n_cases + 1))
        self.observed = problem.observed[self.rows]
        self.conditions = response.problem.working_conditions[self.rows]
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

    def points(self, candidates: np.ndarray) -> np.ndarray:
        """The (n K, q + q2) points at which the rows see their cases' candidates."""
        return _points(candidates, self.case, self.conditions)

    def site_log_likelihood(self, candidates: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Each candidate's log-likelihood, (G, K), with marginal emulator error."""
        mean, variance = self.response.moments(self.points(candidates))
        return site_log_likelihood(candidates, self.case, self.observed, noise, mean, variance)


def as_candidates(x: np.ndarray) -> np.ndarray:
    return x.T[:, :, None].copy()


@compiled
def _points(candidates: np.ndarray, case: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    q, _, size = candidates.shape
    points = np.empty((case.size * size, q + conditions.shape[1]))
    for i in range(case.size):
        for c in range(size):
            for k in range(q):
                points[i * size + c, k] = min(max(candidates[k, case[i], c], 0.0), 1.0)
            for k in range(conditions.shape[1]):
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
    for i in range(case.size):
        for j in range(observed.shape[1]):
            if np.isnan(observed[i, j]):
                continue
            for c in range(size):
                total = variance[i * size + c, j] + noise[i, j]
                gap = observed[i, j] - mean[i * size + c, j]
                out[case[i], c] -= 0.5 * (gap * gap / total + np.log(total) + LOG_2PI)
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
def add_population(
    candidates: np.ndarray, m: np.ndarray, root: np.ndarray, base: np.ndarray, out: np.ndarray
) -> None:
    """out = base - |root (x - m)|² / 2 for each candidate x; `root` is lower triangular."""
    q = m.size
    x = candidates.reshape(q, base.size)
    total, start = out.reshape(base.size), base.reshape(base.size)
    z = np.empty(base.size)
    for b in range(z.size):
        total[b] = start[b]
    for k in range(q):
        z[:] = 0.0
        for h in range(k + 1):
            weight, centre = root[k, h], m[h]
            for b in range(z.size):
                z[b] += weight * (x[h, b] - centre)
        for b in range(z.size):
            total[b] -= 0.5 * z[b] * z[b]


@compiled
def population(candidates: np.ndarray, m: np.ndarray, C: np.ndarray) -> np.ndarray:
    """log N(x | m, C) for each candidate, up to a term that does not depend on x."""
    out = np.zeros(candidates.shape[1:])
    add_population(candidates, m, invert_lower(cholesky(C)), out, out)
    return out
