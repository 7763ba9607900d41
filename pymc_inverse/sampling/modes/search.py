"""Search the whole box for the peaks of a posterior."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..start import dispersed_state
from ..target import State, Target
from .climbing import Peak, climb
from .screening import promising_starts, together_at

# The starts of a search: a few, and more for each dimension.
LEAST_STARTS, STARTS_PER_DIMENSION = 4, 2
# How far a peak's rough score may be below the best, and it still hold mass: in all, and per case.
MARGIN, MARGIN_PER_CASE = 10.0, 0.5
# Scores this close are as good as equal.
CLOSE = 5.0


@dataclass(frozen=True)
class Peaks:
    """The distinct peaks that a search found, the highest first. There may be none."""

    target: Target
    found: list[Peak]

    @property
    def contenders(self) -> list[Peak]:
        """Those that may hold some of the posterior's mass."""
        margin = MARGIN + MARGIN_PER_CASE * self.target.n_cases
        return [peak for peak in self.found if peak.score > self.found[0].score - margin]

    @property
    def near_best(self) -> list[Peak]:
        """Those that surely hold some of it."""
        return [peak for peak in self.found if peak.score > self.found[0].score - CLOSE]

    @property
    def rivals(self) -> list[Peak]:
        """The others that might rival the highest if the emulator were exact there."""
        return [
            peak for peak in self.found[1:] if peak.score + peak.doubt > self.found[0].score - CLOSE
        ]

    def start(self, rng: np.random.Generator, among: Sequence[Peak] = ()) -> State:
        """For a chain: about one of these peaks, by default the highest."""
        if not self.found:
            return dispersed_state(self.target, rng)
        peaks = among or self.found[:1]
        return peaks[rng.integers(len(peaks))].scattered(rng)


def search(target: Target, rng: np.random.Generator, hints: Sequence[np.ndarray] = ()) -> Peaks:
    """`hints` are values of m at which to look as well, in the unit cube."""
    size = LEAST_STARTS + STARTS_PER_DIMENSION * target.q
    middle = np.zeros(target.unknowns.size)
    starts = promising_starts(target, size, rng)
    starts += [together_at(target, m.clip(0, 1), middle) for m in hints]
    # With a wide population, each case looks for its own branch, and for where H is valid.
    starts.append(dispersed_state(target, rng))
    found: list[Peak] = []
    for start in starts:
        # Far from the data H may overflow, which only rules that start out.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            peak = climb(target, start, found)
            if peak is not None and peak.score > -np.inf:
                found = _distinct([*found, peak])
    return Peaks(target, found)


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.score):
        if not any(higher.reaches(peak.location) for higher in kept):
            kept.append(peak)
    return kept
