"""The fits behind a campaign's choices. Each is a function of the records, and is kept while
they stay the same."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from ..._compat import Trace
from ..._threads import one_blas_thread
from ...diagnostics.accuracy import estimate_accuracy
from ...emulator.failures.codes import stated_codes
from ...emulator.failures.screening import FOUND, SET_ASIDE, STATED, describe, find_codes, in_short
from ...emulator.fitting.evidence import Lesson
from ...emulator.fitting.system import JITTER, terms_of
from ...emulator.kriging import Kriging
from ...emulator.matching import fitted, for_problem, lessons_of
from ...likelihood.study import Study, as_given
from ...problem import InverseProblem
from ...sampling.modes.mimicry import MANY, peaks_of_means
from ...sampling.modes.search import Hint, Peaks, search
from ...sampling.run import Run
from ...sampling.settings import Settings
from ...sampling.target import build_target
from ...trace.draws import Draws, posterior_of
from ..storing.record import Record, by_part, n_good, n_points, part_of, points_of, rounds_of
from .own_model import OwnModel, ends_of
from .rivals import Rival, rival_of

T = TypeVar("T")

# Short chains with marginal error steer as well as long ones, at a small share of the cost.
STEERING = Settings(draws=128, max_draws=128, chains=2, tune=48, sweeps=1)
# Costly sweeps move further, so a chain makes only as many as this work allows, or else these.
CHAIN_WORK, LEAST_DRAWS = 40_000, 40
# `MANY` experiments need many rounds, which then do without moves that cost more than this.
STEP_BUDGET = 5000
# Once the emulator's error moves the posterior less than the short chains' own error does, in its
# sds, their draws serve further rounds, until the runs have grown by this factor.
SETTLED, MOST_GROWTH = 0.2, 1.5
# New lessons refit every experiment, so they wait until the runs have grown by this factor.
RELEARN = 1.3
STREAMS = ("initial", "steer", "choose", "final", "search", "rival")


def fingerprint(records: list[Record]) -> list[tuple]:
    return [(r.id, r.status, r.point, r.outputs) for r in records]


@dataclass(frozen=True)
class Round:
    draws: Draws
    facts: dict[str, Any]  # stored with the runs that the round chooses
    size: int  # the records that it knows
    known: frozenset[int]  # the good runs among them
    rival: Rival | None = None

    def is_within(self, tolerance: float) -> bool:
        """Whether the emulator is good enough, at the posterior and at any rival."""
        return max(self.facts["bound"], self.rival.distance if self.rival else 0) <= tolerance

    def scrutinised(self) -> "Round":
        """With a result's dearer estimate of accuracy, for a decision to stop."""
        found = estimate_accuracy(self.draws)
        return replace(self, facts=self.facts | {"distance": found.distance, "bound": found.bound})

    def prediction(self, record: Record) -> dict[str, list[float]]:
        emulator = self.draws.study.emulators[part_of(record, self.draws.problem) or 0]
        mean, sd = (v.ravel() for v in emulator.predict([record.point], return_std=True))
        (gain,) = emulator.gain(mean[None], np.array([record.point]))
        floor = (emulator.nugget_ + JITTER * emulator.variance_) * gain**2
        floor += (1e-12 * np.abs(mean).max()) ** 2
        return {"mean": mean.tolist(), "sd": np.sqrt(sd**2 + floor).tolist()}


@dataclass(frozen=True)
class Coarse:
    """What a coarse model's runs say: each experiment's emulator, and on demand their posterior."""

    emulators: tuple[Kriging, ...]
    round: Callable[[], Round]


@dataclass(frozen=True)
class Fitter:
    problem: InverseProblem
    template: Kriging
    seed: int
    model: OwnModel | None
    coarse: Coarse | None = field(default=None, kw_only=True)
    cores: int | None = field(default=None, kw_only=True)  # no choice depends on it
    _kept: dict[Hashable, tuple[Any, Any]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def min_runs(self) -> int:
        """The fewest good runs that an emulator can be fitted to."""
        parts = self.problem.parts
        return max(len(terms_of(self.template.trend, p.upper > p.lower)) for p in parts) + 2

    def can_fit(self, records: list[Record]) -> bool:
        return min(map(n_points, by_part(records, self.problem))) >= self.min_runs

    def rng(self, stream: str, *index: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, STREAMS.index(stream), *index])

    def kept(self, name: Hashable, key: Any, make: Callable[[], T]) -> T:
        """`make()`, unless it was last called under this name with an equal key."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept[name] = key, make()
        return self._kept[name][1]

    def judged(self, records: list[Record]) -> list[Record]:
        """The records, with the runs that returned a failure code marked as failed.

        The verdict is never stored: later runs, or the user, may overturn it.
        """
        failed: dict[int, str] = {}
        for e, own in enumerate(by_part(records, self.problem)):
            ended = [r for r in own if r.status == "done" or _is_set_aside(r)]
            key = [(r.id, r.point, r.outputs) for r in ended]
            failed |= self.kept(("codes", e), key, partial(self._codes, e, ended))
        return [
            replace(r, status="failed", message=failed[r.id]) if r.id in failed else r
            for r in records
        ]

    def _codes(self, e: int, ended: list[Record]) -> dict[int, str]:
        if not ended:
            return {}
        part, points = self.problem.parts[e], np.array([r.point for r in ended])
        outputs = in_short(part, np.array([r.outputs for r in ended]), self.template)
        codes = find_codes(part, self.template, points, outputs)
        why = FOUND if stated_codes(self.template.failure_codes) is None else STATED
        return {
            ended[k].id: f"{why}: {describe(part, points[k], outputs[k], codes[k])}"
            for k in np.flatnonzero(codes.any(axis=1))
        }

    def emulator(self, records: list[Record], is_final: bool = False) -> Any:
        """That of `judged` records, or with experiments a dict of them."""
        teachers = self._teachers(records, is_final)
        lessons = self.kept("lessons", fingerprint(teachers), partial(self._lessons, teachers))
        taught_by = fingerprint(teachers) if lessons else []
        emulators = []
        for e, own in enumerate(by_part(records, self.problem)):
            good = [record for record in own if record.status == "done"]
            fit = partial(self._fit, e, good, lessons)
            emulators.append(self.kept(("fit", e), (fingerprint(good), taught_by), fit))
        return as_given(self.problem, emulators)

    def _teachers(self, records: list[Record], is_final: bool) -> list[Record]:
        """The runs from which the experiments teach each other. A coarse model teaches better."""
        good = [record for record in records if record.status == "done"]
        if len(self.problem.parts) < 2 or self.coarse is not None or not good:
            return []
        steps = int(np.log(len(good)) / np.log(RELEARN))
        earlier = good[: int(RELEARN**steps)]
        return earlier if self.can_fit(earlier) and not is_final else good

    def _lessons(self, records: list[Record]) -> dict[int, Lesson]:
        pairs = zip(self.problem.parts, by_part(records, self.problem), strict=True)
        experiments = [(part, *_table(own, part)) for part, own in pairs if own]
        with one_blas_thread():
            return lessons_of(self.template, experiments)

    def _fit(self, e: int, good: list[Record], lessons: dict[int, Lesson]) -> Kriging:
        part = self.problem.parts[e]
        template = for_problem(part, self.template).set_params(failure_codes=())
        coarse = None if self.coarse is None else self.coarse.emulators[e]
        return fitted(part, template, *_table(good, part), coarse, lessons)

    def steer(self, records: list[Record]) -> Round:
        """Fit the emulators to `judged` records, and judge them at draws of the posterior."""
        return self.kept("round", fingerprint(records), partial(self._steer, records))

    def _steer(self, records: list[Record]) -> Round:
        sampled = self._sampled_records(records)
        idata = self.kept("chains", fingerprint(sampled), partial(self.sample, sampled))
        draws = Draws(Study(self.problem, self.emulator(records)), idata)
        length = posterior_of(idata).sizes["draw"]
        ends = (values[length - 1 :: length].tolist() for values in (draws.m, draws.C))
        accuracy = estimate_accuracy(draws, refit=False)
        facts = {
            "runs": n_good(records),
            "distance": accuracy.distance,
            "bound": accuracy.bound,
            "q2": mean_q2(draws.study),
            "box": self._box,
            "start": list(zip(*ends, strict=True)),
            "sampled": [len(sampled), n_good(sampled)],
        }
        known = frozenset(record.id for record in records if record.status == "done")
        if self.model is not None:
            return Round(draws, facts | {"chains": ends_of(idata)}, len(records), known)
        if len(sampled) < len(records):  # that search found no rival, and runs only rule them out
            return Round(draws, facts, len(records), known)
        rival = rival_of(self._peaks(records), draws, records, self.rng("rival", len(records)))
        if rival is not None:
            del facts["sampled"]  # it may take the lead, so these draws serve no further round
        return Round(draws, facts, len(records), known, rival)

    def _peaks(self, records: list[Record]) -> Peaks:
        """The search of the whole box, which also looks where the last round's chains ended."""

        def searched() -> Peaks:
            study = Study(self.problem, self.emulator(records), "marginal")
            target, rng = build_target(study), self.rng("search", len(records))
            cube, shape = target.population.cube, (target.q, target.q)
            ends = self._last_round(records).get("start", [])
            hints = [Hint(*cube.law_to_unit(np.array(m), np.reshape(C, shape))) for m, C in ends]
            with one_blas_thread():
                return peaks_of_means(study, rng, hints) or search(target, rng, hints)

        return self.kept("peaks", fingerprint(records), searched)

    def _sampled_records(self, records: list[Record]) -> list[Record]:
        """Those to sample the posterior of: the last round's, while further runs hardly move it."""
        last = self._last_round(records)
        # With many experiments, too many runs would be aimed at the same few draws.
        may_settle = "sampled" in last and len(self.problem.parts) < MANY
        if not may_settle or not last["distance"] < SETTLED:
            return records
        size, good = last["sampled"]
        unchanged = n_good(records[:size]) == good and self.can_fit(records[:size])
        return records[:size] if unchanged and n_good(records) <= MOST_GROWTH * good else records

    def sample(self, records: list[Record]) -> Trace:
        """Briefly, about the highest peak; or from where a user's model was in the last round."""
        study, last = Study(self.problem, self.emulator(records)), self._last_round(records)
        rng = self.rng("steer", len(records))
        if self.model is not None:
            return self.model.steer(study.emulators, rng, last.get("chains"))
        budget = STEP_BUDGET if len(self.problem.parts) >= MANY else np.inf
        run = Run(study, replace(STEERING, cores=self.cores), rng, self._peaks(records), budget)
        with one_blas_thread():
            run.tune()
            affordable = int(CHAIN_WORK / run.chains[0].cost().work)
            run.extend(min(max(affordable, LEAST_DRAWS), STEERING.max_draws))
            return run.trace()

    def _last_round(self, records: list[Record]) -> dict[str, Any]:
        """Its facts, unless the bounds have changed since."""
        rounds = rounds_of(records)
        return rounds[-1] if rounds and rounds[-1]["box"] == self._box else {}

    @property
    def _box(self) -> list[list[float]]:
        return [side.tolist() for side in self.problem.input_box]


def mean_q2(study: Study) -> float:
    return float(np.mean([emulator.q2() for emulator in study.emulators]))


def _table(good: list[Record], part: InverseProblem) -> tuple[np.ndarray, np.ndarray]:
    """Their points and outputs."""
    return points_of(good, "done", part), np.array([record.values for record in good])


def _is_set_aside(record: Record) -> bool:
    return record.outputs is not None and record.message.startswith(SET_ASIDE)
