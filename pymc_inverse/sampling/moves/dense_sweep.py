"""Choose among each case's candidates under joint error, given the other cases' inputs."""

from typing import NamedTuple

import numpy as np

from ..._compiled import compiled, inlined, internal
from ..._compiled.lanes import LANES, if_less, load, splat, store
from ..._compiled.numerics import FULL, add_product, log_positive, padded
from ..._compiled.stream import uniforms
from ...emulator.kernels import correlation
from ...emulator.predictor import Predictor, coordinates, covariance_of, expand, explained, signed
from ...emulator.surface import kernel_rows
from ..candidates import Rows, choose, points_of, take
from ..conjugate import NIW, add_predictive, include, update
from ..likelihood.dense import factorise, invert


class Current(NamedTuple):
    """What the sweep keeps up to date about the rows' current points."""

    z: np.ndarray  # (Q, padded n), in the predictor's coordinates
    signed: np.ndarray  # (p, features, padded n)
    precision: np.ndarray  # (p, n, padded n)
    residual: np.ndarray  # (p, n)


@compiled
def sweep(
    predictor: Predictor,
    rows: Rows,
    prior: NIW,
    collapsed: bool,
    candidates: np.ndarray,
    log_weight: np.ndarray,
    order: np.ndarray,
    uniform: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Update the cases in turn, keeping each output's precision matrix current by rank one.

    Each has at most `LANES` candidates, the current one first. `log_weight`, (G, K), comes with the
    proposal's term and leaves with the likelihood added. It also holds the population's term,
    unless (m, C) is `collapsed`: integrated out under `prior`, so that each case follows those just
    updated. Returns the chosen candidates and the log-likelihood before the sweep.
    """
    (n_cases, size), p, first_row = log_weight.shape, rows.observed.shape[1], rows.first_row
    z_all = coordinates(predictor, points_of(candidates, rows.case, rows.conditions))
    current, value = _start(predictor, rows, _columns(z_all, 0, rows.case.size, size, 1))
    chosen = np.zeros(n_cases, np.int64)
    mu, scale = update(prior.mu, prior.a, prior.scale, take(candidates, chosen))
    for g in order:
        top, n_rows = first_row[g], first_row[g + 1] - first_row[g]
        z = _columns(z_all, top, n_rows, size, LANES)
        factors, likelihood = np.empty((p, n_rows, n_rows, LANES)), np.zeros(LANES)
        kept = [
            _weigh(predictor, rows, current, j, top, z, factors[j], likelihood) for j in range(p)
        ]
        for c in range(size):
            log_weight[g, c] += likelihood[c]
        if collapsed:
            others = include(mu, prior.a + n_cases, scale, candidates[:, g, 0], -1.0)
            nu = prior.nu + n_cases - 1
            add_predictive(mu, others, scale, nu, candidates[:, g], log_weight[g])
        chosen[g] = c = choose(log_weight[g], uniform[2 * g], uniform[2 * g + 1])
        if collapsed:
            include(mu, others, scale, candidates[:, g, c], 1.0)
        for j in range(p):
            _restore(predictor, rows, current, j, top, z, kept[j], factors[j], c)
    return chosen, value


@internal
def shuffled(size: int, stream: np.ndarray) -> np.ndarray:
    order, uniform = np.zeros(size, np.int64), uniforms(stream, size)
    for i in range(size):
        other = int(uniform[i] * (i + 1))
        order[i] = order[other]
        order[other] = i
    return order


@internal
def _columns(z: np.ndarray, top: int, n_rows: int, size: int, width: int) -> np.ndarray:
    """From `size` columns a row, the first `width` of each of these rows, padded."""
    out = np.zeros((z.shape[0], padded(n_rows * width)))
    for k in range(z.shape[0]):
        for a in range(n_rows):
            for c in range(size if size < width else width):
                out[k, a * width + c] = z[k, (top + a) * size + c]
    return out


@internal
def _start(predictor: Predictor, rows: Rows, z: np.ndarray) -> tuple[Current, float]:
    """The state at the rows' points z, and its log-likelihood."""
    (n, p), n_features, value = rows.observed.shape, predictor.weights.shape[1] + 1, 0.0
    shape = (p, n_features, padded(n))
    current = Current(z, np.empty(shape), np.zeros((p, n, padded(n))), np.empty((p, n)))
    for j in range(p):
        mean, u, _ = expand(predictor, j, z)
        signed_u = signed(predictor, u)
        cov = covariance_of(predictor, j, n, z, signed_u, z, u)[0]
        residual, term, _ = factorise(cov, mean, rows.observed, rows.noise, j)
        invert(cov, rows.observed, j, current.precision[j])
        value += term
        for i in range(n):
            current.residual[j, i] = residual[i]
            for s in range(n_features):
                current.signed[j, s, i] = signed_u[s, i]
    return current, value


@inlined
def _weigh(
    predictor: Predictor,
    rows: Rows,
    current: Current,
    j: int,
    top: int,
    z: np.ndarray,
    factors: np.ndarray,
    likelihood: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take the case whose rows begin at `top` out of output j, and add its candidates' likelihood.

    Returns their mean, their u, and their regression on the other rows.
    """
    n, n_rows, precision = rows.case.size, factors.shape[0], current.precision[j]
    observed = rows.observed
    gap = np.empty(z.shape[1])
    for i in range(top, top + n_rows):
        _remove(precision, i)
    mean, u, _ = expand(predictor, j, z)
    cross = covariance_of(predictor, j, n, current.z, current.signed[j], z, u)[0]
    gain, residual = np.zeros(cross.shape), current.residual[j]
    add_product(precision, cross, 1.0, FULL, gain)
    for a in range(n_rows):
        left = observed[top + a, j] - load(mean, (a * LANES,))
        for i in range(n):
            left -= residual[i] * load(gain, (i, a * LANES))
        store(gap, (a * LANES,), left)
    _add_conditional(predictor, j, z, u, cross, gain, gap, rows.noise[top:], factors, likelihood)
    return mean, u, gain


@inlined
def _restore(
    predictor: Predictor,
    rows: Rows,
    current: Current,
    j: int,
    top: int,
    z: np.ndarray,
    weighed: tuple[np.ndarray, np.ndarray, np.ndarray],
    factors: np.ndarray,
    c: int,
) -> None:
    """Put the case back into output j, at its candidate c."""
    (mean, u, gain), observed, n = weighed, rows.observed, rows.case.size
    z_now, signed_now, precision, residual = current
    directions, n_runs = np.zeros((factors.shape[0], padded(n))), predictor.design.shape[1]
    for a in range(factors.shape[0]):
        i, column = top + a, a * LANES + c
        for k in range(z.shape[0]):
            z_now[k, i] = z[k, column]
        for s in range(u.shape[0]):
            signed_now[j, s, i] = u[s, column] if s < n_runs else -u[s, column]
        if np.isnan(observed[i, j]):
            continue
        residual[j, i] = observed[i, j] - mean[column]
        for h in range(n):
            directions[a, h] = gain[h, column] - (h == i)
        for b in range(a):
            for h in range(0 if np.isnan(observed[top + b, j]) else n):
                directions[a, h] -= factors[a, b, c] * directions[b, h]
        _rank_one(precision[j], directions[a], 1.0 / factors[a, a, c])


@internal
def _rank_one(matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    for i in range(matrix.shape[0]):
        weight = factor * vector[i]
        for at in range(0, vector.size, LANES):
            store(matrix, (i, at), load(matrix, (i, at)) + weight * load(vector, (at,)))


@internal
def _remove(precision: np.ndarray, i: int) -> None:
    if precision[i, i] != 0.0:
        scratch = np.empty(precision.shape[1])
        for at in range(0, scratch.size, LANES):
            store(scratch, (at,), load(precision, (i, at)))
        _rank_one(precision, scratch, -1.0 / scratch[i])
        for h in range(precision.shape[0]):
            precision[i, h] = precision[h, i] = 0.0


@internal
def _add_conditional(
    predictor: Predictor,
    j: int,
    z: np.ndarray,
    u: np.ndarray,
    cross: np.ndarray,
    gain: np.ndarray,
    gap: np.ndarray,
    noise: np.ndarray,
    factors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to `out` the log-density of one case's residuals `gap` given the other cases.

    Columns run over the case's rows, then its candidates. `factors`, (rows, rows, LANES), receives
    the LDL' factors of each candidate's conditional covariance. A NaN gap is not measured.
    """
    n_rows, n_runs, among = gap.size // LANES, predictor.design.shape[1], z
    if n_rows > 1:
        # The rows differ only in their conditions, so any candidate gives their correlations.
        among, slope = np.empty((n_rows, gap.size)), np.empty((n_rows, gap.size))
        own = kernel_rows(predictor, j, z)
        first = _columns(own, 0, n_rows, LANES, 1)
        correlation(predictor.kind[j], predictor.inverse_length[j], first, own, among, slope)
    for a in range(n_rows):
        left = a * LANES
        for b in range(0 if np.isnan(gap[left]) else a + 1):
            right = b * LANES
            if np.isnan(gap[right]):
                store(factors, (a, b, 0), splat(0.0))
                continue
            prior = among[a, right] if b < a else 1.0
            entry = predictor.variance[j] * (prior - explained(u, left, u, right, n_runs))
            entry *= load(u, (u.shape[0] - 1, left)) * load(u, (u.shape[0] - 1, right))
            for i in range(cross.shape[0]):
                entry -= load(cross, (i, left)) * load(gain, (i, right))
            for s in range(b):
                both = load(factors, (a, s, 0)) * load(factors, (b, s, 0))
                entry -= both * load(factors, (s, s, 0))
            error = load(gap, (left,))
            if b < a:
                entry /= load(factors, (b, b, 0))
                store(gap, (left,), error - entry * load(gap, (right,)))
            else:
                entry = if_less(entry, 0.0, 0.0, entry) + noise[a, j]
                misfit = error * error / entry + log_positive(entry)
                store(out, (0,), load(out, (0,)) - 0.5 * misfit)
            store(factors, (a, b, 0), entry)
