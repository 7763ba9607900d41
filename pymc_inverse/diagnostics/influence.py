"""How an error of the emulator at each posterior point would move the estimates of m and sd.

To first order, adding δ to H changes the posterior mean of a quantity t by the posterior covariance
of t with the change in the log-likelihood. With H linearised at a draw of X_i and X_i integrated
out, that change is δ times V⁻¹ (residual at the conditional mean of X_i given m and C).
"""

from dataclasses import dataclass

import numpy as np

from .._compiled import compiled
from ..trace.draws import Draws, evenly

N_NODES = 600
N_DRAWS = 256


@dataclass(frozen=True)
class Influence:
    points: np.ndarray  # (B, q + q2)
    effect: np.ndarray  # (p, 2 q, B): on m, then log sd, in their posterior sds, per unit of error

    @classmethod
    def of(cls, draws: Draws, rng: np.random.Generator) -> "Influence":
        problem = draws.problem
        X = draws.some_inputs(N_NODES, rng)
        (size, n_cases, q), (n, p) = X.shape, problem.observed.shape
        points = draws.study.row_points(X).reshape(size * n, -1)
        mean, variance, d_mean, _ = draws.study.response.linearise(points)
        # Inputs are measured in widths of the box, so that the systems are well scaled.
        unit = np.ptp(problem.input_box, axis=0)
        slope = d_mean[..., problem.varying].reshape(size, n, p, q) * unit
        weight = 1 / (variance.reshape(size, n, p) + draws.noise_variance)
        gap = np.nan_to_num(problem.observed - mean.reshape(size, n, p))
        info, pull = np.zeros((size, n_cases, q, q)), np.zeros((size, n_cases, q))
        weighted = weight[..., None] * slope
        np.add.at(info.swapaxes(0, 1), problem.case_index, (weighted.mT @ slope).swapaxes(0, 1))
        np.add.at(
            pull.swapaxes(0, 1), problem.case_index, np.einsum("snpq,snp->nsq", weighted, gap)
        )

        some = evenly(len(draws.m), N_DRAWS)
        m, C = draws.m[some] / unit, draws.C[some] / np.outer(unit, unit)
        t = np.hstack([m, np.log(np.einsum("skk->sk", C))])
        t = (t - t.mean(axis=0)) / (t.std(axis=0) * len(t))
        response = _covariances(
            X.reshape(-1, q) / unit,
            info.reshape(-1, q, q),
            pull.reshape(-1, q),
            m,
            np.linalg.inv(C),
            t,
        ).reshape(size, n_cases, q, 2 * q)
        effect = -(weighted @ response[:, problem.case_index]).reshape(size * n, p, 2 * q) / size
        return cls(points, effect.transpose(1, 2, 0).copy())


@compiled
def _covariances(
    x: np.ndarray,
    info: np.ndarray,
    pull: np.ndarray,
    m: np.ndarray,
    precision: np.ndarray,
    t: np.ndarray,
) -> np.ndarray:
    """Σ_s (conditional mean of each x given draw s, less x) t_s', of shape (len(x), q, 2 q)."""
    size, q = m.shape
    out = np.empty((x.shape[0], q, t.shape[1]))
    system, step = np.empty((q, q, size)), np.empty((q, size))
    by_entry, centre = precision.transpose(1, 2, 0).copy(), m.T.copy()
    for b in range(x.shape[0]):
        for k in range(q):
            step[k] = pull[b, k]
            for h in range(q):
                for s in range(size):
                    system[k, h, s] = by_entry[k, h, s] + info[b, k, h]
                    step[k, s] += by_entry[k, h, s] * (centre[h, s] - x[b, h])
        # Gaussian elimination on all draws at once; a positive definite system needs no pivoting.
        for k in range(q):
            for h in range(k + 1, q):
                for s in range(size):
                    system[h, k, s] /= system[k, k, s]
                    step[h, s] -= system[h, k, s] * step[k, s]
                for column in range(k + 1, q):
                    for s in range(size):
                        system[h, column, s] -= system[h, k, s] * system[k, column, s]
        for k in range(q - 1, -1, -1):
            for h in range(k + 1, q):
                for s in range(size):
                    step[k, s] -= system[k, h, s] * step[h, s]
            for s in range(size):
                step[k, s] /= system[k, k, s]
        np.dot(step, t, out[b])
    return out
