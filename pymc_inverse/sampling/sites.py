"""Metropolis-Hastings updates of each case's inputs given (m, C)."""

from dataclasses import replace

import numpy as np

from .._numerics import cholesky, compiled
from ..response import Emulated
from . import joint
from .mixture import Mixture
from .target import State, Target, as_candidates, population, support


def update_sites(
    target: Target, state: State, mixture: Mixture | None, tries: int, rng: np.random.Generator
) -> tuple[State, float]:
    """One sweep in random order with `tries` proposals per case; also the share that moved.

    Without a mixture the proposal is the paper's, N(m, C).
    """
    if mixture is None:
        normal = rng.standard_normal((target.q, target.n_cases * tries))
        fresh = (state.m[:, None] + cholesky(state.C) @ normal).reshape(target.q, -1, tries)
    else:
        fresh = mixture.draw(tries, rng)
    candidates = np.concatenate([as_candidates(state.x), fresh], axis=2)
    log_weight = support(candidates)
    if mixture is not None:
        log_weight += population(candidates, state.m, state.C) - mixture.log_density(candidates)
    # Independent cases need no order.
    order = rng.permutation(target.n_cases) if target.joint else None
    uniform = rng.random((target.n_cases, 2))
    chosen = select(target, state.log_noise, candidates, log_weight, order, uniform)
    x = candidates[:, np.arange(target.n_cases), chosen].T.copy()
    return replace(state, x=x), np.count_nonzero(chosen) / chosen.size


def select(
    target: Target,
    log_noise: np.ndarray,
    candidates: np.ndarray,
    log_weight: np.ndarray,
    order: np.ndarray | None,
    uniform: np.ndarray,
) -> np.ndarray:
    """Add the likelihood to `log_weight`, in place, and choose a candidate for each case."""
    noise = target.noise_variance(log_noise)
    if order is None:
        log_weight += target.site_log_likelihood(candidates, noise)
        check_finite(log_weight[:, 0].sum())
        return _choose_each(log_weight, uniform)
    assert isinstance(target.response, Emulated)
    chosen, before = joint.sweep(
        target.response.predictor,
        target.points(candidates),
        target.first_row,
        target.observed,
        noise,
        log_weight,
        order,
        uniform,
    )
    check_finite(before)
    return chosen


def check_finite(log_likelihood: float) -> None:
    if not np.isfinite(log_likelihood):
        raise FloatingPointError(
            f"The log-likelihood of the chain's state is {log_likelihood}. Start X within its "
            "bounds; if it is, noise_sd is below the emulator's rounding error, so raise it or "
            "pass emulator_error='marginal'."
        )


@compiled
def _choose_each(log_weight: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    chosen = np.empty(log_weight.shape[0], np.int64)
    for g in range(chosen.size):
        chosen[g] = joint.choose(log_weight[g], uniform[g, 0], uniform[g, 1])
    return chosen
