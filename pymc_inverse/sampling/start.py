"""Where a chain begins."""

from dataclasses import replace

import numpy as np

from .._compiled.stream import new_stream
from .candidates import take
from .likelihood.exact import gradient
from .proposals.level_sets import fit_mixture
from .proposals.mass import Mass
from .proposals.mixture import draw, log_density
from .target import State, Target

N_DESCENTS, N_HALVINGS = 25, 8


def dispersed_state(target: Target, rng: np.random.Generator) -> State:
    """A start spread more widely than the posterior: a draw of the prior, held within the box."""
    if target.prior.a:
        m, C = target.prior.draw(np.empty((0, target.q)), new_stream(rng))
    else:
        m, C = rng.uniform(0.25, 0.75, target.q), np.diag(rng.uniform(0.05, 0.25, target.q) ** 2)
    m = np.where((m > 0.05) & (m < 0.95), m, rng.uniform(0.1, 0.9, target.q))
    C = C * np.outer(*2 * [np.minimum(1, 0.4 / np.sqrt(np.diag(C)))])
    log_sd = np.zeros(1) if target.noise_log_sd is None else target.noise_log_sd
    log_noise = log_sd * rng.standard_normal(target.n_outputs)
    return state_around(target, m, C, log_noise, rng)


def state_around(
    target: Target, m: np.ndarray, C: np.ndarray, log_noise: np.ndarray, rng: np.random.Generator
) -> State:
    """A state with this (m, C), and inputs and globals that roughly explain the observations."""
    state = target.state_of(np.zeros((target.n_cases, target.q)), m, C, 0 * target.global_precision)
    state = replace(state, log_noise=log_noise, shared=rng.normal(0, 0.5, target.n_shared))
    state = _with_inputs(target, state, rng)
    if target.n_shared or target.n_functions:
        state = _with_inputs(target, _descend(target, state), rng)
    return state


def _with_inputs(target: Target, state: State, rng: np.random.Generator) -> State:
    if not target.q:
        return state
    target, m, C = target.given(state), state.m, state.C
    noise = target.noise_variance(state.log_noise)
    mixture = fit_mixture(target, m, C + 0.01 * np.eye(target.q), noise, 4, rng)
    drawn = np.clip(draw(mixture, 8, new_stream(rng)), 1e-6, 1 - 1e-6)
    centres = np.clip(mixture.centre.transpose(2, 0, 1), 1e-6, 1 - 1e-6)
    x = np.ascontiguousarray(np.concatenate([drawn, centres], axis=2))
    score = target.site_log_likelihood(x, noise) + target.population(x, m, C)
    best = (score - log_density(mixture, x) + rng.gumbel(size=score.shape)).argmax(axis=1)
    return replace(state, x=take(x, best))


def _descend(target: Target, state: State) -> State:
    """Gauss-Newton steps in the inputs, the shared inputs and the weights, all together."""
    precision, stiffness = np.linalg.inv(state.C), target.global_precision.copy()
    moves = np.ones(stiffness.size, dtype=bool)
    moves[: target.n_free_noise + state.log_relative.size] = False
    moves[stiffness.size - state.effects.size :] = False

    def judge(x: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, d_points, d_globals = gradient(target, x, values)
        gaps = x - target.prior.given(x).mu
        value -= ((gaps @ precision * gaps).sum() + stiffness @ values**2) / 2
        on_inputs = target.by_case(d_points[:, : target.q]) - gaps @ precision
        return value, on_inputs, moves * (d_globals - stiffness * values)

    x, values = state.x, target.globals_of(state)
    now = judge(x, values)
    for _ in range(N_DESCENTS):
        step, shift = Mass.of(target, [state], precision).solve(*now[1:])
        for length in 0.5 ** np.arange(N_HALVINGS) / max(np.abs(shift).max(), 1):
            trial = np.clip(x + length * step, 1e-6, 1 - 1e-6), values + length * moves * shift
            if (then := judge(*trial))[0] > now[0]:
                break
        else:
            break
        (x, values), gain, now = trial, then[0] - now[0], then
        state = target.state_of(x, np.clip(target.prior.given(x).mu, 0.02, 0.98), state.C, values)
        if gain < 0.1:
            break
    return state
