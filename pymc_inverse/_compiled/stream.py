"""Random numbers inside compiled loops, where NumPy's would cost more than the emulator.

A stream is the counter of a SplitMix64 generator, which vectorises. It starts at a place that
a NumPy Generator picks among 2^64.
"""

import numpy as np

from .cache import compiled, inlined
from .lanes import LANES, load, sqrt, store
from .numerics import log_positive, padded

_STEP = np.uint64(0x9E3779B97F4A7C15)


def new_stream(rng: np.random.Generator) -> np.ndarray:
    return np.array([rng.integers(2**64, dtype=np.uint64)])


@inlined
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def uniforms(stream: np.ndarray, size: int) -> np.ndarray:
    """Strictly between 0 and 1."""
    out, counter = np.empty(size), stream[0]
    for i in range(size):
        counter += _STEP
        out[i] = (np.int64(_scramble(counter) >> np.uint64(12)) + 0.5) * 2.0**-52
    stream[0] = counter
    return out


@compiled
def normals(stream: np.ndarray, size: int) -> np.ndarray:
    """By Box and Muller's transform, with the angle within ±π/2 and the sine from its series."""
    width = padded(size)
    out = uniforms(stream, 2 * width)
    for at in range(0, width, LANES):
        angle = np.pi * (load(out, (width + at,)) - 0.5)
        sine, square = angle, angle * angle
        for k in range(18, 0, -2):
            sine = angle - sine * square * (1 / (k * (k + 1)))
        store(out, (at,), sine * sqrt(-2.0 * log_positive(load(out, (at,)))))
    return out[:size]


@compiled
def chi_squares(stream: np.ndarray, df: int, size: int) -> np.ndarray:
    """For a small, whole df of at least 2."""
    width = padded(size)
    out, odd = uniforms(stream, df // 2 * width), normals(stream, df % 2 * width)
    for at in range(0, width, LANES):
        product = load(out, (at,))
        for k in range(1, df // 2):
            product *= load(out, (k * width + at,))
        value = -2.0 * log_positive(product)
        if df % 2:
            value += load(odd, (at,)) * load(odd, (at,))
        store(out, (at,), value)
    return out[:size]


@compiled
def gamma(stream: np.ndarray, shape: float) -> float:
    """By Marsaglia and Tsang's rejection method."""
    centre = shape + (shape < 1) - 1 / 3
    while True:
        u = uniforms(stream, 4)
        normal = np.sqrt(-2 * np.log(u[0])) * np.cos(np.pi * u[1])
        cube = (1 + normal / np.sqrt(9 * centre)) ** 3
        if cube > 0 and np.log(u[2]) < normal**2 / 2 + centre * (1 - cube + np.log(cube)):
            return centre * cube * (u[3] ** (1 / shape) if shape < 1 else 1.0)
