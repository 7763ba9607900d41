"""Answers about the outputs of many settings: from plain draws, or from cases aimed at a tail."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from . import estimators
from .estimators import Estimate
from .fitted import N_POPULATIONS
from .outputs import Output
from .question import Question
from .reach import KNOWN, NOT_FINITE
from .samples import Sample, Size, draw_pool
from .search import LEAST_CHANCE, Aim, Mixture, search

# Plain draws serve for a tail at least this likely.
COMMON = 0.05
# A population's probability then has a Monte Carlo error of about 10%, and a single one's of 1%.
FULL = Size(N_POPULATIONS, 512, 2**16, 100)
# For each of more than `FEW` settings and outputs.
LIGHT, FEW = Size(100, 256, 2**13, 100), 12
# For a whole curve, whose cases must cover every level.
CURVE = Size(200, 2048, 2**16, 100)


class Entry(NamedTuple):
    """One output at one setting."""

    row: int
    output: int


@dataclass(eq=False)
class Ensemble:
    """Its arrays are plain draws: (populations, cases, settings, outputs)."""

    best: np.ndarray
    drawn: np.ndarray
    unknown: np.ndarray | None = None  # without the last axis
    # Where further cases come from. Without it, the draws are all that there is.
    source: Callable[[Entry], Output] | None = None
    seed: int = 0
    _last: dict[tuple[Entry, Aim], Sample] = field(default_factory=dict)

    @property
    def entries(self) -> list[Entry]:
        return [Entry(*index) for index in np.ndindex(self.best.shape[2:])]

    def answer(self, entry: Entry, question: Question, prob: float) -> Estimate:
        if question.kind == "quantile":
            return self.quantile(entry, question.value, prob)
        return self.exceedance(entry, question.value, question.kind == "below", prob)

    def exceedance(self, entry: Entry, threshold: float, below: bool, prob: float) -> Estimate:
        sign = -1.0 if below else 1.0
        plain = self._plain(entry)
        share = (sign * plain.best > sign * threshold).sum() / max(np.isfinite(plain.best).sum(), 1)
        # Importance sampling serves the smaller tail, so the other is found as its complement.
        is_large = share > 0.5
        aim = Aim(sign, sign * threshold)
        if is_large:
            aim = Aim(-sign, np.nextafter(-sign * threshold, -np.inf))
        assert aim.threshold is not None
        sample = self._sample(entry, aim, min(share, 1 - share))
        estimate = estimators.probability(sample, aim.threshold, prob)
        return estimate.mapped(1, -1) if is_large else estimate

    def quantile(self, entry: Entry, level: float, prob: float | None) -> Estimate:
        sign, chance = (1.0, 1 - level) if level >= 0.5 else (-1.0, level)
        has_only_atoms = self.source is not None and not self.source(entry).n_scores
        if chance < LEAST_CHANCE / 2 or (prob is None and has_only_atoms and len(self.best) == 1):
            sample = self._plain(entry).signed(sign)
        else:
            sample = self._sample(entry, Aim(sign, chances=(chance, chance)), chance)
        return estimators.quantile(sample, chance, prob).mapped(0, sign)

    def curve(self, entry: Entry, sign: float, least: float) -> Sample:
        """Cases of sign × output, for every chance from a half down to the `least`."""
        if self.source is None:
            return self._plain(entry).signed(sign)
        output, rng = self.source(entry), np.random.default_rng(self.seed)
        mixture = search(output, Aim(sign, chances=(least, 0.5)), rng)
        return draw_pool(output, mixture, CURVE, rng).sample.signed(sign)

    def _sample(self, entry: Entry, aim: Aim, chance: float) -> Sample:
        """Of sign × output, for a tail that has about this chance."""
        is_common = chance > COMMON - LEAST_CHANCE
        if self.source is None or (is_common and len(self.best) > 1):
            return self._plain(entry).signed(aim.sign)
        if (entry, aim) not in self._last:
            output, rng = self.source(entry), np.random.default_rng(self.seed)
            mixture = Mixture.standard(output.n_scores) if is_common else search(output, aim, rng)
            size = FULL if np.prod(self.best.shape[2:]) <= FEW else LIGHT
            sample = draw_pool(output, mixture, size, rng).sample
            self._last = {(entry, aim): sample.signed(aim.sign)}
        return self._last[entry, aim]

    def _plain(self, entry: Entry) -> Sample:
        best, drawn = (np.array(each[:, :, *entry]) for each in (self.best, self.drawn))
        unknown = KNOWN if self.unknown is None else self.unknown[:, :, entry.row]
        unknown = np.where(np.isnan(best), NOT_FINITE, unknown)
        weight, n_cases = np.full(best.shape, 1 / best.shape[1]), best.shape[1]
        if self.source is not None and self.source(entry).n_scores:
            return Sample(best, drawn[:, None], weight, unknown)
        n_atoms = n_cases if self.source is None else self.source(entry).population.n_atoms
        atom = np.broadcast_to(np.arange(n_cases) % (n_atoms or 1), best.shape)
        return Sample(best, drawn[:, None], weight, unknown, n_atoms, atom)

    def __getstate__(self) -> dict[str, Any]:
        try:  # plain pickle refuses a simulator that is a lambda or a local function
            source = cloudpickle.dumps(self.source)
        except (pickle.PicklingError, TypeError, AttributeError):
            source = pickle.dumps(None)
        return vars(self) | {"source": source, "_last": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, source=pickle.loads(state["source"]))
