"""What a trace says of the search: how well its modes were weighed, and what it left open."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..target import Part
from .climbing import Peak
from .search import Peaks
from .strata import Modes

# Attributes of `sample_stats`. The second is JSON: for each open rival, its m and shared inputs.
WEIGHT_ERROR, OPEN_RIVALS = "mode_weight_error", "open_rivals"
# The `doubt` from which the emulator cannot judge a peak.
TOO_DOUBTFUL = 5.0


def attributes_of(modes: Modes, peaks: Peaks, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    attributes: dict[str, Any] = {WEIGHT_ERROR: modes.error} if modes.error else {}
    if rivals := [peak for peak in unvisited(peaks.rivals, draws) if peak.doubt > TOO_DOUBTFUL]:
        attributes[OPEN_RIVALS] = json.dumps([_free_inputs(peak).tolist() for peak in rivals])
    return attributes


def unvisited(peaks: Sequence[Peak], draws: Mapping[str, np.ndarray]) -> list[Peak]:
    """Those that reach none of the draws of m and the globals, which are as a trace has them."""
    if not peaks:
        return []
    target = peaks[0].target
    columns = [target.population.cube.to_unit(draws["m"])]
    for name, row in target.unknowns.rows.items():
        if row.part is Part.OTHER:
            columns.append(row.prior.to_normal(draws[name]).reshape(*draws["m"].shape[:-1], -1))
    locations = np.concatenate(columns, axis=-1).reshape(-1, peaks[0].location.size)
    return [peak for peak in peaks if not peak.reaches(locations).any()]


def _free_inputs(peak: Peak) -> np.ndarray:
    """m and then the shared inputs, on the working scale."""
    target, state = peak.target, peak.state
    shared = target.reported(state.values).get("shared", [])
    return np.append(target.population.cube.from_unit(state.m), shared)
