"""Pictures of a `Result`. Each function draws on the matplotlib axes given, or makes its own, and
returns them."""

from ._observations import fit
from ._parameters import population, posterior
from ._runs import criterion, design, leave_one_out, progress

__all__ = ["criterion", "design", "fit", "leave_one_out", "population", "posterior", "progress"]
