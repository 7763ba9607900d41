import itertools
import pickle

import numpy as np
import pytest
from scipy import optimize

from examples.swmm import model
from pymc_inverse.simulators import CommandError

pytest.importorskip("swmm.toolkit")

# One of the two symmetric floodplains and the channel, as (station, elevation) points.
INCISED = [(0, 5), (2, 3.2), (20, 3)], [(20, 3), (23, 0), (37, 0), (40, 3)]
MEADOW = [(0, 3), (2, 1.3), (50, 1.2)], [(50, 1.2), (52, 0), (66, 0), (68, 1.2)]


def conveyance(points, depth, roughness):
    stations, elevations = np.transpose(points)
    s = np.linspace(stations[0], stations[-1], 5001)
    z = np.interp(s, stations, elevations)
    water = np.maximum(depth - (z[1:] + z[:-1]) / 2, 0)
    area = water @ np.diff(s)
    perimeter = (water > 0) @ np.hypot(np.diff(s), np.diff(z))
    return area ** (5 / 3) / perimeter ** (2 / 3) / roughness if area else 0


def normal_depth(transect, channel_n, floodplain_n, inflow):
    plain, channel = transect

    def flow(h):
        total = conveyance(channel, h, channel_n) + 2 * conveyance(plain, h, floodplain_n)
        return total * np.sqrt(0.002)

    return optimize.brentq(lambda h: flow(h) - inflow, 0.1, 5)


@pytest.fixture
def simulator(tmp_path):
    return model.make_simulator(tmp_path / "swmm runs é")


@pytest.mark.parametrize("inflow", [20, 100], ids=["in bank", "over bank"])
def test_depths_are_mannings_normal_depths(simulator, inflow):
    expected = [normal_depth(transect, 0.03, 0.08, inflow) for transect in (INCISED, MEADOW)]
    assert simulator([0.03, 0.08], [inflow]) == pytest.approx(expected, abs=0.01)
    assert (expected[1] > 1.3) == (inflow == 100)


def test_corners_of_the_box_are_steady_and_monotone(simulator):
    corners = itertools.product(*model.BOUNDS.values(), model.INFLOW_BOUNDS)
    depths = np.reshape([simulator(z[:2], z[2:]) for z in corners], (2, 2, 2, 2))
    assert np.all(depths[1] - depths[0] > 0.3)
    assert np.all(depths[:, :, 1] - depths[:, :, 0] > 1)
    # The floodplain's roughness matters at the lower station in a flood, and never in bank.
    floodplain = depths[:, 1] - depths[:, 0]
    assert np.all(floodplain[:, 1, 1] > 0.1)
    assert floodplain[:, 0] == pytest.approx(0, abs=1e-5)


def test_depths_resolve_a_small_change_of_roughness(simulator):
    copy = pickle.loads(pickle.dumps(simulator))
    change = copy([0.03001, 0.08], [20]) - simulator([0.03, 0.08], [20])
    # In a wide channel the depth grows as n^(3/5), and here it is about 1 m.
    assert change == pytest.approx(0.6 * 0.00001 / 0.03, rel=0.1)


def test_engine_errors_fail_the_run(simulator):
    with pytest.raises(CommandError, match=r"(?s)exit code 1.*ERROR.*reach.rpt"):
        simulator([-0.03, 0.08], [20])
