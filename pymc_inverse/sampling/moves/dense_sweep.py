"""Choose among each case's candidates under joint error, given the other cases' inputs."""

import numpy as np

from ..._compiled import compiled
from ..._compiled.lanes import LANES, if_less, load, splat, store
from ..._compiled.numerics import FULL, add_product, log_positive, padded
from ...emulator.kernels import correlation
from ...emulator.predictor import Predictor, coordinates, covariance_of, expand, explained, signed
from ..conjugate import NIW, add_predictive, include, update
from ..likelihood.dense import factorise, invert
from ..target import Rows, points_of


@compiled
def choose(log_weight: np.ndarray, first: float, second: float) -> int:
    """Move from candidate 0 to one of the others by Metropolised Gibbs, given two uniforms.

    With a single other candidate this is the Metropolis-Hastings rule.
    """
    if log_weight.size == 2:
        return int(np.log(second) < log_weight[1] - log_weight[0])
    top = -np.inf
    for value in log_weight:
        top = max(top, value)
    weight, others = np.empty(log_weight.size), 0.0
    for c in range(weight.size):
        weight[c] = np.exp(log_weight[c] - top) if log_weight[c] > top - 100 else 0.0
        others += weight[c] if c else 0.0
    left = first * others
    for c in range(1, weight.size):
        left -= weight[c]
        if left < 0:
            return c if second * (others - weight[c] + weight[0]) < others else 0
    return 0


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
    case, first_row, conditions, observed, noise = rows
    (n, p), (n_cases, size) = observed.shape, log_weight.shape
    points = points_of(candidates, case, conditions)
    assert size <= LANES
    n_runs, n_features = predictor.design.shape[1], predictor.weights.shape[1]
    offset, stretch = predictor.offset, predictor.stretch
    z_now = coordinates(predictor, points[::size].copy())
    signed_now, precisions = np.empty((p, n_features, padded(n))), np.zeros((p, n, padded(n)))
    residuals, value = np.empty((p, n)), 0.0
    for j in range(p):
        mean, u, _ = expand(predictor, j, z_now)
        signed_u = signed(predictor, u)
        cov = covariance_of(predictor, j, n, z_now, signed_u, z_now, u)[0]
        residual, term, _ = factorise(cov, mean, observed, noise, j)
        invert(cov, observed, j, precisions[j])
        value += term
        for i in range(n):
            residuals[j, i] = residual[i]
            for s in range(n_features):
                signed_now[j, s, i] = signed_u[s, i]

    most = 1
    for g in order:
        most = max(most, first_row[g + 1] - first_row[g])
    factors, directions = np.zeros((p, most, most, LANES)), np.zeros((most, padded(n)))
    chosen, likelihood = np.zeros(order.size, np.int64), np.empty(LANES)
    mu, scale = update(prior.mu, prior.a, prior.scale, candidates[:, :, 0].T.copy())
    for g in order:
        top, n_rows = first_row[g], first_row[g + 1] - first_row[g]
        z = np.zeros((offset.size, n_rows * LANES))
        for a in range(n_rows):
            for k in range(offset.size):
                for c in range(size):
                    z[k, a * LANES + c] = (points[(top + a) * size + c, k] - offset[k]) * stretch[k]
        store(likelihood, (0,), splat(0.0))
        kept = []
        for j in range(p):
            for i in range(top, top + n_rows):
                _remove(precisions[j], i, directions[0])
            mean, u, _ = expand(predictor, j, z)
            cross = covariance_of(predictor, j, n, z_now, signed_now[j], z, u)[0]
            gain, gap = np.zeros(cross.shape), np.empty(mean.size)
            add_product(precisions[j], cross, 1.0, FULL, gain)
            for a in range(n_rows):
                left = observed[top + a, j] - load(mean, (a * LANES,))
                for i in range(n):
                    left -= residuals[j, i] * load(gain, (i, a * LANES))
                store(gap, (a * LANES,), left)
            _add_conditional(
                predictor, j, z, u, cross, gain, gap, noise[top:], factors[j], likelihood
            )
            kept.append((mean, u, gain))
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
            mean, u, gain = kept[j]
            for a in range(n_rows):
                i, column = top + a, a * LANES + c
                for k in range(z.shape[0]):
                    z_now[k, i] = z[k, column]
                for s in range(n_features):
                    signed_now[j, s, i] = u[s, column] if s < n_runs else -u[s, column]
                if np.isnan(observed[i, j]):
                    continue
                residuals[j, i] = observed[i, j] - mean[column]
                for h in range(n):
                    directions[a, h] = gain[h, column] - (h == i)
                for b in range(a):
                    for h in range(0 if np.isnan(observed[top + b, j]) else n):
                        directions[a, h] -= factors[j, a, b, c] * directions[b, h]
                _rank_one(precisions[j], directions[a], 1.0 / factors[j, a, a, c])
    return chosen, value


@compiled
def _rank_one(matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    for i in range(matrix.shape[0]):
        weight = factor * vector[i]
        for at in range(0, vector.size, LANES):
            store(matrix, (i, at), load(matrix, (i, at)) + weight * load(vector, (at,)))


@compiled
def _remove(precision: np.ndarray, i: int, scratch: np.ndarray) -> None:
    if precision[i, i] != 0.0:
        for at in range(0, scratch.size, LANES):
            store(scratch, (at,), load(precision, (i, at)))
        _rank_one(precision, scratch, -1.0 / scratch[i])
        for h in range(precision.shape[0]):
            precision[i, h] = precision[h, i] = 0.0


@compiled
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
        among, first = np.empty((n_rows, gap.size)), z[:, ::LANES].copy()
        correlation(predictor.kind[j], predictor.inverse_length[j], first, z, among, among.copy())
    for a in range(n_rows):
        left = a * LANES
        for b in range(0 if np.isnan(gap[left]) else a + 1):
            right = b * LANES
            if np.isnan(gap[right]):
                store(factors, (a, b, 0), splat(0.0))
                continue
            prior = among[a, right] if b < a else 1.0
            entry = predictor.variance[j] * (prior - explained(u, left, u, right, n_runs))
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
