"""What learning a curve's amplitude gains, without sampling: `python -m benchmarks.amplitudes`.

Two thirds of the runs fill the box, and the others lie around a population, as a campaign's do.
Errors are root mean squares over that population. All curves are simulated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import erfc
from scipy.stats import gmean, qmc

import pymc_inverse as pmi

from .common import print_table

SEEDS, RUNS_PER_INPUT = range(100, 108), 6
TIME = np.linspace(0, 1, 30)


class Family(NamedTuple):
    curve: Callable[..., np.ndarray]
    box: list[tuple[float, float]]
    mean: list[float]
    sd: list[float]


def paris(log_c, n):
    """The cycles that a crack takes to grow from 9 mm."""
    length = 9 + 40 * TIME
    intensity = 48 * np.sqrt(np.pi * length / 1e3 / np.cos(np.pi * length / 152))
    return np.cumsum(1e-3 * np.exp(-log_c) / intensity**n, axis=-1)


def dose(absorbed, cleared, volume):
    fast, slow, hours = np.exp(absorbed), np.exp(cleared), 24 * TIME**2
    return np.exp(-volume) * fast / (fast - slow) * (np.exp(-slow * hours) - np.exp(-fast * hours))


FAMILIES = {
    "Paris' law": Family(paris, [(-26.5, -21), (2.1, 4.1)], [-23.6, 3.06], [0.05, 0.02]),
    "Creep: starts at zero": Family(
        lambda size, power: np.exp(size) * (1000 * TIME) ** power,
        [(-9, -3), (0.1, 0.9)],
        [-7, 0.35],
        [0.2, 0.03],
    ),
    "An oral dose: rises and falls": Family(
        dose, [(-1, 2), (-4, -1.2), (1.5, 5)], [0.4, -2.5, 3.4], [0.3, 0.15, 0.15]
    ),
    "A vibration: changes sign": Family(
        lambda size, damping, frequency: np.exp(size - damping * TIME) * np.sin(frequency * TIME),
        [(-3, 3), (0.5, 3), (7, 10)],
        [-1, 1.2, 8],
        [0.2, 0.15, 0.15],
    ),
    "A runaway: blows up": Family(
        lambda size, rate: size / (1 - rate * TIME) ** 2,
        [(0.5, 10), (0.1, 0.97)],
        [2, 0.8],
        [0.3, 0.03],
    ),
    "Conduction: leaves 293 K": Family(
        lambda step, speed: 293 + np.exp(step) * erfc(0.3 / np.sqrt(np.exp(speed) * TIME + 1e-12)),
        [(0, 6), (-3, 1)],
        [2, -1.5],
        [0.2, 0.2],
    ),
    "Cooling, in a snug box": Family(
        lambda start, rate: 20 + (start - 20) * np.exp(-10 * rate * TIME),
        [(60, 120), (0.1, 0.6)],
        [90, 0.3],
        [4, 0.04],
    ),
}


def trial(family, seed):
    """Whether an amplitude is chosen, the error's share of that without, and the 90% band's."""

    def run(points):
        return family.curve(*points.T[..., None])[..., None]

    rng, (low, high) = np.random.default_rng(seed), np.transpose(family.box)
    size = RUNS_PER_INPUT * low.size
    spread = qmc.scale(qmc.LatinHypercube(low.size, rng=rng).random(2 * size // 3), low, high)
    near = rng.normal(family.mean, 2 * np.array(family.sd), (size // 3, low.size))
    points = np.vstack([spread, near.clip(low, high)])
    cases = rng.normal(family.mean, family.sd, (200, low.size))
    errors = []
    for transforms in ("inputs", True):
        emulator = pmi.Kriging.learned(transforms=transforms, bounds=family.box, failure_codes=[])
        mean, sd = emulator.fit(points, run(points)).predict(cases, return_std=True)
        errors.append(np.abs(mean - run(cases)))
    share = np.linalg.norm(errors[1]) / np.linalg.norm(errors[0])
    return not emulator.is_linear_, share, np.mean(errors[1] <= 1.645 * sd + 1e-12)


if __name__ == "__main__":
    rows = []
    for name, family in FAMILIES.items():
        chosen, share, covered = np.transpose([trial(family, seed) for seed in SEEDS])
        cut = f"{1 / gmean(share):.3g} (least {1 / share.max():.2g})"
        rows.append([name, f"{chosen.sum():.0f} of {chosen.size}", cut, f"{covered.mean():.0%}"])
    print_table(["Curve", "Amplitude chosen", "Error cut by", "Within the 90% band"], rows)
