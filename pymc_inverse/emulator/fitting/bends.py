"""The transforms that an emulator learns. A bend is the identity at c = 0, tends to a logarithm as
c grows, and to its mirror image as c falls."""

import numpy as np

from ..._compiled import compiled, inlined
from ..._compiled.lanes import greater, lesser
from ..predictor.surface import MAX_EXPONENT

# Nearer to 0, dividing by a bend would lose too many digits.
LEAST_BEND = 1e-5


@inlined
def away_from_zero(bend: float) -> float:
    return LEAST_BEND if abs(bend) < LEAST_BEND else bend


@compiled
def bent_inputs(z: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(1 + (e^c - 1) u) / c for u = z + 1/2, straight beyond [0, 1]; and its slope in c."""
    bent, slope = np.empty(z.shape), np.empty(z.shape)
    for k in range(len(z)):
        c = away_from_zero(bends[k])
        growth = np.expm1(c)
        for i in range(z.shape[1]):
            inside = lesser(greater(z[k, i] + 0.5, 0.0), 1.0)
            grown = 1 + growth * inside
            beyond = (z[k, i] + 0.5 - inside) / grown
            bent[k, i] = (np.log1p(growth * inside) + growth * beyond) / c
            slope[k, i] = ((growth + 1) * (inside + beyond) / grown - bent[k, i]) / c
    return bent, slope


def bent_output(y: np.ndarray, bend: np.ndarray | float) -> np.ndarray:
    """The latent value, which at y = 0 is 0 and has slope 1."""
    if isinstance(bend, float):
        return np.log1p(bend * y) / bend if bend else y
    return np.where(bend, np.log1p(bend * y) / np.where(bend, bend, 1), y)


def unbent_output(latent: np.ndarray, bend: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `bent_output`, and its slope."""
    exponent = np.minimum(bend * latent, MAX_EXPONENT)
    return np.where(bend, np.expm1(exponent) / np.where(bend, bend, 1), latent), np.exp(exponent)
