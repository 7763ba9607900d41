"""What a trace says of the search: how well its modes were weighed, and what it left open."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...trace.draws import evenly
from ..target import Part
from .climbing import Peak
from .search import Peaks
from .strata import Modes

# Attributes of `sample_stats`. The second is JSON: for each open rival, its m and shared inputs.
WEIGHT_ERROR, OPEN_RIVALS = "mode_weight_error", "open_rivals"
# The `doubt` from which the emulator cannot judge a peak.
TOO_DOUBTFUL = 5.0
# An m this close to a bound, in widths of the box, lies on it.
FACE = 0.005
# The draws that are compared with a peak, and the gaps between them as a share of their sd.
N_COMPARED, BETWEEN_DRAWS = 256, 0.2


def attributes_of(modes: Modes, peaks: Peaks, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    attributes: dict[str, Any] = {WEIGHT_ERROR: modes.error} if modes.error else {}
    if rivals := list(filter(_is_open, unvisited(peaks.rivals, draws))):
        attributes[OPEN_RIVALS] = json.dumps([_free_inputs(peak).tolist() for peak in rivals])
    return attributes


def unvisited(peaks: Sequence[Peak], draws: Mapping[str, np.ndarray]) -> list[Peak]:
    """Those whose m is not among the cases of any draw that has about their globals.

    The draws are as a trace has them, with the chains stacked.
    """
    if not peaks:
        return []
    target, some = peaks[0].target, evenly(len(draws["m"]), N_COMPARED)
    m, C = target.population.cube.law_to_unit(draws["m"][some], draws["C"][some])
    columns = [m]
    for name, row in target.unknowns.rows.items():
        if row.part is Part.OTHER:
            columns.append(row.prior.to_normal(draws[name][some]).reshape(some.size, -1))
    locations = np.hstack(columns)
    # A peak's own spread does not count, since it is wide wherever the emulator is poor.
    spread = np.diag(BETWEEN_DRAWS**2 * locations.var(axis=0) + 1e-18)
    return [peak for peak in peaks if not peak.reaches(locations, C, spread).any()]


def _is_open(peak: Peak) -> bool:
    """Whether the emulator cannot judge this peak, and it is more than a figment of its ignorance.

    That makes peaks on the faces of any wide box. If cases have more measurements than inputs, it
    would also take a coincidence for H to match them where the emulator knows nothing.
    """
    target = peak.target
    on_a_face = (np.abs(peak.state.m - 0.5) > 0.5 - FACE).any()
    n_measured = np.count_nonzero(~np.isnan(target.data.table.observed))
    needs_coincidence = n_measured > target.n_cases * target.q and _is_drowned(peak)
    return peak.doubt > TOO_DOUBTFUL and not (on_a_face or needs_coincidence)


def _is_drowned(peak: Peak) -> bool:
    """Whether the emulator's error there exceeds the scatter of the observations."""
    local, observed = peak.local, peak.target.data.observed
    seen = np.ma.masked_array(observed, np.isnan(observed))
    scatter = seen.var(axis=0) + local.given.noise.rough_variance(observed)
    return bool(np.ma.median(local.at.variance / scatter) > 1)


def _free_inputs(peak: Peak) -> np.ndarray:
    """m and then the shared inputs, on the working scale."""
    target, state = peak.target, peak.state
    shared = target.reported(state.values).get("shared", np.empty(0))
    return np.append(target.population.cube.from_unit(state.m), shared)
