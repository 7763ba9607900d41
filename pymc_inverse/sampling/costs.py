"""The work in a move's parts, counted rather than timed so that a seed fixes every choice.

The unit is roughly a microsecond. `python -m benchmarks.costs` sets the counts beside the clock;
they need only be right within a factor of about two, since they rank moves and set their shares.
"""

from typing import NamedTuple

import numpy as np

from .._compiled.lanes import LANES
from .target import Target

# One kernel at one point: a constant, and for each feature, pair of features and product.
POINT, FEATURE, FEATURE_PAIR, PRODUCT = 0.012, 0.0016, 2.5e-5, 1e-3
# A gradient takes this many values' time. That of the mean alone is linear in the features.
SLOPE, MEAN_SLOPE_FEATURE = 2.5, 0.0026
# Dense error, for an output: NumPy's calls, each pair of rows, and each product in its algebra.
DENSE_CALLS, DENSE_PAIR, DENSE_PRODUCT = 60.0, 0.02, 2e-4
# For a candidate: drawing one input; a density's constant, and each of its q (q + 1) products.
DRAW, DENSITY, DENSITY_PRODUCT = 0.006, 2e-4, 8e-5
# Python's share: a call of compiled code, and a global or a noise that NumPy serves.
CALL, NUMPY = 8.0, 30.0


class Cost(NamedTuple):
    work: float
    calls: float = 5  # of compiled code, each of which must wait for the interpreter's lock


class Costs(NamedTuple):
    # At all the sites: the response, its gradient, that of its mean alone, and the dense error.
    value: float
    slope: float
    mean_slope: float
    dense: float
    # For all the cases: drawing a candidate, and a Student or normal density of it.
    drawing: float
    density: float

    @classmethod
    def of(cls, target: Target) -> "Costs":
        n, q = target.data.n_sites, target.q
        work = target.given(np.zeros(target.unknowns.size)).response.work
        point = POINT + work.features * (FEATURE + FEATURE_PAIR * work.features)
        point = work.kernels * (point + PRODUCT * work.products)
        in_python = CALL * work.calls
        in_python += NUMPY * (len(target.unknowns.rows) + (not target.noise.is_normal))
        dense = DENSE_CALLS + n**2 * (DENSE_PAIR + DENSE_PRODUCT * (n + work.features))
        return cls(
            value=n * point + work.calls - 1,
            slope=max(n, LANES * work.calls) * SLOPE * point + in_python,
            mean_slope=n * work.kernels * work.features * MEAN_SLOPE_FEATURE + in_python,
            dense=target.error.couples_cases * work.kernels * dense,
            drawing=target.n_cases * q * DRAW,
            density=target.n_cases * (DENSITY + DENSITY_PRODUCT * q * (q + 1)),
        )
