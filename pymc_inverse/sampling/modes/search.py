"""Search the whole box for the peaks of a posterior."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..start import dispersed_state, with_inputs
from ..target import State, Target
from ..target.population import is_regular
from .climbing import SAME, Peak, climb, on_one_ridge
from .screening import promising_starts, together_at

# The starts of a search: a few, and more for each dimension.
LEAST_STARTS, STARTS_PER_DIMENSION = 4, 2
# How far a peak's rough score may be below the best, and it still hold mass: in all, and per case.
MARGIN, MARGIN_PER_CASE = 10.0, 0.5
# Scores this close are as good as equal.
CLOSE = 5.0
# An exact emulator would gain a peak its `doubt`, and about as much again from a narrower C, which
# now has to cover part of the error.
OPTIMISM = 2.0


class Hint(NamedTuple):
    """A population at which an earlier chain ended, in the unit cube."""

    m: np.ndarray
    C: np.ndarray


@dataclass(frozen=True)
class Peaks:
    """The distinct peaks that a search found, the highest first. There may be none."""

    target: Target
    found: list[Peak]
    hints: Sequence[Hint] = ()
    misfit: float | None = None  # if it ruled out the emulators' error; see `mimicry`

    @cached_property
    def contenders(self) -> list[Peak]:
        """Those that may hold some of the posterior's mass: one for each ridge."""
        margin, kept = MARGIN + MARGIN_PER_CASE * self.target.n_cases, list[Peak]()
        for peak in self.found:
            is_high = peak.score >= self.found[0].score - margin
            if is_high and not any(_are_joined(higher, peak) for higher in kept):
                kept.append(peak)
        return kept

    @property
    def near_best(self) -> list[Peak]:
        """Those that surely hold some of it."""
        return [peak for peak in self.found if peak.score >= self.found[0].score - CLOSE]

    @property
    def rivals(self) -> list[Peak]:
        """The others that might rival the highest if the emulator were exact there."""
        return [
            peak
            for peak in self.found[1:]
            if peak.score + OPTIMISM * peak.doubt > self.found[0].score - CLOSE
        ]

    def start(self, rng: np.random.Generator) -> State:
        """For a chain: about one of the best peaks."""
        if not self.found:
            return dispersed_state(self.target, rng)
        return self.near_best[rng.integers(len(self.near_best))].start(rng)

    def resumed(self, index: int, rng: np.random.Generator) -> State:
        """For a short chain: where an earlier one ended, if the highest peak is still there."""
        if not self.found:
            return self.start(rng)
        best = self.found[0]
        if self.hints:
            m, C = self.hints[index % len(self.hints)]
            if is_regular(C) and best.reaches(np.append(m, best.location[m.size :]), C):
                state = replace(best.scattered(rng), m=m, C=C)
                return with_inputs(self.target, state, rng, widening=0)
        return best.start(rng)


def search(target: Target, rng: np.random.Generator, hints: Sequence[Hint] = ()) -> Peaks:
    size = LEAST_STARTS + STARTS_PER_DIMENSION * target.q
    middle = np.zeros(target.unknowns.size)
    expected = hints[0].m if hints else target.population.prior.niw.mu
    starts = [together_at(target, expected.clip(0, 1), middle)]
    starts += promising_starts(target, size, rng)
    # With a wide population, each case looks for its own branch, and for where H is valid.
    starts.append(dispersed_state(target, rng))
    found: list[Peak] = []
    for start in starts:
        # Far from the data H may overflow, which only rules that start out.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            peak = climb(target, start, found, rng)
            if peak is not None and peak.score > -np.inf:
                found = _distinct([*found, peak])
    return Peaks(target, found, hints)


def _are_joined(first: Peak, second: Peak) -> bool:
    """Chains also pass between peaks within an sd of the population, whose cases overlap."""
    if first.reaches(second.location, first.state.C / SAME**2):
        return True
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        return on_one_ridge(first, second)
    return False


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.score):
        if not any(higher.reaches(peak.location) for higher in kept):
            kept.append(peak)
    return kept
