"""Metropolis-Hastings updates of each case's inputs given (m, C)."""

from dataclasses import replace

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import cholesky
from ..._compiled.stream import normals, uniforms
from ...emulator.predictor import Predictor, moments
from ...emulator.response import Emulated
from ..conjugate import NIW, draw_population
from ..proposals.mixture import Mixture, draw, log_density
from ..target import (
    Rows,
    State,
    Target,
    points_of,
    population,
    put_first,
    site_log_likelihood,
    support,
    take,
)
from . import dense_sweep as coupled


def update_sites(
    target: Target,
    state: State,
    mixture: Mixture | None,
    tries: int,
    stream: np.ndarray,
    sweeps: int = 1,
    conjugate: bool = False,
) -> tuple[State, float]:
    """A sweep with `tries` proposals per case; also the share that moved.

    Without a mixture the proposal is the paper's, N(m, C), in random order. If (m, C) is
    `conjugate` under the target's prior and H is emulated, there can be several `sweeps`, with
    Gibbs steps between them.
    """
    rows, x, m, C = target.rows_given(state.log_noise), state.x, state.m, state.C
    if isinstance(target.response, Emulated):
        collapsed = conjugate and target.joint and mixture is not None
        setting = target.response.predictor, rows, target.joint, target.prior, collapsed
        x, m, C, moved, value = _sweeps(*setting, mixture, tries, sweeps, x, m, C, stream)
    else:
        candidates, log_weight = propose(x, m, C, mixture, tries, stream)
        if mixture is not None:
            log_weight += population(candidates, m, C)
        log_weight += target.site_log_likelihood(candidates, rows.noise)
        chosen, value = _choose_each(log_weight, uniforms(stream, 2 * target.n_cases))
        x, moved = take(candidates, chosen), int(np.count_nonzero(chosen))
    if not np.isfinite(value):
        raise FloatingPointError(
            f"The log-likelihood of the chain's state is {value}. Start X within its bounds; if it "
            "is, noise_sd is below the emulator's rounding error, so raise it or pass "
            "emulator_error='marginal'."
        )
    return replace(state, x=x, m=m, C=C), moved / (sweeps * target.n_cases)


@compiled
def _sweeps(
    predictor: Predictor,
    rows: Rows,
    joint: bool,
    prior: NIW,
    collapsed: bool,
    mixture: Mixture | None,
    tries: int,
    sweeps: int,
    x: np.ndarray,
    m: np.ndarray,
    C: np.ndarray,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, float]:
    (case, _, conditions, observed, noise), moved, value = rows, 0, 0.0
    for sweep in range(sweeps):
        if sweep and not collapsed:
            m, C = draw_population(prior.mu, prior.a, prior.scale, prior.nu, x, stream)
        candidates, log_weight = propose(x, m, C, mixture, tries, stream)
        if mixture is not None and not collapsed:
            log_weight += population(candidates, m, C)
        uniform = uniforms(stream, 2 * len(x))
        if joint:
            # In a fixed order the other cases are fresher on average, which speeds the collapsed.
            order = np.arange(len(x)) if collapsed else _shuffled(len(x), stream)
            chosen, value = coupled.sweep(
                predictor, rows, prior, collapsed, candidates, log_weight, order, uniform
            )
        else:
            mean, variance = moments(predictor, points_of(candidates, case, conditions))
            log_weight += site_log_likelihood(candidates, case, observed, noise, mean, variance)
            chosen, value = _choose_each(log_weight, uniform)
        if not np.isfinite(value):
            break
        x = take(candidates, chosen)
        for c in chosen:
            moved += c > 0
    if collapsed:
        m, C = draw_population(prior.mu, prior.a, prior.scale, prior.nu, x, stream)
    return x, m, C, moved, value


@compiled
def propose(
    x: np.ndarray,
    m: np.ndarray,
    C: np.ndarray,
    mixture: Mixture | None,
    tries: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Candidates, of which the first is x, and the proposal's part in their log-weights.

    The paper's proposal has none, since it cancels the population's.
    """
    n_cases, q = x.shape
    if mixture is not None:
        candidates = put_first(x, draw(mixture, tries + 1, stream))
        return candidates, support(candidates) - log_density(mixture, candidates)
    factor, normal = cholesky(C), normals(stream, q * n_cases * tries).reshape(q, n_cases, tries)
    candidates = np.empty((q, n_cases, tries + 1))
    for k in range(q):
        for g in range(n_cases):
            for c in range(tries):
                value = m[k]
                for h in range(k + 1):
                    value += factor[k, h] * normal[h, g, c]
                candidates[k, g, c + 1] = value
    return candidates, support(put_first(x, candidates))


@compiled
def _shuffled(size: int, stream: np.ndarray) -> np.ndarray:
    order, uniform = np.zeros(size, np.int64), uniforms(stream, size)
    for i in range(size):
        other = int(uniform[i] * (i + 1))
        order[i] = order[other]
        order[other] = i
    return order


@compiled
def _choose_each(log_weight: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, float]:
    chosen, value = np.empty(log_weight.shape[0], np.int64), 0.0
    for g in range(chosen.size):
        chosen[g] = coupled.choose(log_weight[g], uniform[2 * g], uniform[2 * g + 1])
        value += log_weight[g, 0]
    return chosen, value
