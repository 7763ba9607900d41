"""Whether importance weights can be trusted."""

import numpy as np

from .._compat import pareto_smooth

MAX_PARETO_K = 0.7


class UnreliableWeightsError(RuntimeError):
    """The emulator's posterior is too far from the simulator's for reweighting to be trusted."""


def smoothed_weights(log_ratio: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised, Pareto-smoothed weights and their k-hat."""
    # Weights this even have no tail to fit, and need no smoothing.
    even = np.ptp(log_ratio) < 0.5
    log_weights, k = (log_ratio, 0.0) if even else pareto_smooth(log_ratio)
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    if not k <= min(MAX_PARETO_K, 1 - 1 / np.log10(log_ratio.size)):
        raise UnreliableWeightsError(
            f"The importance weights have a Pareto k-hat of {k:.2f}, so a few draws would decide "
            "the answer. Add runs to the emulator, or pass the simulator to pmi.sample."
        )
    return weights, k
