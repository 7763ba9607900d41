"""A chain's start under `pm.sample`: the user's initial values, and dispersed ones for the rest.

PyMC does not say which values the user gave, so those that are its defaults count as not given.
"""

from collections.abc import Callable

import numpy as np

from ..start import dispersed_state, state_around
from ..target import State, Target


def lacks_inputs(state: State) -> bool:
    """Whether X is at its default, the middle of the box."""
    return np.allclose(state.x, 0.5)


def completed(
    state: State,
    target: Target,
    extra: Callable[[np.ndarray, np.ndarray], float] | None,
    rng: np.random.Generator,
    afresh: bool = False,
) -> State:
    """`afresh` uses the given values only if the model rules out the dispersed ones."""
    if not afresh and not lacks_inputs(state):
        return state
    prior, dispersed = target.prior, dispersed_state(target, rng)
    mode = prior.scale / (prior.nu + target.q + 1)
    sd = np.sqrt(np.diag(mode))
    # The tolerances cover the rounding of float32.
    natural = target.from_unit(state.m, mode)[0], target.from_unit(prior.mu, mode)[0]
    m_given = (
        np.abs(natural[0] - natural[1]) > 2e-7 * np.abs(natural[1]) + 1e-9 * target.unit
    ).any()
    C_given = (np.abs(state.C - mode) > 1e-5 * np.outer(sd, sd)).any()
    m_given, C_given = m_given and not afresh, C_given and not afresh
    m, C = state.m if m_given else dispersed.m, state.C if C_given else dispersed.C
    if extra is not None and not np.isfinite(extra(m, C)):
        m, C = state.m, state.C
    elif not m_given and not C_given:
        return dispersed
    return state_around(target, m, C, state.log_noise, rng)
