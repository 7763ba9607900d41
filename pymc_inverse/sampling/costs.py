"""The work in a move's parts, counted rather than timed so that a seed fixes every choice.

The unit is roughly a microsecond of one current processor.
"""

from typing import NamedTuple

from ..emulator.mapped import Mapped
from ..emulator.response import Emulated
from .target import Target


class Costs(NamedTuple):
    # Per row: the response, its gradient, that of its mean alone, and the dense covariance.
    value: float
    slope: float
    mean_slope: float
    dense: float
    # Per case: drawing a candidate, and a Student or normal density of it.
    drawing: float
    density: float


def costs_of(target: Target) -> Costs:
    (n, p), q = target.observed.shape, target.q
    per_case = 0.006 * q, 0.0002 + 0.00008 * q * (q + 1)
    if isinstance(target.response, Mapped):
        return Costs(*_mapped(target.response, n, target.rank), 0.0, *per_case)
    if not isinstance(target.response, Emulated):
        return Costs(0.05 * p, 0.05 * p * (q + 1), 0.05 * p * (q + 1), 0.0, *per_case)
    size = target.response.predictor.weights.shape[1] + target.rank
    value = p * (0.012 + size * (0.0016 + 2.5e-5 * size))
    dense = target.dense * p * (0.09 + n * (0.0017 + 5e-5 * (n + size)))
    return Costs(value, 2.5 * value, 0.0026 * p * size, dense, *per_case)


def _mapped(response: Mapped, n: int, rank: int) -> tuple[float, float, float]:
    """Each experiment takes a call of its own, and a whole set of lanes."""
    _, outputs, entries, count = response.mapping.shape
    size = sum(field.coefficients.shape[2] for field in response.fields) / len(response.fields)
    size, calls = size + rank / count / len(response.fields), len(response.fields) / n
    value = outputs * (
        0.03 + size * (0.0016 + 2.5e-5 * size + 1e-4 * count) + 6e-4 * entries * count
    )
    slope = (
        (2.5 * value + 0.03 * outputs * count) * max(1, 16 * calls)
        + 10 * calls
        + (50 + 60 * (rank > 0)) / n
    )
    return value * max(1, 2 * calls) + calls, slope, slope
