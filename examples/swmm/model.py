"""A 4 km river reach in EPA SWMM's dynamic-wave engine, run as an external program.

The geometry is made up. The upper half has a deep channel, whose depth mostly tells the
channel's roughness. The lower half has low banks and a wide floodplain, which the larger inflows
reach. Needs ``pip install "pymc-inverse[swmm]"``.
"""

import importlib.util
import json
import os
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pymc_inverse.simulators import CommandSimulator

HERE = Path(__file__).parent

# Manning coefficients in s/m^(1/3). The boxes do not meet, because SWMM merges neighbouring
# parts of a transect that have the same roughness, and the depth then jumps.
BOUNDS = {"channel_n": (0.02, 0.045), "floodplain_n": (0.05, 0.15)}
INFLOW_BOUNDS = (15.0, 120.0)  # m³/s
STATIONS = ("upper", "lower")  # nodes of the template


def read_depths(folder: Path) -> NDArray[np.float64]:
    """The steady depths at `STATIONS`, in metres."""
    depths = json.loads((folder / "depths.json").read_text(encoding="utf-8"))
    return np.array([depths[station] for station in STATIONS])


def make_simulator(directory: str | os.PathLike[str]) -> CommandSimulator:
    """SWMM as ``simulator([channel_n, floodplain_n], [inflow])``, with its runs in `directory`."""
    # Otherwise the missing package would only show as a failure of every run.
    if not (importlib.util.find_spec("swmm") and importlib.util.find_spec("swmm.toolkit")):
        raise ModuleNotFoundError('This example needs SWMM: pip install "pymc-inverse[swmm]".')
    return CommandSimulator(
        [sys.executable, HERE.absolute() / "run_swmm.py", "reach.inp", "depths.json", *STATIONS],
        inputs=list(BOUNDS),
        conditions=["inflow"],
        templates={"reach.inp": HERE / "reach.inp.template"},
        read_outputs=read_depths,
        directory=directory,
        timeout=60,
    )
