"""The Markov moves, a file each. A new one subclasses `Move` and joins one of these lists."""

from ..chain import Move
from .effects import Effects
from .error_weights import ErrorWeights
from .given_spread import GivenSpread
from .hamiltonian import Hamiltonian
from .noise import NoiseWalk
from .noise_length import NoiseLength
from .particles import Particles
from .shift import Shift
from .single_cases import SingleCases
from .stretch import Stretch
from .transport import Transport

# Updates of one kind of unknown given the rest, which run wherever they apply.
CONDITIONAL: tuple[type[Move], ...] = (
    SingleCases,
    NoiseWalk,
    ErrorWeights,
    NoiseLength,
    Effects,
    Stretch,
)
# Moves that carry X along with what pins it, the cheapest first. Tuning chooses among them.
CARRIERS: tuple[type[Move], ...] = (Transport, Particles, Shift, GivenSpread, Hamiltonian)
# The statistics in a trace, by the name of their move.
STATISTICS = {move.name: f"{move.name}_acceptance" for move in CONDITIONAL[:1] + CARRIERS}


def acceptances(rates: dict[str, list[float]]) -> dict[str, float]:
    """Each statistic's mean from `Chain.take_rates`; NaN if its move did not run."""
    return {
        label: sum(rates[name]) / len(rates[name]) if name in rates else float("nan")
        for name, label in STATISTICS.items()
    }
