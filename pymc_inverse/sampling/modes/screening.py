"""Starts for the search, from one look at the whole box with all the cases at the same inputs."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc

from ...likelihood.response import Moments
from ..target import Part, State, Target

N_POINTS = 512
# Globals that move the response, such as shared inputs, take this many of the points' values.
N_SETTINGS = 64
# The most values of the response that are held at once.
MOST_VALUES = 2**21
# Starts come from this share of the points, the best.
BETTER_SHARE = 0.3
# The sd of a start's population, in widths of the box.
START_SD = 0.05


def promising_starts(target: Target, size: int, rng: np.random.Generator) -> list[State]:
    """The best points of separate basins, by nearest-better clustering (Preuss, 2010).

    A point that is far from every better one has a basin of its own, however poor it is. There are
    none if no point is valid for all the cases.
    """
    q, moving = target.q, target.unknowns.positions(Part.OTHER)
    points = qmc.Sobol(q + moving.size, rng=rng).random(N_POINTS)
    n_settings = N_SETTINGS if moving.size else 1
    points[:, q:] = points[:n_settings, q:].repeat(N_POINTS // n_settings, axis=0)
    values = np.zeros((N_POINTS, target.unknowns.size))
    values[:, moving] = ndtri(points[:, q:].clip(1e-3, 1 - 1e-3))

    per_batch = min(N_POINTS // n_settings, max(MOST_VALUES // target.data.observed.size, 1))
    batches = [
        setting[start : start + per_batch]
        for setting in np.split(np.arange(N_POINTS), n_settings)
        for start in range(0, setting.size, per_batch)
    ]
    each = [_misfits(target.given(values[own[0]]), points[own, :q]) for own in batches]
    squares, errors = (np.concatenate(part) for part in zip(*each, strict=True))
    score = _score(squares, errors, (~np.isnan(target.data.observed)).sum(axis=0))

    order = np.argsort(-score)[: min(int(BETTER_SHARE * N_POINTS), np.isfinite(score).sum())]
    gaps = cdist(points[order], points[order])
    gaps[np.triu_indices(order.size)] = np.inf
    chosen = order[np.argsort(-gaps.min(axis=1, initial=np.inf))[:size]]
    return [together_at(target, points[k, :q], values[k]) for k in chosen]


def together_at(target: Target, m: np.ndarray, values: np.ndarray) -> State:
    """A state with every case at m."""
    return State(np.tile(m, (target.n_cases, 1)), m, START_SD**2 * np.eye(target.q), values)


def _misfits(given: Target, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared gap and the emulator's variance, (points, entries), over the noise's variance.

    Both are averaged over the sites, and are NaN where the response is not valid.
    """
    observed, seen = given.data.observed, ~np.isnan(given.data.observed)
    candidates = np.repeat(inputs.T[:, None], given.n_cases, axis=1)
    flat = given.response.moments(given.data.points(candidates))
    at = Moments(*(part.reshape(len(observed), len(inputs), -1) for part in flat))
    weight = seen / given.noise.rough_variance(observed) / np.maximum(seen.sum(axis=0), 1)
    gaps = np.nan_to_num(observed)[:, None] - at.mean
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.einsum("nkp,np->kp", gaps**2, weight)
    return squares, np.einsum("nkp,np->kp", at.variance, weight)


def _score(squares: np.ndarray, errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each point's log-likelihood, were the cases to scatter as they do about the best point."""
    valid = np.isfinite(squares + errors).all(axis=1)
    score = np.full(valid.size, -np.inf)
    if valid.any():
        squares, errors = squares[valid], errors[valid]
        scatter = 1 + squares[(np.log1p(squares) @ counts).argmin()]
        score[valid] = -(squares / (scatter + errors) + np.log(scatter + errors)) @ counts / 2
    return score
