"""Other populations that may explain the data, where the emulator is too poor to tell.

The posterior gives such a population next to no weight, so no criterion would ever test it.
"""

from dataclasses import dataclass

import numpy as np

from ..._compat import make_trace
from ...design.failures import success_chance
from ...sampling.chain import Chain
from ...sampling.history import History, groups_from
from ...sampling.modes.climbing import Peak
from ...sampling.modes.report import unvisited
from ...sampling.modes.search import Peaks
from ...trace.draws import Draws
from ..storing.record import Record, by_part, points_of

# The draws that stand for a rival's inputs, and the points that judge whether runs fail there.
N_DRAWS, N_POINTS = 16, 64
# A peak with less than this share of the doubt at the posterior's own needs no run.
FAR_BETTER = 0.5


@dataclass(frozen=True)
class Rival:
    draws: Draws  # of the normal approximation about it
    distance: float  # roughly, how far the emulator's error moves it, in its own sds


def rival_of(
    peaks: Peaks, draws: Draws, records: list[Record], rng: np.random.Generator
) -> Rival | None:
    """The highest peak apart from that of the `draws`, unless the emulator knows it far better."""
    plausible = [*peaks.found[:1], *peaks.rivals]
    away = unvisited(plausible, {"m": draws.m, "C": draws.C} | draws.globals())
    if (usual := next((peak for peak in plausible if peak not in away), None)) is not None:
        # Short chains may stray near a peak and still give it far too few of their draws.
        away = [peak for peak in plausible if not usual.reaches(peak.location, usual.state.C)]
        away = [peak for peak in away if peak.doubt > FAR_BETTER * usual.doubt]
    for peak in away:
        about = _draws_about(peak, draws, rng)
        if _can_be_run(about, records, rng):
            return Rival(about, float(np.sqrt(peak.doubt)))
    return None


def _draws_about(peak: Peak, like: Draws, rng: np.random.Generator) -> Draws:
    history = History()
    for _ in range(N_DRAWS):
        history.add(Chain(peak.target, peak.scattered(rng), rng))
    groups = groups_from([history], like.problem, peak.target.population.cube)
    return Draws(like.study, make_trace(groups))


def _can_be_run(draws: Draws, records: list[Record], rng: np.random.Generator) -> bool:
    """Where runs fail, the emulator stays ignorant however many are tried."""
    chances = []
    for e, own in enumerate(by_part(records, draws.problem)):
        part = draws.problem.parts[e]
        good, failed = (part.to_unit(points_of(own, status, part)) for status in ("done", "failed"))
        points = part.to_unit(draws.natural_points(N_POINTS, rng, e))
        chances.append(success_chance(points, good, failed).mean())
    return bool(np.mean(chances) > 0.5)
