"""Steady floods on a 50 km river, modelled on the Garonne between Tonneins and La Réole.

The geometry and the data are simulated: nothing here was surveyed or gauged. Only the set-up
follows the case study of Fu, Couplet and Bousquet: four Strickler coefficients, their boxes and
prior, and the Gumbel law of the discharge.

The section is a rectangular riverbed beside a wide floodplain. Each part has its own conveyance
K = k A R^(2/3), where k is its Strickler coefficient, A its wetted area and R its hydraulic
radius. The depth h at discharge Q obeys the steady Saint-Venant momentum equation

    d(Q² M)/ds + g A dh/ds = g A (SLOPE - Q² / K²),    M = Σ (K_i / K)² / A_i,

with s the distance downstream and A and K summed over both parts. The flow is subcritical, so
the equation is integrated upstream from a rating curve at La Réole. A station therefore feels
its own reach, and those below it through the backwater.
"""

import math
from collections.abc import Callable

import numba
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import stats

# Strickler coefficients in m^(1/3)/s. The riverbed reaches are listed from upstream.
BOUNDS = {
    "floodplain": (0.0, 30.0),
    "upper_bed": (20.0, 70.0),
    "middle_bed": (20.0, 70.0),
    "lower_bed": (20.0, 70.0),
}
PRIOR_MEAN = np.array([17.0, 45.0, 38.0, 40.0])
PRIOR_SD = np.array([4.1, 7.1, 7.1, 7.1])  # elicited with a virtual sample size a = 1

# The population that `simulate` draws from, with independent coefficients.
TRUE_MEAN = np.array([15.0, 41.0, 40.0, 37.0])
TRUE_SD = np.array([4.5, 5.0, 4.5, 4.0])
NOISE_SD = 0.05  # m

DISCHARGE = stats.gumbel_r(loc=1013.0, scale=458.0)  # m³/s
DISCHARGE_BOUNDS = (510.0, 2373.0)  # its 5% and 95% quantiles

# Each station is at the head of the reach with the same index. Lengths are in metres.
STATIONS = ("Tonneins", "Mas d'Agenais", "Marmande")
REACH_LENGTHS = (15_000.0, 15_000.0, 20_000.0)
SLOPE = 2e-4
OUTLET_BED_LEVEL = 5.0
BED_WIDTH = 80.0
BANK_HEIGHT = 8.1
FLOODPLAIN_WIDTH = 900.0
# The floodplain wets gradually over about this height, so that levels have no kink at the bank.
BANK_ROUNDING = 0.1
RATING = 0.195  # depth at La Réole = RATING √Q
GRAVITY = 9.81


def water_levels(
    x: ArrayLike, d: ArrayLike, *, outlet_depth: ArrayLike | None = None, steps: int = 8
) -> NDArray[np.float64]:
    """Water levels at `STATIONS`, in metres above the datum.

    Parameters
    ----------
    x : (..., 4) array
        Strickler coefficients, in the order of `BOUNDS`.
    d : (..., 1) array
        Discharge in m³/s. The leading axes of `x` and `d` broadcast.
    outlet_depth : (...) array, optional
        Depth at La Réole, in place of the rating curve.
    steps : int
        Runge-Kutta steps in each reach. A fixed grid keeps the levels smooth in `x`.

    Returns
    -------
    (..., 3) array
    """
    x, d = np.asarray(x, dtype=float), np.asarray(d, dtype=float)
    if x.shape[-1:] != (4,) or d.shape[-1:] != (1,):
        raise ValueError(f"x and d must be (..., 4) and (..., 1), not {x.shape} and {d.shape}.")
    shape = np.broadcast(x[..., 0], d[..., 0]).shape
    points = np.empty((*shape, 6))
    points[..., :4] = x
    points[..., 4:5] = d
    points[..., 5] = RATING * np.sqrt(d[..., 0]) if outlet_depth is None else outlet_depth
    return _integrate(points.reshape(-1, 6), steps).reshape(*shape, 3)


def uniform_levels(x: ArrayLike, d: ArrayLike) -> NDArray[np.float64]:
    """A coarse model for `low_fidelity=`: uniform flow in each reach, with no backwater.

    The section is taken to be wide, so that its walls add no friction. The arguments are those of
    `water_levels`.
    """
    x, d = np.asarray(x, dtype=float), np.asarray(d, dtype=float)
    low, high = np.zeros(3), np.full(3, 40.0)
    for _ in range(45):
        depth = (low + high) / 2
        plain = x[..., :1] * FLOODPLAIN_WIDTH * np.maximum(depth - BANK_HEIGHT, 0) ** (5 / 3)
        short = (x[..., 1:] * BED_WIDTH * depth ** (5 / 3) + plain) * math.sqrt(SLOPE) < d
        low, high = np.where(short, depth, low), np.where(short, high, depth)
    return OUTLET_BED_LEVEL + SLOPE * np.cumsum(REACH_LENGTHS[::-1])[::-1] + depth


def simulate(
    n: int, random_seed: int | np.random.Generator | None = None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate `n` floods: noisy levels (n, 3) and their discharges (n, 1).

    Each flood has its own coefficients, drawn from N(TRUE_MEAN, TRUE_SD²). Coefficients and
    discharges are restricted to their boxes.
    """
    rng = np.random.default_rng(random_seed)
    discharge = DISCHARGE.ppf(rng.uniform(*DISCHARGE.cdf(DISCHARGE_BOUNDS), size=(n, 1)))
    low, high = (np.array(list(BOUNDS.values())).T - TRUE_MEAN) / TRUE_SD
    x = stats.truncnorm.rvs(low, high, TRUE_MEAN, TRUE_SD, size=(n, 4), random_state=rng)
    levels = water_levels(x, discharge) + rng.normal(0.0, NOISE_SD, size=(n, 3))
    return (
        pd.DataFrame(levels, columns=list(STATIONS)),
        pd.DataFrame(discharge, columns=["discharge"]),
    )


def _compile(function: Callable) -> Callable:
    # Numba's cache records the module's name but is filed by path. This file is imported both
    # from its folder and as part of `examples`, so each name needs a cache of its own.
    function.__qualname__ = f"{__name__}.{function.__name__}"
    return numba.njit(cache=True, error_model="numpy")(function)


@_compile
def _rise(depth: float, discharge: float, k_bed: float, k_plain: float) -> float:
    """The depth gained per metre upstream, -dh/ds."""
    excess = depth - BANK_HEIGHT
    root = math.sqrt(excess**2 + BANK_ROUNDING**2)
    plain_depth = 0.5 * (excess + root)
    # The walls stop adding to the wetted perimeter at the top of the bank.
    perimeter = BED_WIDTH + 2 * (depth - plain_depth)
    bed_area, plain_area = BED_WIDTH * depth, FLOODPLAIN_WIDTH * plain_depth

    # Velocities under a unit friction slope; the floodplain's hydraulic radius is its depth.
    bed_speed = k_bed * (bed_area / perimeter) ** (2 / 3)
    plain_speed = k_plain * plain_depth ** (2 / 3)
    bed, plain = bed_speed * bed_area, plain_speed * plain_area
    conveyance = bed + plain

    # M = flux / K², with flux = Σ K_i² / A_i. The growths are logarithmic derivatives in h.
    bed_growth, plain_growth = 1 / depth, 1 / root
    perimeter_growth = 2 * (1 - plain_depth * plain_growth) / perimeter
    bed_flux, plain_flux = bed * bed_speed, plain * plain_speed
    d_conveyance = (bed * (5 * bed_growth - 2 * perimeter_growth) + 5 * plain * plain_growth) / 3
    d_flux = (
        bed_flux * (7 * bed_growth - 4 * perimeter_growth) + 7 * plain_flux * plain_growth
    ) / 3

    friction = (discharge / conveyance) ** 2
    d_momentum = friction * (d_flux - 2 * (bed_flux + plain_flux) * d_conveyance / conveyance)
    return (friction - SLOPE) / (1 + d_momentum / (GRAVITY * (bed_area + plain_area)))


@_compile
def _integrate(points: NDArray[np.float64], steps: int) -> NDArray[np.float64]:
    """Levels (n, 3) for rows of (four coefficients, discharge, outlet depth)."""
    levels = np.empty((len(points), 3))
    for i in range(len(points)):
        k_plain, discharge, depth = points[i, 0], points[i, 4], points[i, 5]
        bed_level = OUTLET_BED_LEVEL
        for reach in range(2, -1, -1):
            k_bed, length = points[i, 1 + reach], REACH_LENGTHS[reach]
            for step in range(steps):
                # Steps grow upstream: the depth changes fastest just above a change of roughness.
                ds = length * (2 * step + 1) / steps**2
                a = _rise(depth, discharge, k_bed, k_plain)
                b = _rise(depth + ds / 2 * a, discharge, k_bed, k_plain)
                c = _rise(depth + ds / 2 * b, discharge, k_bed, k_plain)
                e = _rise(depth + ds * c, discharge, k_bed, k_plain)
                depth += ds * (a + 2 * b + 2 * c + e) / 6
            bed_level += SLOPE * length
            levels[i, reach] = bed_level + depth
    return levels
