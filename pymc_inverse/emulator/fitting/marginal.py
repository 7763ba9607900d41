"""The runs' marginal likelihood and its gradient, compiled: a campaign needs thousands of them."""

from typing import NamedTuple

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import greater
from ..._compiled.linear import regress, to_precision
from .bends import away_from_zero, bent_inputs
from .system import correlations, inverse_root


class Model(NamedTuple):
    """What compiled code needs of an `Evidence`."""

    z: np.ndarray
    rows: np.ndarray  # (T + columns, N): the trend's terms, then the outputs
    n_terms: int
    own_nugget: np.ndarray
    kind: int
    dof: int
    restricted: bool
    warped: bool
    fixed_bend: float  # NaN if the output's bend is learned
    low: float  # the least output
    span: float


class Values(NamedTuple):
    """Views of a vector that holds every hyperparameter, or the derivative in each."""

    log_length: np.ndarray
    log_nugget: np.ndarray
    input_bends: np.ndarray
    mixing: np.ndarray  # row by row
    output_bend: np.ndarray
    log_shrinkage: np.ndarray


@internal
def split(vector: np.ndarray, width: int) -> Values:
    bends, mixing, output = width + 1, 2 * width + 1, (width + 1) ** 2
    kernel = vector[:width], vector[width:bends], vector[bends:mixing], vector[mixing:output]
    return Values(*kernel, vector[output : output + 1], vector[output + 1 :])


@internal
def output_bend(model: Model, values: Values) -> float:
    """A learned one is an input's over the runs' range, so no run reaches the asymptote."""
    growth = np.expm1(away_from_zero(values.output_bend[0]))
    learned = growth / (model.span - growth * model.low)
    return learned if np.isnan(model.fixed_bend) else model.fixed_bend


@compiled
def minus_log_likelihood(model: Model, vector: np.ndarray) -> tuple[float, np.ndarray, float]:
    """Also its gradient in the `Values`, and the profiled variance σ² = r'K⁻¹r / dof.

    It is (dof log σ² + log|K| + log|F'K⁻¹F|) / 2, for correlations K, trend terms F and residuals
    r. The last term makes it the restricted likelihood (Patterson and Thompson, 1971).
    """
    (width, n), n_terms = model.z.shape, model.n_terms
    gradient = np.zeros(vector.size)
    values, d_values = split(vector, width), split(gradient, width)
    bent, bending = bent_inputs(model.z, values.input_bends) if model.warped else (model.z, model.z)
    metric, shrinkage = np.empty((width, width)), np.empty(values.log_shrinkage.size)
    for k in range(width):
        for h in range(width):
            metric[h, k] = values.mixing[h * width + k] * np.exp(-values.log_length[k])
    for k in range(shrinkage.size):
        shrinkage[k] = np.exp(values.log_shrinkage[k])
    nugget, bend = np.exp(values.log_nugget[0]), output_bend(model, values)
    rows = model.rows.copy()
    if bend:
        for i in range(n):
            rows[n_terms, i] = np.log1p(bend * rows[n_terms, i]) / bend

    points = metric @ bent
    matrix, slope = correlations(model.kind, points, points)
    root = inverse_root(matrix, nugget, model.own_nugget)
    white, tails = regress(root, rows, shrinkage, n_terms)
    value, variance = _profile(model, white, tails, shrinkage, d_values.log_shrinkage)
    for i in range(n):
        value -= np.log(root[i, i])

    # Twice the derivative in K is K⁻¹ less the products of these rows.
    explained = white @ root
    if bend:
        # The Jacobian, weighed so that the latent values' scale does not matter.
        share, d_bend = model.dof / n, 0.0
        for i in range(n):
            y, latent = model.rows[n_terms, i], rows[n_terms, i]
            value += share * bend * latent
            ratio, d_latent = y / (1 + bend * y), explained[n_terms, i] / np.sqrt(variance)
            d_bend += d_latent * (ratio - latent) / bend + share * ratio
        ends = (1 + bend * model.low) * (1 + bend * (model.low + model.span))
        d_values.output_bend[0] = d_bend * ends / model.span
    to_precision(root)
    d_points, trace = _through_kernel(root, explained.T @ explained, slope, points)
    d_values.log_nugget[0] = 0.5 * nugget * trace
    for k in range(width):
        for h in range(width):
            d_metric = d_bent = 0.0
            for i in range(n):
                d_metric += d_points[h, i] * bent[k, i]
                d_bent += d_points[h, i] * bending[k, i]
            d_values.log_length[k] -= d_metric * metric[h, k]
            d_values.mixing[h * width + k] = d_metric * np.exp(-values.log_length[k])
            d_values.input_bends[k] += d_bent * metric[h, k]
    return value, gradient, variance


@internal
def _profile(
    model: Model, white: np.ndarray, tails: np.ndarray, shrinkage: np.ndarray, d_log: np.ndarray
) -> tuple[float, float]:
    """The terms that `regress` determines, and the variance. Fills `d_log`, for the `shrinkage`.

    The residuals in `white` are divided by σ, and without the restriction its basis is zeroed.
    """
    n_terms, squares = model.n_terms, 0.0
    first_shrunk = n_terms - shrinkage.size
    for row in range(n_terms, len(white)):
        for i in range(white.shape[1]):
            squares += white[row, i] ** 2
        for k in range(shrinkage.size):
            squares += (tails[row, first_shrunk + k] / shrinkage[k]) ** 2
    variance = greater(squares / model.dof, 1e-24)
    value = 0.5 * model.dof * np.log(variance)
    for k in range(n_terms if model.restricted else 0):
        value -= np.log(tails[k, k])
    for k in range(shrinkage.size):
        value += np.log(shrinkage[k])
        d_log[k] = 1.0
    for row in range(len(white)):
        scale = 1.0 * model.restricted if row < n_terms else 1 / np.sqrt(variance)
        for i in range(white.shape[1]):
            white[row, i] *= scale
        for k in range(shrinkage.size):
            d_log[k] -= (scale * tails[row, first_shrunk + k] / shrinkage[k]) ** 2
    return value, variance


@internal
def _through_kernel(
    precision: np.ndarray, explained: np.ndarray, slope: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, float]:
    """From twice the derivative in K, `precision - explained`: that in `points`, and its trace."""
    d_points, trace = np.zeros(points.shape), 0.0
    for i in range(len(precision)):
        trace += precision[i, i] - explained[i, i]
        for k in range(len(points)):
            own, total = points[k, i], 0.0
            for j in range(i):
                pull = (precision[i, j] - explained[i, j]) * slope[i, j] * (own - points[k, j])
                total += pull
                d_points[k, j] -= pull
            d_points[k, i] += total
    return d_points, trace
