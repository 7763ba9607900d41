"""Fit a proposal for each case's inputs, laid along the set that explains its observations.

It is a mixture of Student densities: a defensive copy of a broad reference population, a Laplace
approximation, and local Gauss-Newton pieces that follow curved or separate branches.
"""

import numpy as np

from ..._compiled import compiled
from ..._compiled.lanes import greater, lesser
from ..._compiled.numerics import cholesky, invert_lower, precision_of
from ...likelihood.response import Linearised
from ..target import Target
from ..target.candidates import as_candidates
from .mixture import Mixture, log_density

DEFENSIVE_SHARE = 0.08
# The share of the local pieces' weight that is spread evenly over them.
EVEN_SHARE = 0.2
N_PROBES = 4
N_PIECES = 46
# A piece's extent along the set, relative to the distance to its second-nearest neighbour.
WIDTH = 0.48
# Starts are scattered this many sds of the reference, by turns.
SCATTER = (1.2, 2.5)
# The longest Gauss-Newton step, and how far inside the faces it ends, in widths of the box.
LONGEST_STEP, INSIDE = 0.3, 1e-6
# Stands in for the score of an impossible point, so that differences of scores stay finite.
IMPOSSIBLE = -1e10


def fit_mixture(
    given: Target, m: np.ndarray, C: np.ndarray, n_pieces: int, rng: np.random.Generator
) -> Mixture:
    """Fit to each case's likelihood times the reference population N(m, C)."""
    q, n_cases = given.q, given.n_cases
    cases, means = np.arange(n_cases)[:, None], m + given.population.shift
    factor, precision = cholesky(C), precision_of(C)[0]
    whiten = invert_lower(factor)

    def scatter(size: int) -> np.ndarray:
        return np.tensordot(factor, rng.standard_normal((q, n_cases, size)), 1)

    def score_of(x: np.ndarray) -> np.ndarray:
        # Heavy tails keep branches in view that this reference, an early guess, makes remote.
        heavy = -(2 + q / 2) * np.log(2 - given.population.log_density(x, m, C))
        return np.maximum(given.case_log_likelihood(x), IMPOSSIBLE) + heavy

    spread = scatter(2 * n_pieces) * np.tile(SCATTER, n_pieces)
    spread[..., 0] = 0
    x = _descend(given, means.T[..., None] + spread, precision, 9)
    # Projections seldom land on a tight bend, so start again from around the points found.
    for _ in range(2 if n_pieces == N_PIECES else 0):
        chosen, gap = _spread_out(x, whiten, score_of(x), n_pieces)
        around = x[:, cases, chosen] + np.clip(gap, 0.1, 1) * scatter(n_pieces)
        x = np.concatenate([x, _descend(given, around, precision, 4)], axis=2)
    score = score_of(x)
    chosen, gap = _spread_out(x, whiten, score, n_pieces)

    # Piece 0 is defensive, 1 is the Laplace approximation, and the rest are local.
    chosen = np.column_stack([np.zeros((n_cases, 2), dtype=int), chosen])
    width = np.column_stack([np.ones((n_cases, 2)), np.clip(WIDTH * gap, 0.02, 1)])
    centre = x[:, cases, chosen].copy()
    root = _piece_roots(given, centre, precision, width, rng)
    centre[..., 0], root[:, 0] = np.clip(means, 0, 1).T, whiten
    weight = _piece_weights(centre, root, width, score[cases, chosen])
    return Mixture.of(centre.transpose(1, 2, 0), root, weight)


def laplace_mixture(given: Target, m: np.ndarray, C: np.ndarray, start: np.ndarray) -> Mixture:
    """A quick one for this (m, C): each case's mode, found from `start`, and the population."""
    x, info = case_modes(given, m, C, start)
    roots = _roots(np.stack([info, np.broadcast_to(precision_of(C)[0], info.shape)], axis=1))
    centres = np.stack([x, m + given.population.shift], axis=1)
    return Mixture.of(centres, roots, np.tile([0.75, 0.25], (len(x), 1)))


def case_modes(
    given: Target, m: np.ndarray, C: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each case's inputs after three Gauss-Newton steps from `start`, and their precision."""
    means, precision, x = m + given.population.shift, precision_of(C)[0], start
    for _ in range(3):
        at = given.response.linearise(given.data.points_at(x))
        info, pull, _ = (v[:, 0] for v in _information(given, at, as_candidates(x)))
        info = info * (1 + 1e-12 * np.eye(given.q)) + precision
        step = np.linalg.solve(info, (pull + (means - x) @ precision)[..., None])[..., 0]
        x = np.clip(x + step, INSIDE, 1 - INSIDE)
    return x, info


def _descend(given: Target, anchors: np.ndarray, precision: np.ndarray, n_steps: int) -> np.ndarray:
    """Carry points to nearby ones that explain their case's observations."""
    # Folding, unlike clipping, does not pile starts up on the faces of the box.
    anchors = np.ascontiguousarray(1e-4 + (1 - 2e-4) * np.abs((anchors + 1) % 2 - 1))
    x = anchors.copy()
    for step in range(n_steps):
        at = given.response.linearise(given.data.points(x))
        _project(x, anchors, precision, *_information(given, at, x), step >= n_steps // 2)
    return x


def _piece_roots(
    given: Target,
    centre: np.ndarray,
    precision: np.ndarray,
    width: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Gauss-Newton precisions, thickened by how far the response bends away within each piece."""
    points = given.data.points(centre)
    at = given.response.linearise(points)

    def roots(variance: np.ndarray) -> np.ndarray:
        info = _information(given, at._replace(variance=variance), centre)[0]
        info *= 1 + 1e-12 * np.eye(given.q)  # or rounding could make it singular
        # Shorten a piece only along the directions that the observations leave free.
        free = np.linalg.solve(info + precision, precision)
        extent = precision @ (free @ free @ free)
        return _roots(info + precision + (width[..., None, None] ** -2 - 1) * extent)

    factor, bend = np.linalg.inv(roots(at.variance)), np.zeros(at.variance.shape)
    for _ in range(N_PROBES):
        normal = rng.standard_normal(centre.shape)
        normal = 1.3 * np.sqrt(given.q) * normal / np.linalg.norm(normal, axis=0)
        probes = given.data.points(centre + np.einsum("gmkh,hgm->kgm", factor, normal, order="C"))
        linear = at.mean + (at.slope @ (probes - points)[..., None])[..., 0]
        bend += np.nan_to_num(given.response.moments(probes).mean - linear) ** 2 / N_PROBES
    return roots(at.variance + bend)


def _piece_weights(
    centre: np.ndarray, root: np.ndarray, width: np.ndarray, score: np.ndarray
) -> np.ndarray:
    """A local piece's is the density wanted at its centre over the density that it gets."""
    even = np.ones(width.shape)
    even[:, :2] = 0
    wanted = (score - log_density(Mixture.of(centre.transpose(1, 2, 0), root, even), centre))[:, 2:]
    local = np.exp(wanted - wanted.max(axis=1, keepdims=True))
    local = (1 - EVEN_SHARE) * local / local.sum(axis=1, keepdims=True)
    local += EVEN_SHARE / local.shape[1]
    # The wider the local pieces, the straighter the set, and the better one piece fits it all.
    laplace = 0.02 + 0.5 * np.median(width[:, 2:], axis=1, keepdims=True) ** 2
    return np.hstack([np.full(laplace.shape, DEFENSIVE_SHARE), laplace, local * (1 - laplace)])


def _information(
    given: Target, at: Linearised, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per candidate: J'V⁻¹J (G, K, q, q), J'V⁻¹r (G, K, q), and the excess of r'V⁻¹r (G, K)."""
    data = given.data
    noise = given.noise.rough_variance(data.observed)
    return _sums(data.case, data.observed, noise, at.mean, at.variance, at.slope, candidates)


@compiled
def _sums(
    case: np.ndarray,
    observed: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    slope: np.ndarray,
    candidates: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    q, n_cases, size = candidates.shape
    info, pull = np.zeros((n_cases, size, q, q)), np.zeros((n_cases, size, q))
    misfit = np.zeros((n_cases, size))
    for i in range(case.size):
        g = case[i]
        for j in range(observed.shape[1]):
            if np.isnan(observed[i, j]):
                continue
            for c in range(size):
                b = i * size + c
                if np.isnan(mean[b, j]):
                    misfit[g, c] = np.inf
                    continue
                weight, gap = 1 / (variance[b, j] + noise[i, j]), observed[i, j] - mean[b, j]
                misfit[g, c] += weight * gap * gap - 0.5
                for k in range(q):
                    pull[g, c, k] += weight * gap * slope[b, j, k]
                    for h in range(q):
                        info[g, c, k, h] += weight * slope[b, j, k] * slope[b, j, h]
    return info, pull, misfit


@compiled
def _project(
    x: np.ndarray,
    anchors: np.ndarray,
    precision: np.ndarray,
    info: np.ndarray,
    pull: np.ndarray,
    misfit: np.ndarray,
    polish: bool,
) -> None:
    """One Gauss-Newton step in place, drawn towards the anchors unless it is a polishing step."""
    q, n_cases, size = x.shape
    lower, step = np.empty((q, q)), np.empty(q)
    for g in range(n_cases):
        for c in range(size):
            if polish and misfit[g, c] < 0:
                continue
            for k in range(q):
                total = pull[g, c, k]
                for h in range(q):
                    if not polish:
                        total += precision[k, h] * (anchors[h, g, c] - x[h, g, c])
                for h in range(k + 1):
                    entry = info[g, c, k, h] + precision[k, h]
                    for s in range(h):
                        entry -= lower[k, s] * lower[h, s]
                    if h < k:
                        lower[k, h] = entry / lower[h, h]
                        total -= lower[k, h] * step[h]
                    else:
                        lower[k, k] = np.sqrt(greater(entry, 1e-13 * info[g, c, k, k]))
                step[k] = total / lower[k, k]
            longest = LONGEST_STEP
            for k in range(q - 1, -1, -1):
                for h in range(k + 1, q):
                    step[k] -= lower[h, k] * step[h]
                step[k] /= lower[k, k]
                longest = greater(longest, abs(step[k]))
            for k in range(q):
                moved = x[k, g, c] + LONGEST_STEP / longest * step[k]
                x[k, g, c] = lesser(greater(moved, INSIDE), 1 - INSIDE)


@compiled
def _spread_out(
    x: np.ndarray, root: np.ndarray, score: np.ndarray, n_pieces: int
) -> tuple[np.ndarray, np.ndarray]:
    """Choose well-scoring points, each furthest from those before; and their spacing."""
    q, n_cases, size = x.shape
    chosen, spacing = np.empty((n_cases, n_pieces), np.int64), np.empty((n_cases, n_pieces))
    z, gap = np.empty((size, q)), np.empty(size)
    for g in range(n_cases):
        best = 0
        for c in range(size):
            best = c if score[g, c] > score[g, best] else best
            for k in range(q):
                z[c, k] = 0.0
                for h in range(k + 1):
                    z[c, k] += root[k, h] * x[h, g, c]
        for c in range(size):
            gap[c] = np.inf if score[g, c] > score[g, best] - 9 - q else 0.0
        for piece in range(n_pieces):
            chosen[g, piece] = last = best
            for c in range(size):
                distance = 0.0
                for k in range(q):
                    distance += (z[c, k] - z[last, k]) ** 2
                gap[c] = lesser(gap[c], distance)
            for c in range(size):
                best = c if gap[c] > gap[best] else best
        for piece in range(n_pieces):
            nearest = second = np.inf
            for other in chosen[g]:
                distance = 0.0
                for k in range(q):
                    distance += (z[other, k] - z[chosen[g, piece], k]) ** 2
                if distance > 0:
                    second = lesser(second, greater(nearest, distance))
                    nearest = lesser(nearest, distance)
            spacing[g, piece] = np.sqrt(second)
    return chosen, spacing


def _roots(precision: np.ndarray) -> np.ndarray:
    """Lower triangular A with A'A = precision, for each of a stack."""
    precision = precision * (1 + 1e-12 * np.eye(precision.shape[-1]))
    flipped = np.linalg.cholesky(precision[..., ::-1, ::-1])[..., ::-1, ::-1]
    return flipped.mT.copy()
