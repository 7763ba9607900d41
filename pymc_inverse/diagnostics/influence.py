"""How an error of the emulator at each posterior point would move the estimates of m and sd.

To first order, adding δ to H changes the posterior mean of a quantity t by the posterior covariance
of t with the change in the log-likelihood. With H linearised at a draw of X_i and X_i integrated
out, that change is δ times V⁻¹ (residual at the conditional mean of X_i given m and C).
"""

from dataclasses import dataclass

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, store, total
from .._compiled.numerics import padded
from ..trace.draws import Draws, evenly

N_NODES = 600
N_DRAWS = 256


@dataclass(frozen=True)
class Influence:
    points: np.ndarray  # (B, columns): draws of each site's in turn
    effect: np.ndarray  # (p, 2 q, B): on m, then log sd, in their posterior sds, per unit of error

    @classmethod
    def of(cls, draws: Draws, rng: np.random.Generator) -> "Influence":
        problem, sites = draws.problem, draws.sites
        case, (n, p) = problem.case_index[sites.rows], sites.observed.shape
        size, n_cases, q = (X := draws.some_inputs(max(N_NODES // n, 2), rng)).shape
        points = draws.site_points(X).reshape(size * n, -1)
        mean, variance, d_mean, _ = sites.response.linearise(points)
        # Inputs are measured in widths of the box, so that the systems are well scaled.
        unit = np.ptp(problem.input_box, axis=0)
        slope = d_mean[..., problem.varying].reshape(size, n, p, q) * unit
        weight = ~np.isnan(sites.observed) / (variance.reshape(size, n, p) + sites.noise)
        gap = np.nan_to_num(sites.observed - mean.reshape(size, n, p))
        info, pull = np.zeros((size, n_cases, q, q)), np.zeros((size, n_cases, q))
        weighted = weight[..., None] * slope
        np.add.at(info.swapaxes(0, 1), case, (weighted.mT @ slope).swapaxes(0, 1))
        np.add.at(pull.swapaxes(0, 1), case, np.einsum("snpq,snp->nsq", weighted, gap))

        some = evenly(len(draws.m), N_DRAWS)
        m, C = draws.m[some] / unit, draws.C[some] / np.outer(unit, unit)
        t = np.hstack([m, np.log(np.einsum("skk->sk", C))])
        t = (t - t.mean(axis=0)) / (t.std(axis=0) * len(t))
        precision = np.linalg.inv(C)
        t = np.pad(t, ((0, padded(len(t)) - len(t)), (0, 0)))  # the padding weighs nothing
        response = _covariances(
            X.reshape(-1, q) / unit,
            info.reshape(-1, q, q),
            pull.reshape(-1, q),
            *map(_by_lane, (np.einsum("skh,sh->sk", precision, m), precision, t)),
        ).reshape(size, n_cases, q, 2 * q)
        effect = -(weighted @ response[:, case]).reshape(size * n, p, 2 * q) / size
        return cls(points, effect.transpose(1, 2, 0).copy())


def _by_lane(draws: np.ndarray) -> np.ndarray:
    """Move the draws to the last axis, repeated to a padded length."""
    return np.moveaxis(draws[np.arange(padded(len(draws))) % len(draws)], 0, -1).copy()


@compiled
def _covariances(
    x: np.ndarray,
    info: np.ndarray,
    pull: np.ndarray,
    prior_pull: np.ndarray,
    precision: np.ndarray,
    t: np.ndarray,
) -> np.ndarray:
    """Σ_s (conditional mean of each x given draw s, less x) t_s', of shape (len(x), q, 2 q).

    Draw s has the `precision` C⁻¹ and the `prior_pull` C⁻¹m.
    """
    q, size = prior_pull.shape
    out, system = np.zeros((x.shape[0], q, t.shape[0])), np.empty((q, q + 1, LANES))
    for b in range(x.shape[0]):
        for at in range(0, size, LANES):
            for k in range(q):
                right = pull[b, k] + load(prior_pull, (k, at))
                for h in range(q):
                    right -= x[b, h] * load(precision, (k, h, at))
                    store(system, (k, h, 0), info[b, k, h] + load(precision, (k, h, at)))
                store(system, (k, q, 0), right)
            # Gauss-Jordan elimination; a positive definite system needs no pivoting.
            for k in range(q):
                pivot = 1.0 / load(system, (k, k, 0))
                for column in range(k + 1, q + 1):
                    entry = pivot * load(system, (k, column, 0))
                    for h in range(q):
                        left = load(system, (h, column, 0)) - entry * load(system, (h, k, 0))
                        store(system, (h, column, 0), left)
                    store(system, (k, column, 0), entry)
            for k in range(q):
                for a in range(t.shape[0]):
                    out[b, k, a] += total(load(system, (k, q, 0)) * load(t, (a, at)))
    return out
