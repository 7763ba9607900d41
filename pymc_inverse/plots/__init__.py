"""Pictures of a `Result` or a `Prediction`. Each function draws on the matplotlib axes given, or
makes its own, and returns them."""

from ._effects import effects
from ._observations import fit
from ._parameters import population, posterior
from ._runs import criterion, design, leave_one_out, progress
from ._tail import tail

__all__ = [
    "criterion",
    "design",
    "effects",
    "fit",
    "leave_one_out",
    "population",
    "posterior",
    "progress",
    "tail",
]
