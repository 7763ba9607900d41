"""The work in a chain's moves, counted rather than timed so that a seed fixes every choice."""

from ..response import Emulated
from .chain import Chain
from .particles import N_PARTICLES, N_REFRESHED, N_STEPS


def move_costs(chain: Chain) -> dict[str, float]:
    """Roughly, the microseconds per sweep of each move in use."""
    target = chain.target
    n, p = target.observed.shape
    # Per row: the response, its gradient, the gradient of its mean, and the joint covariance.
    value, coupled = 0.05 * p, 0.0
    slope = mean_slope = value * (target.q + 1)
    if isinstance(target.response, Emulated):
        size = target.response.predictor.weights.shape[1]
        value, mean_slope = p * size * (0.003 + 4e-5 * size), 0.004 * p * size
        slope = 2.2 * value
        coupled = target.joint * p * n * (0.003 + 4e-5 * (n + size))
    costs = {}
    if chain.site_share:
        each = (chain.tries + 1) * (0.15 + value + coupled) + 25 * coupled
        costs["site"] = chain.site_share * (60 + n * each)
    if chain.particles is not None:
        weighing = 0.001 * N_STEPS * N_PARTICLES * (1 + target.q**2 / 8) * target.n_cases
        costs["particle"] = 80 + weighing + n * (N_REFRESHED * (0.15 + value) + 8 * coupled)
    if (move := chain.hamiltonian) is not None:
        force = slope + 5 * coupled if move.frozen is None else mean_slope
        costs["hamiltonian"] = 80 + move.n_steps * (15 + n * (force + 0.01 * target.q))
    return costs
