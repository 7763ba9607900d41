"""A chain's start under `pm.sample`: the user's initial values, and a peak's for the rest.

PyMC does not say which values the user gave, so those that are its defaults count as not given.
"""

import warnings

import numpy as np

from ..chain import Chain
from ..modes.search import Peaks
from ..modes.strata import tuned_modes
from ..start import state_around
from ..target import State, Target
from ..tuning.setup import PILOT_SWEEPS


def lacks_inputs(state: State) -> bool:
    """Whether X is at its default, the middle of the box."""
    return np.allclose(state.x, 0.5)


def completed(state: State, peaks: Peaks, rng: np.random.Generator, afresh: bool = False) -> State:
    """`afresh` uses the given values only if the model rules out the dispersed ones."""
    if not afresh and not lacks_inputs(state):
        return state
    target, dispersed = peaks.target, peaks.start(rng)
    extra = target.population.extra
    m_given, C_given = (False, False) if afresh else _differ_from_defaults(state, target)
    if m_given and not C_given:  # starts about one peak share its C, so each chain draws its own
        chain = Chain(target, dispersed, rng)
        chain.draw_population()
        dispersed = chain.state
    m, C = state.m if m_given else dispersed.m, state.C if C_given else dispersed.C
    if extra is not None and not np.isfinite(extra(m, C)):
        m, C = state.m, state.C
    elif not m_given and not C_given:
        return dispersed
    return state_around(target, m, C, rng)


def warn_of_modes(peaks: Peaks) -> None:
    """PyMC's chains each stay in one mode, and all may happen to start in the same."""
    if len(peaks.near_best) < 2:
        return
    modes = tuned_modes(peaks, None, np.random.default_rng(0).spawn(2), PILOT_SWEEPS)
    if len(modes.chains) > 1:
        cube = peaks.target.population.cube
        places = [cube.from_unit(own[0].state.m) for own in modes.chains]
        warnings.warn(
            f"The posterior has separate modes, near m = {' and near '.join(map(str, places))}, "
            "and each of pm.sample's chains stays in one. Use pmi.sample, which draws each at its "
            "weight, or leave only one within the bounds.",
            stacklevel=2,
        )


def _differ_from_defaults(state: State, target: Target) -> tuple[bool, bool]:
    """Whether m and C are not the prior's modes. The tolerances cover the rounding of float32."""
    prior, cube = target.population.prior.niw, target.population.cube
    m, mu = cube.from_unit(state.m), cube.from_unit(prior.mu)
    mode = prior.scale / (prior.nu + target.q + 1)
    sd = np.sqrt(np.diag(mode))
    m_differs = np.abs(m - mu) > 2e-7 * np.abs(mu) + 1e-9 * cube.width
    C_differs = np.abs(state.C - mode) > 1e-5 * np.outer(sd, sd)
    return bool(m_differs.any()), bool(C_differs.any())
