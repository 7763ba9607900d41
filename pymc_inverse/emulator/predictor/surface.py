"""A predictor's arrays, its coordinates and its mean, in the notation of `moments`.

Nothing here evaluates a coarse model, so a predictor can evaluate its own coarse one with it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._compiled import compiled, inlined, internal
from ..._compiled.lanes import LANES, if_less, load, splat, store
from ..._compiled.numerics import FULL, add_product, exp_negative, log_positive, padded
from .kernels import distances, kernel

# The largest logarithm of a gain; far from the runs, the latent mean may be anything.
MAX_EXPONENT = 40.0


class Predictor(NamedTuple):
    offset: np.ndarray  # (Q,); a point has the coordinates (point - offset) * stretch in the box
    stretch: np.ndarray  # (Q,)
    design: np.ndarray  # (rows, N): the runs' z
    terms: np.ndarray  # (T, 2): the two rows of z that each trend term multiplies, -1 for none
    # (p or 0, Q, Q + 2): where a step in each bent coordinate leads; then its exp(c) - 1 and 1 / c
    warp: np.ndarray
    bend: np.ndarray  # (p, 2 or 3): each output's c, its origin, and any `copy_of`
    kind: np.ndarray  # (p,)
    inverse_length: np.ndarray  # (p, Q); ones if there is a warp, which holds the lengths
    variance: np.ndarray  # (p,)
    weights: np.ndarray  # (p, N + T)
    error: np.ndarray  # (p, N + T): often zeros; a draw of the error, or a curve's shape
    whiten: np.ndarray  # (p, N + T, N + T), lower triangular
    coarse: Any = None  # a predictor without one of its own


@inlined
def kernel_rows(predictor: Predictor, j: int, z: np.ndarray) -> np.ndarray:
    width = predictor.stretch.size
    first = width * (j + 1) if predictor.warp.shape[0] else 0
    return z[first : first + width]


@inlined
def copy_of(predictor: Predictor, j: int) -> tuple[float, int, int]:
    """The multiple of a coarse model's output j that joins the origin; its row in φ, and in z."""
    if predictor.bend.shape[1] < 3:
        return 0.0, 0, 0
    term = predictor.terms.shape[0] - predictor.variance.size + j
    return predictor.bend[j, 2], predictor.design.shape[1] + term, predictor.terms[term, 0]


@inlined
def _in_box(z: Any) -> Any:
    """In [0, 1]. Beyond the box a bend goes on straight."""
    return if_less(z, -0.5, 0.0, if_less(z, 0.5, z + 0.5, 1.0))


@internal
def box_coordinates(predictor: Predictor, points: np.ndarray) -> np.ndarray:
    """z for points (B, Q), with a coarse model's rows left at 0."""
    (size, width), warp = points.shape, predictor.warp
    z = np.zeros((predictor.design.shape[0], padded(size)))
    for k in range(width):
        offset, stretch = predictor.offset[k], predictor.stretch[k]
        for b in range(size):
            z[k, b] = (points[b, k] - offset) * stretch
        for j in range(warp.shape[0]):
            growth, scale = warp[j, k, width], warp[j, k, width + 1]
            for at in range(0, size, LANES):
                own = load(z, (k, at))
                inside = _in_box(own)
                grown = 1.0 + growth * inside
                bent = scale * (log_positive(grown) + growth * (own + 0.5 - inside) / grown)
                for h in range(width):
                    row = width * (j + 1) + h
                    store(z, (row, at), load(z, (row, at)) + warp[j, k, h] * bent)
    return z


@compiled
def trend_terms(terms: np.ndarray, z: np.ndarray, out: np.ndarray) -> None:
    for t in range(terms.shape[0]):
        for b in range(z.shape[1]):
            out[t, b] = 1.0
        for side in range(2):
            k = terms[t, side]
            if k >= 0:
                for b in range(z.shape[1]):
                    out[t, b] *= z[k, b]


@inlined
def unbent(bend: float, latent: Any, shift: Any) -> tuple[Any, Any]:
    """The mean less its origin, and the gain, for lanes."""
    if bend == 0.0:
        return latent + shift, splat(1.0)
    gain = exp_negative(if_less(MAX_EXPONENT, bend * latent, MAX_EXPONENT, bend * latent))
    return (gain - 1.0) / bend + gain * shift, gain


@internal
def add_pulls(
    predictor: Predictor, j: int, others: np.ndarray, z: np.ndarray, pull: np.ndarray, out: Any
) -> None:
    """Add to `out`, (Q, B), the gradient of Σ_a pull_a r²(z, others_a) / 2."""
    own, inverse_length = kernel_rows(predictor, j, z), predictor.inverse_length[j]
    moment, warp, width = np.empty(own.shape), predictor.warp, own.shape[0]
    for at in range(0, z.shape[1], LANES):
        total = splat(0.0)
        for a in range(pull.shape[0]):
            total += load(pull, (a, at))
        for k in range(width):
            store(moment, (k, at), total * load(own, (k, at)))
    add_product(kernel_rows(predictor, j, others), pull, -1.0, FULL, moment)
    for k in range(width):
        for at in range(0, z.shape[1], LANES):
            if warp.shape[0]:
                total, growth = splat(0.0), warp[j, k, width]
                for h in range(width):
                    total += warp[j, k, h] * load(moment, (h, at))
                total *= growth * warp[j, k, width + 1] / (1.0 + growth * _in_box(load(z, (k, at))))
            else:
                total = inverse_length[k] ** 2 * load(moment, (k, at))
            store(out, (k, at), load(out, (k, at)) + total)


@internal
def trend_gradient(terms: np.ndarray, width: int, z: np.ndarray, cotangent: Any) -> np.ndarray:
    out = np.zeros((width, z.shape[1]))
    for t in range(terms.shape[0]):
        for side in range(2):
            k, other = terms[t, side], terms[t, 1 - side]
            for at in range(0, z.shape[1] if k >= 0 else 0, LANES):
                pull = load(cotangent, (t, at))
                if k < width:
                    factor = load(z, (other, at)) if other >= 0 else splat(1.0)
                    store(out, (k, at), load(out, (k, at)) + factor * pull)
                else:
                    for h in range(width):
                        store(out, (h, at), load(out, (h, at)) + pull * load(z, (k + 1 + h, at)))
    return out


@internal
def mean_and_gradient(predictor: Predictor, j: int, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(B,) and (Q, B), through a single work array: Hamiltonian moves spend their time here."""
    design, weights, error = predictor.design, predictor.weights, predictor.error
    kind, bend, origin = predictor.kind[j], predictor.bend[j, 0], predictor.bend[j, 1]
    n_runs, mean = design.shape[1], np.empty(z.shape[1])
    work = np.empty((weights.shape[1], z.shape[1]))
    runs, own = kernel_rows(predictor, j, design), kernel_rows(predictor, j, z)
    distances(predictor.inverse_length[j], runs, own, n_runs, work)
    trend_terms(predictor.terms, z, work[n_runs:])
    share, feature, row = copy_of(predictor, j)
    for at in range(0, z.shape[1], LANES):
        latent = shift = splat(0.0)
        for a in range(work.shape[0]):
            value, slope = load(work, (a, at)), splat(1.0)
            if a < n_runs:
                value, slope = kernel(kind, value)
            latent += weights[j, a] * value
            shift += error[j, a] * value
            store(work, (a, at), slope)
        value, gain = unbent(bend, latent, shift)
        store(mean, (at,), origin + share * load(z, (row, at)) + value)
        steep = 1.0 + bend * value
        for a in range(work.shape[0]):
            store(work, (a, at), (weights[j, a] * steep + error[j, a] * gain) * load(work, (a, at)))
        store(work, (feature, at), load(work, (feature, at)) + share)
    gradient = trend_gradient(predictor.terms, own.shape[0], z, work[n_runs:])
    add_pulls(predictor, j, design, z, work[:n_runs], gradient)
    return mean, gradient
