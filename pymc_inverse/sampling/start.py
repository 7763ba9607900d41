"""States to begin from, for a given population or for a dispersed one."""

from dataclasses import replace

import numpy as np

from .._compiled.stream import new_stream
from .proposals.level_sets import INSIDE, fit_mixture
from .proposals.mixture import draw, log_density
from .target import Part, State, Target
from .target.candidates import as_candidates, put_first, take

# In widths of the box: the widest population to start from, and the sd that widens its mixtures.
WIDEST, WIDENING = 0.4, 0.1
# Where a simulator gives no answer: the draws of the globals, and for each the inputs to try.
N_ATTEMPTS, N_TRIES = 50, 256


def dispersed_state(target: Target, rng: np.random.Generator) -> State:
    """A start spread more widely than the posterior: a draw of the prior, held within the box."""
    m, C = target.population.prior.dispersed(rng)
    m = np.where((m > 0.05) & (m < 0.95), m, rng.uniform(0.1, 0.9, target.q))
    shrink = np.minimum(1, WIDEST / np.sqrt(np.diag(C)))
    return state_around(target, m, C * np.outer(shrink, shrink), rng, Part.GLOBALS)


def state_around(
    target: Target,
    m: np.ndarray,
    C: np.ndarray,
    rng: np.random.Generator,
    dispersed: Part = Part.OTHER,
) -> State:
    """A state with this (m, C), and inputs and globals that roughly explain the observations."""
    unknowns, sd = target.unknowns, np.zeros(target.unknowns.size)
    for name, row in unknowns.rows.items():
        sd[unknowns.spans[name]] = row.start_sd * (row.part in dispersed)
    middle = np.full((target.n_cases, target.q), 0.5)
    for attempt in range(N_ATTEMPTS):
        values = (1 + 2 * attempt / N_ATTEMPTS) * sd * rng.standard_normal(sd.size)
        state = with_inputs(target, State(middle, m, C, values), rng)
        if target.given(values).log_likelihood(state.x) > -np.inf:
            return state
    raise FloatingPointError(
        "No start was found at which the simulator is finite for every case; narrow the bounds to "
        "where it is."
    )


def with_inputs(
    target: Target, state: State, rng: np.random.Generator, widening: float = WIDENING
) -> State:
    """By importance resampling among each case's present inputs and draws of its mixture."""
    if not target.q:
        return state
    given, m, C = target.given(state.values), state.m, state.C
    mixture = fit_mixture(given, m, C + widening**2 * np.eye(target.q), 4, rng)
    drawn, centres = draw(mixture, 8, new_stream(rng)), mixture.centre.transpose(2, 0, 1)
    x = np.concatenate([drawn, centres, as_candidates(state.x)], axis=2)
    x = np.ascontiguousarray(x.clip(INSIDE, 1 - INSIDE))
    fit = given.case_log_likelihood(x)
    if np.isneginf(fit).all(axis=1).any():
        anywhere = put_first(state.x, rng.random((target.q, target.n_cases, N_TRIES)))
        x = np.concatenate([x, anywhere], axis=2)
        fit = given.case_log_likelihood(x)
    score = fit + given.population.log_density(x, m, C) - log_density(mixture, x)
    return replace(state, x=take(x, (score + rng.gumbel(size=score.shape)).argmax(axis=1)))
