"""The prior for when there is no expert."""

from typing import Any

import numpy as np
from scipy import stats

from .._checks import Immutable

# Two degrees of freedom make each correlation uniform. The scale is in widths of the box.
DF, SCALE = 2.0, 0.25


class WeakPrior(Immutable):
    """A prior that needs only the bounds, and under which an sd can be near zero.

    On the working scale, m is uniform within the bounds. Each sd is half-t with two degrees of
    freedom and a scale of a quarter of their width, and each correlation is uniform (Huang and
    Wand, 2013). It is what `prior=None` means.

    Parameters
    ----------
    correlated : bool
        False makes C diagonal, which suits few cases.
    """

    def __init__(self, correlated: bool = True) -> None:
        if not isinstance(correlated, bool | np.bool_):
            raise ValueError(f"correlated={correlated!r} is not valid; pass True or False.")
        self.correlated = bool(correlated)

    def __repr__(self) -> str:
        return f"WeakPrior(correlated={self.correlated})"


def weak_marginal(name: str, low: np.ndarray, high: np.ndarray) -> Any:
    """As `NIWPrior.marginal`, for "m" or "variance"."""
    if name == "m":
        return stats.uniform(low, high - low)
    return stats.f(1, DF, scale=(SCALE * (high - low)) ** 2)
