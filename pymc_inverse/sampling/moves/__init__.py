"""The Markov moves, a file each. A new one subclasses `Move` and joins one of these lists."""

from .base import Carrier, Move
from .effects import Effects
from .hamiltonian import GivenSpread, Hamiltonian
from .noise import NoiseWalk
from .noise_length import NoiseLength
from .particles import Particles
from .single_cases import SingleCases
from .stretch import Stretch
from .transport import Transport
from .weights import Weights

# Updates of one kind of unknown given the rest, which run wherever they apply.
CONDITIONAL: tuple[type[Move], ...] = (
    SingleCases,
    NoiseWalk,
    Weights,
    NoiseLength,
    Effects,
    Stretch,
)
# The cheapest first. Tuning chooses among them.
CARRIERS: tuple[type[Carrier], ...] = (Transport, Particles, Hamiltonian, GivenSpread)
# The statistics in a trace, by the name of their move.
STATISTICS = {
    name: f"{name}_acceptance" for name in (SingleCases.name, *(c.name for c in CARRIERS))
}


def acceptances(rates: dict[str, list[float]]) -> dict[str, float]:
    """Each statistic's mean from `Chain.take_rates`; NaN if its move did not run."""
    return {
        label: sum(rates[name]) / len(rates[name]) if name in rates else float("nan")
        for name, label in STATISTICS.items()
    }
