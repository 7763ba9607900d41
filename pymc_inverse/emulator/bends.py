"""The transforms that an emulator learns. A bend is the identity at c = 0, tends to a logarithm as
c grows, and to its mirror image as c falls."""

import numpy as np

from .surface import MAX_EXPONENT

# Nearer to 0, dividing by a bend would lose too many digits.
LEAST_BEND = 1e-5


def away_from_zero(bends: np.ndarray) -> np.ndarray:
    return np.where(np.abs(bends) < LEAST_BEND, LEAST_BEND, bends)


def bent_inputs(z: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log(1 + (e^c - 1) u) / c for u = z + 1/2, straight beyond [0, 1]; and its slope in c."""
    c, u = bends[:, None], z + 0.5
    growth, inside = np.expm1(c), u.clip(0, 1)
    grown = 1 + growth * inside
    beyond = (u - inside) / grown
    bent = (np.log1p(growth * inside) + growth * beyond) / c
    return bent, ((growth + 1) * (inside + beyond) / grown - bent) / c


def bent_output(y: np.ndarray, bend: np.ndarray | float) -> np.ndarray:
    """The latent value, which at y = 0 is 0 and has slope 1."""
    if isinstance(bend, float):
        return np.log1p(bend * y) / bend if bend else y
    return np.where(bend, np.log1p(bend * y) / np.where(bend, bend, 1), y)


def unbent_output(latent: np.ndarray, bend: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `bent_output`, and its slope."""
    exponent = np.minimum(bend * latent, MAX_EXPONENT)
    return np.where(bend, np.expm1(exponent) / np.where(bend, bend, 1), latent), np.exp(exponent)
