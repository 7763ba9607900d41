"""One round: how far the emulator may have the answer wrong, and where a run would help most."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..emulator.predictor.moments import covariance
from ..propagation.error import kernel_of
from ..propagation.estimators import chances, pooled_quantile
from ..propagation.outputs import TRUSTED_BEND, Guess
from ..propagation.question import Question
from ..propagation.reach import FAILED, KNOWN
from ..propagation.samples import Pool, Size, draw_pool
from ..propagation.search import Aim, Mixture, search
from .emulation import EmulatedOutput

SIZE = Size(populations=48, cases=256, single=2**13, errors=48)
PLAIN_SIZE = Size(populations=16, cases=64, single=2**10, errors=1)
# The chances, in each tail, at which a whole distribution is to be right.
WHOLE = 0.01, 0.1, 0.5
# What its mean square error counts for, beside all those tails.
BETWEEN = 2.0
# This power of a standard normal density is that of a normal with three times the sd.
SPREADING = 1 / 9
# If the emulator finds the event rarer than this, runs go to the tail that has this chance.
RAREST = 1e-10
# An emulator of a few runs is surer of itself than it should be, so its error is taken as larger.
CAUTION = 2.0
# Until a run has fallen in the tail, the sd is taken as smaller in choosing runs. Otherwise the
# slight doubt about many ordinary cases outweighs the great doubt about a few rare ones.
BOLDNESS, WARINESS = 0.3, 1.25
# Cases this many sds from the threshold are run only if the doubt about them comes to this share of
# the chance in question. The harmless extreme of an input often makes no physical sense.
FAR_SDS, NOTABLE_DOUBT = 4.0, 0.05
# The posterior sd of log P is taken as at least this, which is about the final Monte Carlo error.
LEAST_SPREAD = 0.05
# A world whose chance is below this share of the mean counts as having that share.
NEGLIGIBLE = 0.01
N_CANDIDATES = 256
# A region where runs failed is probed if it holds this share of the chance in question.
NOTABLE_FAILED = 0.1


class Tail(NamedTuple):
    """Where sign × output is above the threshold."""

    sign: float
    threshold: float


class Round:
    """What one fit of the emulator says.

    Attributes
    ----------
    error : float
        The root mean square change that the emulator's error makes to log P, over the worlds. With
        a fitted population, it is in posterior sds of log P. For a quantile, P is the chance of
        exceeding its estimate; for a whole distribution, the worst of several.
    is_witnessed : bool
        Whether some run has fallen in the tail, or none can.
    """

    def __init__(self, output: EmulatedOutput, question: Question, rng: np.random.Generator):
        self.output = output
        self.pool, self.tails, self.answer = _survey(output, question, rng)
        self.error = max(self._error(tail) for tail in self.tails)
        self._is_whole = question.kind is None
        self.is_witnessed = not output.is_flat and (
            self._is_whole or self._is_witnessed(self.tails[0])
        )

    def next_points(
        self, size: int, pending: np.ndarray, may_probe: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """Each where it would explain most of the error at the cases that are in doubt.

        That is the stepwise reduction of uncertainty of Bect et al. (2012), with a squared
        correlation in place of the exact fall in the chance of misclassifying a case.
        """
        points = np.concatenate(self.pool.guess.points)
        success = self.output.reach.success_chance(points)
        picked = self._probe(success, rng) if may_probe and not len(pending) else []
        candidates, weight = _priority_sample(self._doubt() * success, rng)
        if not candidates.size:
            return self._runnable(picked)
        both = np.vstack([points[candidates], self.output.space.to_working(pending)])
        cov = covariance(kernel_of(self.output.emulator, 0), both, both)[0]
        variance = np.diag(cov).clip(np.finfo(float).eps)
        for k in range(candidates.size, len(both)):
            cov = _given(cov, k, variance)
        is_open = np.ones(candidates.size, bool)
        while len(picked) < size and is_open.any():
            own = slice(candidates.size)
            explained = cov[own, own] ** 2 @ (weight / variance[own])
            gain = explained / np.maximum(np.diag(cov), 1e-6 * variance)[own]
            best = int(np.where(is_open, gain * success[candidates], -1).argmax())
            picked.append(candidates[best])
            is_open &= (both[own] != both[best]).any(axis=1)
            cov = _given(cov, best, variance)
        return self._runnable(picked)

    def _runnable(self, picked: list[int]) -> np.ndarray:
        task = self.output.task
        return np.concatenate(task.points(self.pool.cases))[picked].clip(task.low, task.high)

    def _error(self, tail: Tail) -> float:
        # No run would tell of the cases that are unknown.
        sample = self.pool.sample.signed(tail.sign)
        known = replace(sample, weight=sample.weight * (sample.unknown == KNOWN))
        found = chances(known, tail.threshold)
        floor = NEGLIGIBLE * max(found.best.mean(), found.drawn.mean(), RAREST)
        best, drawn = np.log(found.best + floor), np.log(found.drawn + floor)
        # Each case that changes sides moves the sum by its whole weight. That is Monte Carlo error,
        # which no run would remove.
        has_changed = (known.drawn > tail.threshold) != (known.best > tail.threshold)[:, None]
        noise = np.vecdot(has_changed, known.weight[:, None] ** 2)
        squares = (drawn - best) ** 2 - noise / np.exp(2 * np.maximum(best, drawn))
        spread = max(best.std(), LEAST_SPREAD) if len(best) > 1 else 1.0
        return float(CAUTION * np.sqrt(max(squares.mean(), 0)) / spread)

    def _is_witnessed(self, tail: Tail) -> bool:
        sample, output = self.pool.sample, self.output
        in_tail = (tail.sign * sample.best > tail.threshold) & (sample.unknown == KNOWN)
        if not in_tail.any():
            return True
        # The emulator's own value at a case of the tail is free of any discrepancy.
        nearest = (tail.sign * output.emulator.moments(self.pool.guess.points[in_tail])[0]).min()
        return bool((tail.sign * output.runs.values).max() >= nearest)

    def _relative_weight(self, tail: Tail) -> np.ndarray:
        """Each case's weight, as a share of its own population's chance."""
        sample = self.pool.sample
        chance = chances(sample.signed(tail.sign), tail.threshold).drawn.mean(axis=1)
        return sample.weight / (chance + NEGLIGIBLE * max(chance.mean(), RAREST))[:, None]

    def _doubt(self) -> np.ndarray:
        """Of each case that may be run: its weight times its chance of being on the wrong side."""
        guess, doubt = self.pool.guess, np.zeros(self.pool.sample.weight.shape)
        factor = WARINESS if self.is_witnessed else BOLDNESS
        for tail in self.tails:
            gap = tail.sign * tail.threshold - guess.mean
            own = self._relative_weight(tail) * ndtr(-_in_sds(gap, guess) / factor)
            is_far = np.abs(gap) > FAR_SDS * guess.sd
            if (own * is_far).sum(axis=1).mean() < NOTABLE_DOUBT:
                own[is_far] = 0
            doubt += own
        weight = self.pool.sample.weight
        if self._is_whole and (squares := weight * guess.sd**2).any():
            # Moments and sensitivities need the emulator between the thresholds too.
            doubt += BETWEEN * doubt.sum() * squares / squares.sum()
        if self.output.is_flat:  # nothing points to the tail, so the runs spread outwards
            doubt = weight**SPREADING
        can_run = guess.unknown == KNOWN
        if not (doubt * can_run).any():  # the runs then go where the emulator knows least
            doubt = weight * guess.sd
        return (doubt * can_run).ravel()

    def _probe(self, success: np.ndarray, rng: np.random.Generator) -> list[int]:
        """A case from where runs failed, to learn how far that region really reaches."""
        weight = self._relative_weight(self.tails[0]) * (self.pool.guess.unknown == FAILED)
        if weight.sum(axis=1).mean() < NOTABLE_FAILED:
            return []
        chance = weight.ravel() * success
        return [int(rng.choice(chance.size, p=chance / chance.sum()))] if chance.any() else []


def _survey(
    output: EmulatedOutput, question: Question, rng: np.random.Generator
) -> tuple[Pool, list[Tail], float]:
    """Cases that cover the tails in question, those tails, and a rough answer."""
    if question.kind is None:
        pool = draw_pool(output, Mixture.wide(output.n_scores), SIZE, rng)
        tails = [
            Tail(sign, pooled_quantile(pool.sample.signed(sign), chance))
            for chance in WHOLE
            for sign in (-1, 1)
        ]
        return pool, tails, tails[-1].threshold
    if question.kind == "quantile":
        chance = min(question.value, 1 - question.value)
        pool, tail = _tail_with(chance, question.sign, output, rng)
        return pool, [tail], tail.sign * tail.threshold
    plain = draw_pool(output, Mixture.standard(output.n_scores), PLAIN_SIZE, rng).sample
    is_likely = (question.sign * plain.best > question.sign * question.value).mean() > 0.5
    sign = -question.sign if is_likely else question.sign
    tail = Tail(sign, sign * question.value)
    pool = draw_pool(output, search(output, Aim(*tail), rng), SIZE, rng)
    chance = float(chances(pool.sample.signed(sign), tail.threshold).best.mean())
    if chance < RAREST:
        pool, tail = _tail_with(RAREST, sign, output, rng)
    return pool, [tail], 1 - chance if is_likely else chance


def _tail_with(
    chance: float, sign: float, output: EmulatedOutput, rng: np.random.Generator
) -> tuple[Pool, Tail]:
    pool = draw_pool(output, search(output, Aim(sign, chances=(chance, chance)), rng), SIZE, rng)
    return pool, Tail(sign, pooled_quantile(pool.sample.signed(sign), chance))


def _in_sds(gap: np.ndarray, guess: Guess) -> np.ndarray:
    """How many sds the emulator must err by to close a gap: the inverse of `with_error`.

    Towards a learned bend's asymptote the bend is left out, so that it rules out nothing beyond.
    """
    stretch = guess.growth * gap
    curved = np.minimum(stretch, np.expm1(TRUSTED_BEND))
    with np.errstate(all="ignore"):
        exponent = np.log1p(curved) + (stretch - curved) / np.exp(TRUSTED_BEND)
        error = np.abs(gap) * np.where(stretch > 0, exponent / stretch, 1)
    return error / (guess.sd + np.finfo(float).tiny ** 0.5)


def _priority_sample(weight: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Distinct positions, and weights with which they stand for all (Duffield et al., 2007)."""
    priority = weight / (1 - rng.random(weight.size))
    order = np.argsort(-priority)[: N_CANDIDATES + 1]
    cut = priority[order[-1]] if order.size > N_CANDIDATES else 0.0
    kept = order[:N_CANDIDATES][weight[order[:N_CANDIDATES]] > 0]
    stands_for = np.maximum(weight[kept], cut)
    return kept, stands_for


def _given(cov: np.ndarray, k: int, variance: np.ndarray) -> np.ndarray:
    """The covariance once the point k has been run."""
    return cov - np.outer(cov[k], cov[k]) / max(cov[k, k], 1e-6 * variance[k])
