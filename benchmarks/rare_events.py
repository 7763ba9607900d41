"""Rare events with known inputs. Each is that a function of independent inputs falls below 0.

The RP problems and their probabilities are those of otbenchmark 0.2.1. This file needs only NumPy
and SciPy, so that `benchmarks.ak_mcs` can read it in an environment of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Event(NamedTuple):
    margin: Callable  # of the inputs, each an argument
    laws: list
    probability: float


def four_branches(a, b):
    along, across = (a + b) / np.sqrt(2), a - b
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 6 / np.sqrt(2) - np.abs(across))


def oscillator(mass, first, second, reach, time, force):
    frequency = np.sqrt((first + second) / mass)
    return 3 * reach - np.abs(2 * force / (mass * frequency**2) * np.sin(frequency * time / 2))


def oscillator_laws(force):
    moments = (1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), force
    return [stats.norm(*each) for each in moments]


def dyke(flow, friction, downstream, upstream, width, length, bank, height):
    slope = (upstream - downstream) / length
    return bank + height - downstream - (flow / (friction * width * np.sqrt(slope))) ** 0.6


class PositiveGumbel(stats.rv_continuous):
    """The dyke's discharge, which is cut at 0."""

    whole = stats.gumbel_r(1013, 558)

    def _cdf(self, x):
        return 1 - self.whole.sf(x) / self.whole.sf(0)

    def _ppf(self, chance):
        return self._isf(1 - chance).clip(1e-9)

    def _isf(self, chance):
        return self.whole.isf(chance * self.whole.sf(0))


def triangular(low, high):
    return stats.triang(0.5, low, high - low)


def lognormal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def gumbel(mean, sd):
    scale = sd * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def rp38(a, b, c, d, e, f, g):
    ratio = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 15.59e4 - a * b**3 / (2 * c**3) * ratio


STANDARD = stats.norm()
DYKE_LAWS = [
    PositiveGumbel(a=0)(),
    stats.truncnorm(-4, np.inf, 30, 7.5),
    stats.uniform(49, 2),
    stats.uniform(54, 2),
    triangular(295, 305),
    triangular(4990, 5010),
    triangular(55, 56),
    stats.uniform(2, 2),
]

# The method's constants were chosen on these, with seeds from 100 up.
TUNING = {
    "four branches": Event(four_branches, [STANDARD] * 2, 4.457e-3),
    "oscillator": Event(oscillator, oscillator_laws((1, 0.2)), 2.857e-2),
    "dyke": Event(dyke, DYKE_LAWS, 7.413e-4),
}
HELD_OUT = {
    "RP8": Event(
        lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f,
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        7.898e-4,
    ),
    "RP14": Event(
        lambda a, b, c, d, e: a - 32 / (np.pi * b**3) * np.hypot(c * d / 4, e),
        [
            stats.uniform(70, 10),
            stats.norm(39, 0.1),
            gumbel(1500, 350),
            stats.norm(400, 0.1),
            stats.norm(250_000, 35_000),
        ],
        7.7285e-4,
    ),
    "RP24": Event(
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4,
        [stats.norm(10, 3)] * 2,
        2.86e-3,
    ),
    "RP33": Event(
        lambda a, b, c: np.minimum(3 * np.sqrt(3) - a - b - c, 3 - c), [STANDARD] * 3, 2.57e-3
    ),
    "RP38": Event(
        rp38,
        [stats.norm(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)],
        8.1e-3,
    ),
    "RP75": Event(lambda a, b: 3 - a * b, [STANDARD] * 2, 9.819e-3),
}
# Too rare for the plain Monte Carlo of AK-MCS.
RAREST = {
    "four branches, far": Event(lambda a, b: four_branches(a, b) + 4, [STANDARD] * 2, 5.60e-9),
    "oscillator, far": Event(oscillator, oscillator_laws((0.45, 0.075)), 1.5e-8),
    "RP107": Event(lambda *x: 5 * np.sqrt(10) - sum(x), [STANDARD] * 10, float(STANDARD.sf(5))),
}
EVENTS = TUNING | HELD_OUT | RAREST
