"""Checks of a trace, of the emulator behind it, and of the prior."""

from ..sampling.stopping import Convergence, ConvergenceWarning
from .accuracy import Accuracy
from .convergence import brooks_gelman, check_convergence
from .weights import UnreliableWeightsError

__all__ = [
    "Accuracy",
    "Convergence",
    "ConvergenceWarning",
    "UnreliableWeightsError",
    "brooks_gelman",
    "check_convergence",
]
