"""Choose the next runs as a function of the records and the seed alone, so that a resumed
campaign makes the choices that an uninterrupted one would."""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from .._compat import Trace
from ..design.criteria.context import Criterion
from ..design.failures import success_chance
from ..design.lhd import maximin_lhd
from ..design.proposal import MIN_GAP, propose
from ..diagnostics.accuracy import estimate_accuracy
from ..emulator.codes import stated_codes
from ..emulator.fitting import JITTER, terms_of
from ..emulator.kriging import Kriging
from ..emulator.screening import FOUND, SET_ASIDE, STATED, describe, find_codes
from ..emulator.study import Study, for_problem
from ..problem import InverseProblem
from ..sampling.run import Run
from ..sampling.settings import Settings
from ..trace.draws import Draws, posterior_of
from .record import Record, n_good, points_of, rounds_of

# Short chains with marginal error steer as well as long ones, at a small share of the cost.
STEERING = Settings(draws=128, max_draws=128, chains=2, tune=48, sweeps=1)
STREAMS = ("initial", "steer", "choose", "final")


def is_met(tolerance: float, rounds: list[dict[str, Any]]) -> bool:
    """Whether the last two fits were both within the tolerance; one alone may be by luck."""
    fits = groupby(rounds, key=lambda facts: facts["runs"])
    bounds = [list(same)[-1]["bound"] for _, same in fits]
    return len(bounds) > 1 and max(bounds[-2:]) <= tolerance


def _is_set_aside(record: Record) -> bool:
    return record.outputs is not None and record.message.startswith(SET_ASIDE)


@dataclass(frozen=True)
class Round:
    emulator: Kriging
    idata: Trace
    facts: dict[str, Any]  # stored with the runs that the round chooses

    def prediction(self, point: list[float]) -> dict[str, list[float]]:
        emulator = self.emulator
        mean, sd = emulator.predict([point], return_std=True)
        sd = np.sqrt(sd**2 + emulator.nugget_ + JITTER * emulator.variance_)
        return {"mean": mean[0].tolist(), "sd": sd[0].tolist()}


@dataclass(frozen=True)
class Planner:
    problem: InverseProblem
    template: Kriging
    criterion: Criterion | None
    seed: int

    def rng(self, stream: str, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, STREAMS.index(stream), index])

    @property
    def min_runs(self) -> int:
        """The fewest good runs that the emulator can be fitted to."""
        return len(terms_of(self.template.trend, self.problem.upper > self.problem.lower)) + 2

    def judged(self, records: list[Record]) -> list[Record]:
        """The records, with the runs that returned a failure code marked as failed.

        The verdict is never stored: later runs, or the user, may overturn it.
        """
        problem = self.problem
        ended = [r for r in records if r.status == "done" or _is_set_aside(r)]
        if not ended:
            return records
        points, outputs = np.array([r.point for r in ended]), np.array([r.outputs for r in ended])
        codes = find_codes(problem, self.template, points, outputs)
        why = FOUND if stated_codes(self.template.failure_codes) is None else STATED
        failed = {
            ended[k].id: f"{why}: {describe(problem, points[k], outputs[k], codes[k])}"
            for k in np.flatnonzero(codes.any(axis=1))
        }
        return [
            replace(r, status="failed", message=failed[r.id]) if r.id in failed else r
            for r in records
        ]

    def n_points(self, records: list[Record]) -> int:
        """The distinct points with a good run; replicates do not help to determine a trend."""
        return len(np.unique(points_of(records, "done", self.problem), axis=0))

    def default_initial(self, budget: int | None) -> int:
        if self.criterion is None and budget is not None:
            return budget
        size = 2 * int((self.problem.upper > self.problem.lower).sum()) + 1
        return max(size if budget is None else min(size, budget // 2), self.min_runs)

    def initial(self, size: int) -> list[list[float]]:
        if size <= 0:
            return []
        return maximin_lhd(self.problem, size, random_seed=self.rng("initial")).tolist()

    def choose(
        self,
        records: list[Record],
        initial: list[list[float]],
        size: int,
        tolerance: float | None = None,
        verify: bool = False,
    ) -> list[Record]:
        """Up to `size` new runs; none if the tolerance is met."""

        def new(points: np.ndarray, origin: str, facts: dict | None = None) -> list[Record]:
            numbered = enumerate(points.tolist(), start=len(records))
            return [Record(k, point, point, origin, round=facts) for k, point in numbered]

        records = self.judged(records)
        can_steer = self.n_points(records) >= max(self.min_runs, len(initial) // 2)
        if verify and can_steer:
            round = self.steer(records)
            chosen = new(self.verification(records, round, size), "verification", round.facts)
            return [replace(r, prediction=round.prediction(r.point)) for r in chosen]
        design = np.array(initial).reshape(-1, len(self.problem.lower))
        if len(points := self.unused(records, design, size)):
            return new(points, "initial")
        if not can_steer or self.criterion is None:
            return new(self.space_filling(records, size), "initial")
        round = self.steer(records)
        if tolerance is not None and is_met(tolerance, [*rounds_of(records), round.facts]):
            return []
        return new(self.adaptive(records, round, size), "adaptive", round.facts)

    def fit(self, records: list[Record]) -> Kriging:
        """The emulator of `judged` records, which has no reason to judge them again."""
        outputs = np.array([record.outputs for record in records if record.status == "done"])
        emulator = for_problem(self.problem, self.template).set_params(failure_codes=())
        return emulator.fit(points_of(records, "done", self.problem), outputs)

    def steer(self, records: list[Record]) -> Round:
        """Fit the emulator and sample briefly, from where the last round's chains ended."""
        records = self.judged(records)
        problem, emulator = self.problem, self.fit(records)
        last = rounds_of(records)[-1:]
        start = last[0]["start"] if last and last[0]["box"] == self._box() else None
        study, rng = Study(problem, emulator), self.rng("steer", len(records))
        idata, _ = Run(study, STEERING, rng, start).converge()
        end, accuracy = (
            posterior_of(idata).isel(draw=-1),
            estimate_accuracy(Draws(study, idata)),
        )
        facts = {
            "runs": n_good(records),
            "distance": accuracy.distance,
            "bound": accuracy.bound,
            "q2": emulator.q2(),
            "box": self._box(),
            "start": list(zip(end["m"].values.tolist(), end["C"].values.tolist(), strict=True)),
        }
        return Round(emulator, idata, facts)

    def adaptive(self, records: list[Record], round: Round, size: int) -> np.ndarray:
        assert self.criterion is not None
        return propose(
            round.idata,
            self.problem,
            round.emulator,
            criterion=self.criterion,
            n_points=size,
            pending=points_of(records, "pending", self.problem),
            failed=points_of(records, "failed", self.problem),
            random_seed=self.rng("choose", len(records)),
        )

    def verification(self, records: list[Record], round: Round, size: int) -> np.ndarray:
        """Posterior draws of (X_i, d_i)."""
        draws, rng = (
            Draws(Study(self.problem, round.emulator), round.idata),
            self.rng("choose", len(records)),
        )
        chosen = self.unused(records, draws.natural_points(500 + 10 * size, rng), size)
        return chosen if len(chosen) else self.space_filling(records, size)

    def unused(self, records: list[Record], points: np.ndarray, size: int) -> np.ndarray:
        """The first `size` of these points that are in the box and repeat no run."""
        problem = self.problem
        taken = [problem.to_unit(np.array(point)) for r in records for point in (r.point, r.asked)]
        chosen = []
        for point in points[((points >= problem.lower) & (points <= problem.upper)).all(axis=1)]:
            unit = problem.to_unit(point)
            if not taken or np.linalg.norm(np.array(taken) - unit, axis=1).min() > MIN_GAP / 10:
                chosen.append(point)
                taken.append(unit)
            if len(chosen) == size:
                break
        return np.array(chosen).reshape(-1, len(problem.lower))

    def space_filling(self, records: list[Record], size: int) -> np.ndarray:
        """Points far from every run, for when there is no posterior to steer by."""
        problem, rng = self.problem, self.rng("choose", len(records))
        unit = problem.space.runnable(qmc.Sobol(len(problem.lower), rng=rng).random(4096))
        good, failed, pending = (
            problem.to_unit(points_of(records, s, problem)) for s in ("done", "failed", "pending")
        )
        chance = success_chance(unit, good, failed)
        gap, chosen = KDTree(np.vstack([good, failed, pending])).query(unit)[0], []
        for _ in range(size):
            chosen.append(unit[np.argmax(gap * chance)])
            gap = np.minimum(gap, np.linalg.norm(unit - chosen[-1], axis=1))
        return problem.from_unit(np.array(chosen))

    def _box(self) -> list[list[float]]:
        return [side.tolist() for side in self.problem.input_box]
