"""Checks of a trace, of the emulator behind it, and of the prior."""

from ..convergence import Convergence, ConvergenceWarning, brooks_gelman, check_convergence
from .accuracy import Accuracy
from .reweighting import UnreliableWeightsError

__all__ = [
    "Accuracy",
    "Convergence",
    "ConvergenceWarning",
    "UnreliableWeightsError",
    "brooks_gelman",
    "check_convergence",
]
