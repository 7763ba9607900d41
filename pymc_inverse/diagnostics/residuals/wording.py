"""Phrases that the checks of the model's fit share."""

from collections.abc import Sequence

MAX_NAMED = 5
# An emulator may err by this many times the sd that it claims.
OVERCONFIDENCE = 3


def listed(names: Sequence[str]) -> str:
    if len(names) > MAX_NAMED:
        return f"{', '.join(names[:MAX_NAMED])} and {len(names) - MAX_NAMED} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def chance(p_value: float) -> str:
    return "p < 0.0001" if p_value < 1e-4 else f"p = {float(f'{p_value:.1g}'):g}"


def emulator_caveat(share: float, excess: float) -> str:
    """For a misfit that adds `excess` to a variance of which the emulator claims `share`."""
    if OVERCONFIDENCE**2 * share < excess or not share:
        return ""
    return " The emulator's error could also cause this, so add runs first."
