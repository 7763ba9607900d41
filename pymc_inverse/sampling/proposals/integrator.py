"""Follow Hamilton's equations, bouncing off the faces of the unit cube."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._compiled import compiled
from ..target import State
from ..target.core import Gradient
from .mass import Inverse, Momenta, mobility, velocities

# The three-stage scheme of Blanes, Casas and Sanz-Serna (2014), which takes longer steps than the
# leapfrog. A round is kick, drift, kick, drift, kick, drift, with its first kick split between its
# two ends; each sums to 3 steps.
KICKS = (0.713280658, 1.143359671, 1.143359671)
DRIFTS = (0.888585128, 1.222829744, 0.888585128)
N_STAGES = len(KICKS)
# A trajectory is given up after so many bounces in one drift, or with a global so many prior sds
# out. Both depend on the trajectory alone, and equally on its reverse, so the move stays exact.
MAX_BOUNCES, MAX_SDS = 200, 100.0


class Phase(NamedTuple):
    """A position and its momenta, which are changed in place."""

    x: np.ndarray  # flat
    values: np.ndarray
    momentum: np.ndarray  # of x
    spin: np.ndarray  # of the mass's collapsed globals, and then of the values


class Trajectory(NamedTuple):
    end: State
    energy_lost: float  # the logarithm of the acceptance ratio
    likelihood_gained: float


def integrate(
    gradient: Callable[[np.ndarray, np.ndarray], Gradient],
    start: State,
    inverse: Inverse,
    momenta: Momenta,
    step: float,
    n_rounds: int,
) -> Trajectory:
    x, values = start.x.copy(), start.values.copy()
    phase = Phase(x.ravel(), values, momenta.inputs.ravel(), momenta.globals)
    first = force = gradient(x, values)
    energy = _kick_and_drift(phase, inverse, force.inputs, force.values, 0.0, 0.0) - force.value
    for stage in range(n_rounds * N_STAGES):
        kick = step * KICKS[stage % N_STAGES] * (1.0 if stage else 0.5)
        drift = step * DRIFTS[stage % N_STAGES]
        if not _kick_and_drift(phase, inverse, force.inputs, force.values, kick, drift) < np.inf:
            return Trajectory(start, -np.inf, 0.0)
        force = gradient(x, values)
    kinetic = _kick_and_drift(phase, inverse, force.inputs, force.values, step * KICKS[0] / 2, 0.0)
    end = State(x, start.m, start.C, values)
    return Trajectory(end, energy - kinetic + force.value, force.likelihood - first.likelihood)


@compiled
def _kick_and_drift(
    phase: Phase,
    inverse: Inverse,
    on_inputs: np.ndarray,
    on_values: np.ndarray,
    kick: float,
    drift: float,
) -> float:
    """Returns the kinetic energy, which a drift keeps; infinity if it was given up."""
    x, values, momentum, spin = phase
    n_cases, q = on_inputs.shape
    n_collapsed = spin.size - values.size
    for g in range(n_cases):
        for k in range(q):
            momentum[g * q + k] += kick * on_inputs[g, k]
    for k in range(values.size):
        spin[n_collapsed + k] += kick * on_values[k]

    velocity = np.empty(x.size)
    for _ in range(MAX_BOUNCES):
        rates = velocities(inverse, momentum, spin, velocity)
        time, hit, kinetic = drift, -1, 0.0
        for i in range(x.size):
            kinetic += 0.5 * momentum[i] * velocity[i]
            room = 1.0 - x[i] if velocity[i] > 0 else x[i]
            if room < time * abs(velocity[i]):
                time, hit = room / abs(velocity[i]), i
        for k in range(spin.size):
            kinetic += 0.5 * spin[k] * rates[k]

        for i in range(x.size):
            moved = x[i] + time * velocity[i]
            x[i] = 0.0 if moved < 0 else 1.0 if moved > 1 else moved
        for k in range(values.size):
            values[k] += time * rates[n_collapsed + k]
            if not abs(values[k]) < MAX_SDS:
                return np.inf
        if hit < 0:
            return kinetic
        momentum[hit] -= 2 * velocity[hit] / mobility(inverse, hit)
        drift -= time
    return np.inf
