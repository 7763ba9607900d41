import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

from examples import garonne_model as river

BED_LEVELS = np.array([15.0, 12.0, 9.0])
BOX = np.array([*river.BOUNDS.values(), river.DISCHARGE_BOUNDS])


def section(depth, k_bed, k_plain, rounding=river.BANK_ROUNDING):
    """Areas and conveyances of the riverbed and the floodplain."""
    excess = depth - river.BANK_HEIGHT
    over = (excess + np.hypot(excess, rounding)) / 2
    area = np.array([river.BED_WIDTH * depth, river.FLOODPLAIN_WIDTH * over])
    perimeter = np.array([river.BED_WIDTH + 2 * (depth - over), river.FLOODPLAIN_WIDTH])
    return area, np.array([k_bed, k_plain]) * area * (area / perimeter) ** (2 / 3)


def normal_depth(discharge, *args):
    return optimize.brentq(
        lambda h: section(h, *args)[1].sum() * np.sqrt(river.SLOPE) - discharge, 0.1, 50, xtol=1e-13
    )


def box_points(n):
    inside = np.random.default_rng(0).uniform(*BOX.T, size=(n, 5))
    points = np.vstack([list(itertools.product(*BOX)), inside])
    return points[:, :4], points[:, 4:]


@pytest.mark.parametrize(
    ("k_plain", "k_bed", "discharge"), [(17, 40, 600), (17, 40, 2200), (0, 20, 2373), (30, 70, 510)]
)
def test_uniform_river_flows_at_normal_depth(k_plain, k_bed, discharge):
    x, depth = [k_plain, k_bed, k_bed, k_bed], normal_depth(discharge, k_bed, k_plain)
    levels = river.water_levels(x, [discharge], outlet_depth=depth)
    assert_allclose(levels - BED_LEVELS, depth, atol=1e-9)
    # Rounding the bank hardly moves it.
    assert depth == pytest.approx(normal_depth(discharge, k_bed, k_plain, 0), abs=0.003)
    # A disturbance at the outlet dies away upstream, from either side.
    for offset in (-1, 1):
        levels = river.water_levels(x, [discharge], outlet_depth=depth + offset)
        left = (levels - BED_LEVELS - depth) / offset
        assert 0 < left[0] < left[1] < left[2] < 0.5
        assert left[0] < 0.2


@pytest.mark.parametrize("discharge", [600, 1400, 2300])
def test_backwater_agrees_with_an_adaptive_solver(discharge):
    x = [12, 30, 55, 35]

    def momentum(h, k_bed):
        area, conveyance = section(h, k_bed, x[0])
        return np.sum((discharge * conveyance / conveyance.sum()) ** 2 / area)

    def rise(_, state, k_bed):
        h = state[0]
        area, conveyance = section(h, k_bed, x[0])
        inertia = (momentum(h + 1e-5, k_bed) - momentum(h - 1e-5, k_bed)) / 2e-5
        friction = (discharge / conveyance.sum()) ** 2
        return (friction - river.SLOPE) / (1 + inertia / (river.GRAVITY * area.sum()))

    depths = [river.RATING * np.sqrt(discharge)]
    for k_bed, length in zip(x[:0:-1], river.REACH_LENGTHS[::-1], strict=True):
        solution = integrate.solve_ivp(rise, (0, length), depths[:1], args=(k_bed,), rtol=1e-9)
        depths.insert(0, solution.y[0, -1])
    levels = river.water_levels(x, [discharge], steps=64)
    assert_allclose(levels - BED_LEVELS, depths[:3], atol=2e-5)


def test_grid_converges_at_fourth_order_on_the_whole_box():
    x, d = box_points(300)
    exact = river.water_levels(x, d, steps=256)
    default, fine, finer = (
        np.abs(river.water_levels(x, d, **options) - exact).max()
        for options in ({}, {"steps": 32}, {"steps": 64})
    )
    assert default < river.NOISE_SD / 10
    assert np.log2(fine / finer) > 3.5


def test_finite_differences_do_not_depend_on_the_step():
    x, d = box_points(300)

    def jacobian(step):
        up, down = (
            river.water_levels(x[:, None] + s * np.eye(4), d[:, None]) for s in (step, -step)
        )
        return (up - down) / (2 * step)

    assert_allclose(jacobian(1e-6), jacobian(1e-4), atol=1e-7, equal_nan=False)


def test_what_each_station_feels():
    def effects(discharge):
        rougher = river.water_levels(river.TRUE_MEAN - np.diag(river.TRUE_SD), [discharge])
        return rougher - river.water_levels(river.TRUE_MEAN, [discharge])

    low, high = effects(600), effects(2300)
    assert np.all(np.abs(low[0]) < 1e-3)
    assert np.all(high[0] > 3 * river.NOISE_SD)
    assert np.all(np.diag(low[1:]) > 5 * river.NOISE_SD)
    assert np.all(np.diag(low[1:], -1) > 0.02)  # the backwater from the next reach
    assert_array_equal(np.triu(low[1:], 1), 0)  # nothing travels downstream


def test_leading_axes_broadcast():
    x, d = box_points(0)
    levels = river.water_levels(x[:5, None], d[:2])
    assert levels.shape == (5, 2, 3)
    assert_array_equal(levels[4, 1], river.water_levels(x[4], d[1]))
    with pytest.raises(ValueError, match=r"not \(2, 4\) and \(2,\)"):
        river.water_levels(x[:2], d[:2, 0])


def test_simulated_floods():
    levels, discharge = river.simulate(2000, random_seed=1)
    assert list(levels) == list(river.STATIONS)
    assert levels.equals(river.simulate(2000, random_seed=1)[0])
    assert discharge["discharge"].between(*river.DISCHARGE_BOUNDS).all()
    quantiles = np.exp(-np.exp(-(discharge["discharge"] - 1013) / 458))
    assert stats.kstest(quantiles, stats.uniform(0.05, 0.9).cdf).pvalue > 0.01
    assert 1 / 3 < (levels - BED_LEVELS > river.BANK_HEIGHT).any(axis=1).mean() < 1 / 2
    residuals = levels - river.water_levels(river.TRUE_MEAN, discharge)
    assert_allclose(residuals.median(), 0, atol=0.05)
    assert_allclose(residuals.std(), 0.35, atol=0.1)
