"""Bring back chains that are caught in a false mode, as where an emulator is far from its runs."""

from collections.abc import Sequence

from ..chain import Chain
from ..likelihood.exact import log_likelihood

# No mode's width makes up for a log-likelihood this far below another's: per unknown, and besides.
DEFICIT, MARGIN = 2.0, 50.0


def recall(chains: Sequence[Chain], others: Sequence[Chain] = ()) -> bool:
    """Move each hopeless chain to where a good one of either group is. Returns whether any was."""
    everyone = [*chains, *others]
    values = [
        log_likelihood(c.target.given(c.state), c.state.x, c.state.log_noise) for c in everyone
    ]
    size = chains[0].state.x.size + chains[0].target.global_precision.size
    least = max(values) - DEFICIT * size - MARGIN
    good = [chain for chain, value in zip(everyone, values, strict=True) if not value < least]
    strays = [chain for chain in chains if chain not in good]
    for k, chain in enumerate(strays):
        chain.target, chain.state = good[k % len(good)].target, good[k % len(good)].state
    return bool(strays)
