"""Sample separate modes apart, and mix their draws by weight.

No move could carry all the cases from one mode to another. So each mode has tuned chains of its
own, which are kept to its region. The regions divide the whole space between them, so the mixture
is the posterior whether or not the modes are really separate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress, cycle

import numpy as np
from scipy import special

from ..chain import Chain
from ..joint.reduction import JointError
from ..target import State, Target
from ..tuning.setup import PILOT_SWEEPS, Tuning
from .climbing import Peak, location
from .evidence import Evidence, evidence_of
from .search import Peaks

# The most peaks that get a pilot.
MOST_PILOTS = 8
# Most lower peaks come to nothing, so their pilots have few chains, and no move of more work.
N_SCOUTS, SCOUT_BUDGET = 2, 1500
# Clouds are separate if their centres are this far apart, in sds of the difference of two draws.
SEPARATE = 4.0
# A mode with less of the mass than this would hardly be drawn.
LEAST_WEIGHT = 1e-3
# The effort of the first weighing, and the standard errors that it is allowed to be off by.
ROUGHLY, STANDARD_ERRORS = 0.3, 4


@dataclass(frozen=True, eq=False)
class Cloud:
    """Draws of the `location`, by their mean and covariance."""

    centre: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, target: Target, states: Sequence[State]) -> "Cloud":
        draws = np.array([location(target, state) for state in states])
        covariance = np.atleast_2d(np.cov(draws.T, ddof=0))
        return cls(draws.mean(axis=0), covariance + 1e-18 * np.eye(len(covariance)))

    @cached_property
    def _precision(self) -> np.ndarray:
        return np.linalg.pinv(self.covariance, hermitian=True)

    def squared_distance(self, point: np.ndarray) -> float:
        return (point - self.centre) @ self._precision @ (point - self.centre)

    def meets(self, centre: np.ndarray, covariance: np.ndarray) -> bool:
        both = Cloud(self.centre, self.covariance + covariance)
        return both.squared_distance(centre) < SEPARATE**2

    def holds(self, peak: Peak) -> bool:
        return self.squared_distance(peak.location) < SEPARATE**2


@dataclass(frozen=True, eq=False)
class Stratum:
    tuning: Tuning
    cloud: Cloud

    def in_full(self, joint: JointError | None, rngs: Sequence[np.random.Generator]) -> "Stratum":
        """With a chain for each generator and every move, if it has had only scouts."""
        if self.tuning.tuner.budget == np.inf:
            return self
        scouts = cycle(self.tuning.chains)
        chains = [Chain(one.target, one.state, rng) for rng, one in zip(rngs, scouts, strict=False)]
        return Stratum(Tuning(chains, joint), self.cloud)

    def evidence(self, effort: float = 1.0) -> Evidence:
        return evidence_of(self.tuning.chains, self.tuning.tuner.last.mixture(), effort)


@dataclass(frozen=True, eq=False)
class Modes:
    """The heaviest first. Most posteriors have one."""

    chains: list[list[Chain]]  # by mode
    weights: np.ndarray
    error: float = 0.0  # the largest standard error of a weight

    @classmethod
    def single(cls, chains: list[Chain]) -> "Modes":
        return cls([chains], np.ones(1))

    @property
    def every_chain(self) -> list[Chain]:
        return [chain for own in self.chains for chain in own]

    def pick(self, rng: np.random.Generator) -> int:
        return int(rng.choice(self.weights.size, p=self.weights)) if self.weights.size > 1 else 0


def tuned_modes(
    peaks: Peaks, joint: JointError | None, rngs: Sequence[np.random.Generator], most: int | None
) -> Modes:
    """With a chain for each generator in each mode, tuned for at `most` so many sweeps."""
    if len(peaks.contenders) < 2 or (most is not None and most < PILOT_SWEEPS):
        # Tuning that is too short to tell modes apart leaves R-hat to show them.
        chains = [Chain(peaks.target, peaks.start(rng), rng) for rng in rngs]
        Tuning(chains, joint).finish(most)
        return Modes.single(chains)

    strata = _piloted(peaks, joint, rngs)
    if len(strata) > 1:
        _confine(strata)
        log_mass, error = np.transpose([stratum.evidence(ROUGHLY) for stratum in strata])
        doubt = STANDARD_ERRORS * error
        possible = log_mass + doubt >= (log_mass - doubt).max() + np.log(LEAST_WEIGHT)
        strata = [stratum.in_full(joint, rngs) for stratum in compress(strata, possible)]
        _confine(strata)
    for stratum in strata:
        stratum.tuning.finish(most)
    return _weighed(strata) if len(strata) > 1 else Modes.single(strata[0].tuning.chains)


def _piloted(
    peaks: Peaks, joint: JointError | None, rngs: Sequence[np.random.Generator]
) -> list[Stratum]:
    """Free chains from each contender, unless they come to where earlier ones are."""
    strata: list[Stratum] = []
    for peak in peaks.contenders[:MOST_PILOTS]:
        if any(stratum.cloud.holds(peak) for stratum in strata):
            continue
        own, budget = (rngs[0].spawn(N_SCOUTS), SCOUT_BUDGET) if strata else (rngs, np.inf)
        tuning = Tuning([Chain(peaks.target, peak.start(rng), rng) for rng in own], joint, budget)
        tuning.pilot()
        cloud = Cloud.of(peaks.target, tuning.tuner.last.states)
        if not any(stratum.cloud.meets(cloud.centre, cloud.covariance) for stratum in strata):
            strata.append(Stratum(tuning, cloud))
    return strata


def _confine(strata: list[Stratum]) -> None:
    """Give each the states that are nearest to its cloud, in that cloud's own sds."""

    def is_in(own: Stratum, state: State) -> bool:
        point = location(own.tuning.chains[0].target, state)
        return own is min(strata, key=lambda stratum: stratum.cloud.squared_distance(point))

    for stratum in strata:
        chains = stratum.tuning.chains
        inside = [chain for chain in chains if is_in(stratum, chain.state)] or chains
        for chain in chains:
            chain.region = partial(is_in, stratum) if len(strata) > 1 else None
            if chain not in inside:
                chain.target, chain.state = inside[0].target, inside[0].state


def _weighed(strata: list[Stratum]) -> Modes:
    log_mass, error = np.transpose([stratum.evidence() for stratum in strata])
    weights = special.softmax(log_mass)
    # The slope of each weight in each log-mass carries the errors over.
    slopes = np.diag(weights) - np.outer(weights, weights)
    worst = np.linalg.norm(slopes * error.clip(max=1 / LEAST_WEIGHT), axis=1).max()
    kept = np.argsort(-weights)[: (weights >= LEAST_WEIGHT).sum()]
    chains = [strata[k].tuning.chains for k in kept]
    return Modes(chains, weights[kept] / weights[kept].sum(), min(float(worst), 0.5))
