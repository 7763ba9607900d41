"""Shapley effects: each input's share of the output's variance, when inputs are correlated.

With the cost c(u) = E Var(Y | the inputs outside u), the effect of input j is the mean, over all
orders of the inputs, of c(u + j) - c(u), where u is those before j (Owen, 2014; Song, Nelson and
Staum, 2016). The effects sum to Var Y, and are reported as shares of it.

Each sample is one point and one order. The point's inputs are drawn again one after the other,
given those not yet drawn again, and half the squared change of Y estimates c. So one sample serves
all d inputs for d + 1 evaluations. That is Goda's (2021) estimator, with conditional draws.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import ndtri
from scipy.stats import qmc

from .._checks import fraction

# Samples in a batch, and the fewest batches. Together they leave an error of 0.005 or less.
BATCH_SIZE, MIN_BATCHES = 512, 100
# Tries to land a point within a truncated population's box, before it is moved to the edge.
MAX_TRIES = 200

# output(k, points): posterior draw k of the simulator, at points (n, d).
Output: TypeAlias = Callable[[int, np.ndarray], np.ndarray]
Box: TypeAlias = tuple[np.ndarray, np.ndarray]


class Effects(NamedTuple):
    """Posterior means and the ends of credible intervals, with the inputs on the last axis."""

    effect: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def table(self, names: Sequence[str]) -> pd.DataFrame:
        """Of one output."""
        return pd.DataFrame(self._asdict(), pd.Index(list(names), name="input"))


class Law(NamedTuple):
    """N(mean, covariance), cut to the box from `low` to `high`."""

    mean: np.ndarray
    covariance: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def excludes(self, points: np.ndarray) -> np.ndarray:
        return ((points < self.low) | (points > self.high)).any(axis=-1)


def shapley_effects(
    output: Output,
    means: np.ndarray,
    covariances: np.ndarray,
    n_conditions: int = 0,
    *,
    box: Box | None = None,
    prob: float = 0.9,
    rng: np.random.Generator,
) -> Effects:
    """The effects of q normal inputs and of `n_conditions` independent standard normal scores.

    Parameters
    ----------
    output : output(k, points)
        Draw k of the simulator, with that draw's emulator error, at points (n, q + n_conditions).
        It returns (n,) or (n, ...). An output that is constant has effects of NaN.
    means, covariances : (K, q) and (K, q, q) arrays
        The population of each posterior draw.
    box : (low, high), optional
        What a truncated population is cut to.
    prob : float
        Of the credible intervals, which also hold this estimator's own error.

    Notes
    -----
    Each draw is evaluated on two batches. One is common to all draws, so that they differ by the
    posterior and not by chance; it gives the intervals' shape. The other is the draw's own, so
    that the errors average out; it gives their centre.
    """
    tail = (1 - fraction(prob, "prob")) / 2
    laws = [_law(*draw, n_conditions, box) for draw in zip(means, covariances, strict=True)]
    common_seed = int(rng.integers(2**62))

    def batch(k: int, generator: np.random.Generator) -> np.ndarray:
        return _variance_parts(lambda points: output(k, points), laws[k], generator)

    n_rounds = -(-MIN_BATCHES // len(laws))
    draw_of_batch = np.tile(np.arange(len(laws)), n_rounds)
    common = np.array([batch(k, np.random.default_rng(common_seed)) for k in range(len(laws))])
    own = np.array([batch(k, rng) for k in draw_of_batch])

    with np.errstate(invalid="ignore", divide="ignore"):
        variance = common.sum(axis=-1, keepdims=True)
        shares, own = common / variance, own / variance[draw_of_batch]
        # A ratio of means: the mean of each batch's own ratios is biased if Y has long tails.
        weight = own.sum(axis=-1, keepdims=True)
        effect = own.mean(axis=0) / weight.mean(axis=0)
        deviations = shares - shares.mean(axis=0)
        residuals = (own - weight * (effect + deviations[draw_of_batch])) / weight.mean(axis=0)
    error = -ndtri(tail) * residuals.std(axis=0, ddof=1) / np.sqrt(len(own))
    below, above = np.quantile(deviations, [tail, 1 - tail], axis=0)
    effect = effect.clip(0, 1)
    low, high = effect - np.hypot(below, error), effect + np.hypot(above, error)
    return Effects(effect, low.clip(0), high.clip(max=1))


def _law(mean: np.ndarray, covariance: np.ndarray, n_conditions: int, box: Box | None) -> Law:
    """Of the inputs and then the conditions' scores."""
    size = mean.size + n_conditions
    if not size:
        raise ValueError(
            "No input or condition is random, so there is no variance to share out; give a "
            "condition a distribution."
        )
    low, high = np.full(size, -np.inf), np.full(size, np.inf)
    if box is not None:
        low[: mean.size], high[: mean.size] = box
    mean = np.append(mean, np.zeros(n_conditions))
    return Law(mean, block_diag(covariance, np.eye(n_conditions)), low, high)


def _variance_parts(
    function: Callable[[np.ndarray], np.ndarray], law: Law, rng: np.random.Generator
) -> np.ndarray:
    """The effects before they are divided by Var Y, from one batch: (..., d)."""
    d = law.mean.size
    uniform = qmc.Sobol(3 * d, rng=rng).random(BATCH_SIZE).clip(1e-12, 1 - 1e-12)
    normal, order = ndtri(uniform[:, : 2 * d]), uniform[:, 2 * d :].argsort(axis=1)
    points = _paths(law, normal[:, :d], normal[:, d:], order, rng)

    values = np.asarray(function(points.reshape(-1, d)), dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(
            f"The output is not finite for {1 - np.isfinite(values).mean():.2%} of the cases, so "
            "it has no variance to share out; use an output that is finite for all of them."
        )
    # (..., samples, d + 1), with the last value of each path at the point itself.
    values = np.moveaxis(values.reshape(BATCH_SIZE, d + 1, *values.shape[1:]), (0, 1), (-2, -1))
    cost = (values - values[..., -1:]) ** 2 / 2
    by_place = -np.diff(cost, axis=-1)
    place_of_input = np.broadcast_to(order.argsort(axis=1), by_place.shape)
    return np.take_along_axis(by_place, place_of_input, axis=-1).mean(axis=-2)


def _paths(
    law: Law, first: np.ndarray, second: np.ndarray, order: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """From each point of `second` to that of `first`, which are standard normal: (n, d + 1, d).

    Step k has the first k inputs of its `order` from the first point, and the others drawn given
    those. With the Cholesky factor of the covariance in that order, it takes its first k whitened
    values from the first point and the others from the second.
    """
    n, d = first.shape
    factor = np.linalg.cholesky(law.covariance)
    factors = np.linalg.cholesky(law.covariance[order[:, :, None], order[:, None, :]])
    factors = np.take_along_axis(factors, order.argsort(axis=1)[:, :, None], axis=1)

    first = _within(law, factor, first, np.zeros((n, d), bool), rng)
    whitened = np.linalg.solve(factors, factor @ np.stack([first, second], axis=-1))
    is_kept = np.broadcast_to(np.tri(d + 1, d, -1, dtype=bool), (n, d + 1, d))
    mixed = np.where(is_kept, whitened[:, None, :, 0], whitened[:, None, :, 1])
    mixed = _within(law, factors[:, None], mixed, is_kept, rng)
    return (law.mean + mixed @ factors.mT).clip(law.low, law.high)


def _within(
    law: Law, factor: np.ndarray, normal: np.ndarray, is_kept: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`normal`, with the values not kept drawn again until mean + factor · normal is in the box."""
    if not np.isfinite([law.low, law.high]).any():
        return normal
    normal, factor = normal.copy(), np.broadcast_to(factor, (*normal.shape, normal.shape[-1]))
    todo = np.nonzero(~is_kept.all(axis=-1))
    for _ in range(MAX_TRIES):
        is_outside = law.excludes(law.mean + (factor[todo] @ normal[todo][..., None])[..., 0])
        if not is_outside.any():
            break
        todo = tuple(index[is_outside] for index in todo)
        fresh = rng.standard_normal(normal[todo].shape)
        normal[todo] = np.where(is_kept[todo], normal[todo], fresh)
    return normal
