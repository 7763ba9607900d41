"""The paper's expected conditional divergence."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtri

from ..._checks import choice, count
from ..._compiled import compiled
from ..._compiled.lanes import LANES, load, store
from ..._compiled.numerics import exp_negative, padded
from ...emulator.predictor.moments import moments
from ...problem.prior import NIWPrior
from ...trace.draws import evenly, own_parameters
from .context import Context, Criterion, Nodes, Scorer
from .divergence import neighbour_divergence, niw_divergence
from .expected_shift import shift_scorer

N_NODES = 3000
MIN_PARTICLES = 32
N_REPLICATES = 32
N_NEIGHBOUR_DRAWS = 300


@dataclass(frozen=True)
class ECD(Criterion):
    """Maximise the expected divergence of (m, C) given X, from before a run to after it.

    X is drawn from the trace's own draws, reweighted for each imagined output of the run, with
    common random numbers before and after. Where the model is not the paper's conjugate one, the
    divergence is that of normal laws, from the first-order shift of all the estimates.

    Parameters
    ----------
    kl : {"closed_form", "nearest_neighbour"}
        The exact divergence of the two normal-inverse-Wishart laws, or the paper's much slower
        estimate from samples of (m, diag C).
    n_fantasies : int
        The number of imagined outputs.
    """

    kl: str = "closed_form"
    n_fantasies: int = 6

    def __post_init__(self) -> None:
        choice(self.kl, "kl", ("closed_form", "nearest_neighbour"))
        count(self.n_fantasies, "n_fantasies", 2)

    def scorer(self, context: Context) -> Scorer:
        problem, rng, prior = context.problem, context.rng, context.problem.prior
        if (
            problem.extensions
            or not isinstance(prior, NIWPrior)
            or own_parameters(context.draws.idata)
        ):
            # Between normal laws, the divergence is half the squared shift.
            squared = shift_scorer(context, caution=0.0)
            return lambda candidates: squared(candidates) / 2
        (observed, noise), case, load = context.data, context.case, context.load
        (n, p), unit = observed.shape, np.ptp(problem.input_box, axis=0)
        n_sites = context.draws.sites.rows.size
        X = _sorted(context.draws.some_inputs(max(N_NODES // n_sites, MIN_PARTICLES), rng), unit)
        by_particle = context.points(X)
        points = by_particle.swapaxes(0, 1).reshape(n * len(X), -1).copy()
        nodes, noise = Nodes(context, points), noise.T.copy()
        mean, variance = (v.T for v in context.moments(by_particle))
        gap, variance = (observed.T[..., None] - mean).copy(), variance + noise[..., None]

        # Undo the likelihood that the particles were drawn with, and condition on one (m, C).
        log_weight = _conditioning(context, X, unit)
        np.add.at(log_weight, case, np.nansum(gap**2 / variance + np.log(variance), 0) / 2)
        sd = np.sqrt(load).transpose(1, 2, 0)[..., None]  # (J, P, n, 1)
        spread = moments(context.predictor, points)[1].T.reshape(-1, 1, n, len(X))
        variance = ((sd**2 * spread).reshape(gap.shape) + noise[..., None]).copy()

        # An imagined run gives each coefficient a level, and so each entry.
        root, levels = (
            context.source.root,
            ndtri((np.arange(self.n_fantasies) + 0.5) / self.n_fantasies),
        )
        shape = root.shape[1], root.shape[3], 1
        levels = rng.permuted(np.tile(levels / levels.std(), shape), axis=-1)
        fantasies = (root @ levels / np.sqrt(load + 1e-300)[..., None]).reshape(n, p, -1).T.copy()
        uniform = np.sort(
            (np.arange(N_REPLICATES) + rng.random((X.shape[1], N_REPLICATES))) / N_REPLICATES
        )
        x = ((X - prior.mu) / unit).transpose(1, 0, 2).copy()
        a, nu = prior.a + len(x), prior.nu + len(x)

        def laws(shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            total, square = _statistics(
                x,
                log_weight,
                case,
                gap,
                variance,
                noise,
                shifts,
                fantasies,
                uniform,
            )
            mu = total / a
            return mu, prior.scale / np.outer(unit, unit) + square - a * mu[..., None] * mu[
                ..., None, :
            ]

        before = [part[0, 0] for part in laws(np.zeros((1, *gap.shape)))]
        divergence = self._divergence(before, a, nu, rng)

        def score(candidates: np.ndarray) -> np.ndarray:
            gains = []
            for block in np.array_split(candidates, -(-len(candidates) * gap.size // 2**22)):
                shifts = np.array(list(nodes.shifts(block))).transpose(2, 0, 1)
                shifts = sd * shifts.reshape(len(block), -1, 1, n, len(X))
                gains.append(divergence(*laws(shifts.reshape(-1, *gap.shape).copy())).mean(axis=1))
            return np.concatenate(gains).clip(0)

        return score

    def _divergence(
        self, before: list[np.ndarray], a: float, nu: float, rng: np.random.Generator
    ) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        if self.kl == "closed_form":
            return lambda mu, scale: niw_divergence(mu, scale, before[0], before[1], a, nu)
        q = before[0].size
        white = (
            stats.invwishart(nu, np.eye(q)).rvs((2, N_NEIGHBOUR_DRAWS), rng).reshape(2, -1, q, q)
        )
        offsets = (np.linalg.cholesky(white / a) @ rng.standard_normal((*white.shape[:3], 1)))[
            ..., 0
        ]

        def sample(mu: np.ndarray, scale: np.ndarray, k: int) -> np.ndarray:
            factor = np.linalg.cholesky(scale)
            variances = ((factor @ white[k]) * factor).sum(axis=-1)
            return np.hstack([mu + offsets[k] @ factor.T, variances])

        reference = sample(before[0], before[1], 0)
        # The estimator's error at no change is the same for every candidate, so it is taken out.
        bias = neighbour_divergence(sample(before[0], before[1], 1), reference)

        def estimate(mu: np.ndarray, scale: np.ndarray) -> float:
            return abs(neighbour_divergence(sample(mu, scale, 1), reference) - bias)

        return np.vectorize(estimate, signature="(q),(q,q)->()")


def _sorted(X: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Order each case's draws along their main axis, so that close weights pick close draws."""
    cloud = ((X - X.mean(axis=0)) / unit).transpose(1, 0, 2)
    along = cloud @ np.linalg.eigh(cloud.mT @ cloud)[1][..., -1:]
    return np.take_along_axis(X, along.argsort(axis=1).transpose(1, 0, 2), axis=0)


def _conditioning(context: Context, X: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Log-weights (cases, K) that turn posterior draws into draws given the mean (m, C)."""
    m, C = context.draws.m / unit, context.draws.C / np.outer(unit, unit)

    def log_density(m: np.ndarray, C: np.ndarray) -> np.ndarray:
        return stats.multivariate_normal(m, C).logpdf(X / unit).reshape(X.shape[:2])

    drawn = logsumexp([log_density(m[s], C[s]) for s in evenly(len(m), 32)], axis=0)
    return (log_density(m.mean(axis=0), C.mean(axis=0)) - drawn).T.copy()


@compiled
def _statistics(
    x: np.ndarray,
    log_weight: np.ndarray,
    case: np.ndarray,
    gap: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    shifts: np.ndarray,
    fantasies: np.ndarray,
    uniform: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Σ x and Σ x x' per candidate and fantasy, averaged over the replicates in `uniform`."""
    (n_cases, size, q), n_fantasies = x.shape, fantasies.shape[0]
    total = np.zeros((shifts.shape[0], n_fantasies, q))
    square = np.zeros((shifts.shape[0], n_fantasies, q, q))
    weight = np.zeros((n_fantasies, n_cases, padded(size)))
    left, offset = np.empty(size), np.empty(size)
    for b in range(shifts.shape[0]):
        for f in range(n_fantasies):
            weight[f, :, :size] = log_weight
        for j in range(gap.shape[0]):
            for i in range(case.size):
                if np.isnan(gap[j, i, 0]):
                    continue
                shift = shifts[b, j, i]
                for c in range(size):
                    left[c] = 1 / max(variance[j, i, c] - shift[c] ** 2, noise[j, i])
                    offset[c] = np.log(left[c])
                for f in range(n_fantasies):
                    row, level = weight[f, case[i]], fantasies[f, j, i]
                    for c in range(size):
                        row[c] += 0.5 * (
                            offset[c] - left[c] * (gap[j, i, c] - level * shift[c]) ** 2
                        )
        for f in range(n_fantasies):
            for g in range(n_cases):
                row, top, mass = weight[f, g], -np.inf, 0.0
                for c in range(size):
                    top = row[c] if row[c] > top else top
                for at in range(0, size, LANES):
                    store(row, (at,), exp_negative(load(row, (at,)) - top))
                for c in range(size):
                    mass += row[c]
                c, reached = 0, row[0]
                for level in uniform[g]:
                    while reached < level * mass and c < size - 1:
                        c += 1
                        reached += row[c]
                    for k in range(q):
                        total[b, f, k] += x[g, c, k]
                        for h in range(q):
                            square[b, f, k, h] += x[g, c, k] * x[g, c, h]
    return total / uniform.shape[1], square / uniform.shape[1]
