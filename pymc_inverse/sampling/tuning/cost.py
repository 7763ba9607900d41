"""The work in a chain's moves, counted rather than timed so that a seed fixes every choice."""

from ..._compiled.lanes import LANES
from ...emulator.response import Emulated
from ..chain import Chain
from ..likelihood import FrozenError

LONG_CALL = 50


def move_costs(chain: Chain) -> dict[str, float]:
    """Roughly, the microseconds per sweep of each move in use."""
    target = chain.target
    (n, p), q = target.observed.shape, target.q
    # Per row: the response, its gradient, and the joint covariance.
    value, coupled = 0.05 * p, 0.0
    slope = value * (q + 1)
    if isinstance(target.response, Emulated):
        size = target.response.predictor.weights.shape[1]
        value = p * (0.012 + size * (0.0016 + 2.5e-5 * size))
        slope = 2.5 * value
        coupled = target.joint * p * (0.09 + n * (0.0017 + 5e-5 * (n + size)))
    # Per case: drawing a candidate, and a Student or normal density of it.
    drawing, density = 0.006 * q, 0.0002 + 0.00008 * q * (q + 1)
    n_pieces = 0 if chain.mixture is None else chain.mixture.height.shape[1]
    costs = {}
    if chain.site_share:
        tries = chain.tries + 1
        proposing = target.n_cases * (0.2 + tries * drawing + LANES * n_pieces * density)
        each = LANES * (value + coupled) + 3 * coupled if target.joint else tries * value
        costs["site"] = chain.site_share * (15 * (not chain.is_plain) + proposing + n * each)
    if (pool := chain.particles) is not None:
        weighing = target.n_cases * (
            drawing + n_pieces * density + pool.n_steps * (density + 0.0007)
        )
        costs["particle"] = 40 + pool.size * (weighing + n * value) + 2 * n * (value + coupled)
    if (move := chain.hamiltonian) is not None:
        force = slope + 1.7 * coupled
        if isinstance(move.frozen, FrozenError):
            force = 0.0026 * move.frozen.predictor.weights.size
        costs["hamiltonian"] = 50 + move.n_steps * (10 + n * (force + 0.005 * q * q))
    return costs


def suits_threads(chain: Chain, sweeps: int | None) -> bool:
    """Whether compiled calls last long enough to outweigh the wait for the interpreter's lock."""
    if not isinstance(chain.target.response, Emulated):
        return False  # a user's function need not be safe in threads
    cost = sum(move_costs(chain).values())
    if chain.is_plain:
        return cost * (sweeps or chain.sweeps) > 2 * LONG_CALL
    steps = 0 if chain.hamiltonian is None else chain.hamiltonian.n_steps
    return cost > (8 + 3 * steps) * LONG_CALL
