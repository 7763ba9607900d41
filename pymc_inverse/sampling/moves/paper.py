"""The paper's Metropolis-Hastings step: one proposal from N(m, C) per case, in random order."""

from dataclasses import replace

import numpy as np

from ..._compiled import compiled
from ..._compiled.numerics import cholesky
from ..._compiled.stream import normals, uniforms
from ...emulator.predictor import Predictor, moments
from ...emulator.response import Emulated
from ...emulator.study import MAX_DENSE_ROWS
from ...problem import InverseProblem
from ..candidates import Rows, choose_each, points_of, put_first, site_log_likelihood, support, take
from ..chain import Chain, Move
from ..conjugate import NIW, draw_population
from ..costs import costs_of
from ..target import Target
from . import dense_sweep
from .error_weights import ErrorWeights
from .noise import NoiseWalk
from .noise_length import NoiseLength
from .single_cases import check_state


def check_paper(problem: InverseProblem, joint: bool) -> None:
    """Refuse what the paper's sampler cannot do."""
    if problem.extensions:
        raise ValueError(
            f"proposal='paper' cannot be combined with {problem.extensions[0]}; drop the proposal."
        )
    if joint and problem.is_plain and len(problem.observed) > MAX_DENSE_ROWS:
        raise ValueError(
            f"proposal='paper' takes joint error for up to {MAX_DENSE_ROWS} observations and there "
            f"are {len(problem.observed)}; drop it, or pass emulator_error='marginal'."
        )


def paper_moves(target: Target) -> list[Move]:
    needed = {
        NoiseWalk: target.n_free_noise,
        ErrorWeights: target.rank,
        NoiseLength: target.length_prior,
    }
    return [PaperStep(), *(kind() for kind, need in needed.items() if need)]


class PaperStep(Move):
    name = "site"

    def step(self, chain: Chain) -> float:
        target, state = chain.target.given(chain.state), chain.state
        if isinstance(target.response, Emulated):
            return self._compiled(chain, 1, gibbs=False)
        candidates = _propose(state.x, state.m, state.C, chain.stream)
        log_weight = target.site_log_likelihood(candidates, target.noise_variance(state.log_noise))
        chosen, value = choose_each(log_weight, uniforms(chain.stream, 2 * target.n_cases))
        check_state(value)
        chain.state = replace(state, x=take(candidates, chosen))
        return float(chosen.mean())

    def repeat(self, chain: Chain, sweeps: int) -> float | None:
        if not (isinstance(chain.target.response, Emulated) and chain.is_conjugate):
            return None
        return self._compiled(chain, sweeps, gibbs=True)

    def _compiled(self, chain: Chain, sweeps: int, gibbs: bool) -> float:
        target, state = chain.target, chain.state
        given = target.predictor, target.rows_given(state.log_noise), target.dense, target.prior
        x, m, C, moved, value = _sweeps(
            *given, gibbs, sweeps, state.x, state.m, state.C, chain.stream
        )
        check_state(value)
        chain.state = replace(state, x=x, m=m, C=C)
        return moved / (sweeps * target.n_cases)

    def cost(self, target: Target) -> float:
        costs = costs_of(target)
        each = 16 * costs.value + 19 * costs.dense if target.dense else 2 * costs.value
        return target.n_cases * (0.2 + 2 * costs.drawing) + len(target.observed) * each

    def calls(self) -> float:
        return 0.05  # many sweeps share one


@compiled
def _sweeps(
    predictor: Predictor,
    rows: Rows,
    dense: bool,
    prior: NIW,
    gibbs: bool,
    sweeps: int,
    x: np.ndarray,
    m: np.ndarray,
    C: np.ndarray,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, float]:
    (case, _, conditions, observed, noise), moved, value = rows, 0, 0.0
    for _sweep in range(sweeps):
        candidates, uniform = _propose(x, m, C, stream), uniforms(stream, 2 * len(x))
        # The proposal's density cancels the population's.
        if dense:
            order, log_weight = dense_sweep.shuffled(len(x), stream), support(candidates)
            chosen, value = dense_sweep.sweep(
                predictor, rows, prior, False, candidates, log_weight, order, uniform
            )
        else:
            mean, variance = moments(predictor, points_of(candidates, case, conditions))
            log_weight = site_log_likelihood(candidates, case, observed, noise, mean, variance)
            chosen, value = choose_each(log_weight, uniform)
        if not np.isfinite(value):
            break
        x = take(candidates, chosen)
        for c in chosen:
            moved += c
        if gibbs:
            m, C = draw_population(
                prior.mu, prior.a, prior.scale, prior.nu, prior.diagonal, x, stream
            )
    return x, m, C, moved, value


@compiled
def _propose(x: np.ndarray, m: np.ndarray, C: np.ndarray, stream: np.ndarray) -> np.ndarray:
    n_cases, q = x.shape
    factor, normal = cholesky(C), normals(stream, q * n_cases)
    candidates = np.empty((q, n_cases, 2))
    for k in range(q):
        for g in range(n_cases):
            value = m[k]
            for h in range(k + 1):
                value += factor[k, h] * normal[h * n_cases + g]
            candidates[k, g, 1] = value
    return put_first(x, candidates)
