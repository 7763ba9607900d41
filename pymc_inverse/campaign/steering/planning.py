"""Choose the next runs as a function of the records and the seed alone, so that a resumed
campaign makes the choices that an uninterrupted one would."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from scipy.stats import qmc

from ...design.criteria.context import Criterion
from ...design.criteria.posterior_imse import PosteriorIMSE
from ...design.failures import success_chance
from ...design.lhd import maximin_lhd
from ...design.proposal import MIN_GAP, Search
from ...design.spread import WIDER, spread_design
from ...problem.runs import label_of
from ..storing.record import Record, by_part, n_points, points_of, rounds_of
from .rounds import Fitter, Round, fingerprint
from .scouting import explains_data, scouted, waves_of

# The posterior is sampled again once this share of the experiments could have had another run.
ROUND_SHARE = 1 / 3
# What an experiment's gain is multiplied by for each of its runs that the posterior has not seen.
STALE = 0.1

Design = list[list[float]]


def is_met(tolerance: float, rounds: list[dict[str, Any]]) -> bool:
    """Whether the last two fits were both within the tolerance; one alone may be by luck."""
    fits = groupby(rounds, key=lambda facts: facts["runs"])
    bounds = [list(same)[-1]["bound"] for _, same in fits]
    return len(bounds) > 1 and max(bounds[-2:]) <= tolerance


@dataclass(frozen=True)
class Planner(Fitter):
    criterion: Criterion | None

    def default_initial(self, e: int, budget: int | None) -> int:
        parts = self.problem.parts
        share = None if budget is None else budget // len(parts)
        if self.criterion is None and share is not None:
            return share
        # A curve, or a coarse model, says far more than a point does about where the inputs lie.
        each = 2 if self.problem.along is None and self.coarse is None else 1
        size = each * int((parts[e].upper > parts[e].lower).sum()) + 1
        return max(size if share is None else min(size, share // 2), self.min_runs)

    @property
    def is_staged(self) -> bool:
        """Whether some experiments scout for the others."""
        return self.criterion is not None and self.coarse is None

    @property
    def waves(self) -> list[list[int]]:
        """The experiments, in the groups in which they get their first runs."""
        size = len(self.problem.parts)
        return waves_of(size) if self.is_staged else [list(range(size))]

    def initial(self, e: int, size: int, records: list[Record]) -> Design:
        if size <= 0:
            return []
        rng = self.rng("initial", e)
        if self.criterion is None:
            return maximin_lhd(self.problem.parts[e], size, random_seed=rng).tolist()
        return spread_design(self.problem, e, size, rng, self._rough(e, records)).tolist()

    def _rough(self, e: int, records: list[Record]) -> np.ndarray | None:
        """Draws of its inputs, if a coarse model or the other experiments can tell."""
        if self.coarse is not None:
            draws = self.coarse.round().draws
            is_trusted = self.kept("trusted", draws, partial(explains_data, draws))
            return draws.inputs_in(e) if is_trusted else None
        if len(self.waves) == 1:
            return None
        records = self.judged(records)
        return self.kept("scouted", fingerprint(records), partial(scouted, self, records))

    def is_designing(self, records: list[Record], initial: list[Design]) -> bool:
        """Whether these first designs still have a point to run."""
        return bool(self._initial(records, initial, 1))

    def choose(
        self,
        records: list[Record],
        initial: list[Design],
        size: int,
        tolerance: float | None = None,
        verify: bool = False,
    ) -> list[Record]:
        """Up to `size` new runs; none if the tolerance is met."""
        records = self.judged(records)
        parts = by_part(records, self.problem)
        needed = [max(self.min_runs, len(design) // 2) for design in initial]
        lacking = [e for e, own in enumerate(parts) if n_points(own) < needed[e]]
        verify = verify and not lacking
        if not verify and (chosen := self._initial(records, initial, size)):
            return chosen
        if not verify and (lacking or self.criterion is None):
            return self._unsteered(records, size, lacking)
        try:
            if verify:
                return self._verification(records, self.steer(records), size)
            return self._steered(records, sum(map(len, initial)), size, tolerance)
        except Exception as error:  # runs made so far may have taken days, and any run helps
            chosen = self._unsteered(records, size, [], self._last_posterior(records))
            warnings.warn(
                f"Steering failed after {len(records)} runs ({type(error).__name__}: {error}). Run "
                f"{len(records)} fills a gap between the others instead, and the campaign goes on.",
                stacklevel=2,
            )
            return [replace(r, origin="verification" if verify else "adaptive") for r in chosen]

    def _steered(
        self, records: list[Record], n_initial: int, size: int, tolerance: float | None
    ) -> list[Record]:
        round = self.steer(self._round_records(records, n_initial))
        if tolerance is not None and round.is_within(tolerance):
            round = self.kept("scrutinised", round.facts, round.scrutinised)
            if is_met(tolerance, [*rounds_of(records), round.facts]):
                return []
        chosen: list[Record] = []
        for _ in range(size):
            chosen += self._adaptive(records + chosen, round)
        return chosen

    def _unsteered(
        self, records: list[Record], size: int, lacking: list[int], about: Any = None
    ) -> list[Record]:
        """Failed runs count, or a broken simulator would take the whole budget."""
        parts = by_part(records, self.problem)
        e = min(lacking or range(len(parts)), key=lambda e: len(parts[e]))
        size = size if len(parts) == 1 else 1
        return self._new(records, e, self._space_filling(records, e, size, about), "initial")

    def _last_posterior(self, records: list[Record]) -> Any:
        """The law of each varying input where the last round's chains ended, if there was one."""
        if not (ends := self._last_round(records).get("start")) or not self.problem.varying.size:
            return None
        m, C = (np.array(values, dtype=float) for values in zip(*ends, strict=True))
        variance = np.einsum("skk->k", C) / len(C) + m.var(axis=0)
        is_sound = np.isfinite(variance).all() and (variance > 0).all()
        return stats.norm(m.mean(axis=0), WIDER * np.sqrt(variance)) if is_sound else None

    def _new(
        self, records: list[Record], e: int, points: np.ndarray, origin: str, round: Any = None
    ) -> list[Record]:
        further = {"round": round and round.facts, "experiment": label_of(self.problem, e)}
        numbered = enumerate(points.tolist(), start=len(records))
        return [Record(k, point, point, origin, **further) for k, point in numbered]

    def _initial(self, records: list[Record], initial: list[Design], size: int) -> list[Record]:
        """The experiments take turns, so that a broken simulator shows early."""
        parts = by_part(records, self.problem)
        for e in sorted(range(len(parts)), key=lambda e: len(parts[e])):
            asked = [record.asked for record in parts[e]]
            if design := [point for point in initial[e] if point not in asked]:
                points = self._unused(parts[e], e, np.array(design), size if len(parts) == 1 else 1)
                if len(points):
                    return self._new(records, e, points, "initial")
        return []

    def _round_records(self, records: list[Record], first: int) -> list[Record]:
        """Those up to the last round's start. With few experiments, each run starts a round."""
        stride = int(ROUND_SHARE * len(self.problem.parts))
        good = [k for k, record in enumerate(records) if record.status == "done"]
        if stride < 2 or len(good) < first:
            return records
        earlier = records[: good[len(good) - 1 - (len(good) - first) % stride] + 1]
        return earlier if self.can_fit(earlier) else records

    def _adaptive(self, records: list[Record], round: Round) -> list[Record]:
        """A rival gets every second run."""
        for_rival = round.rival is not None and len(records) % 2 == 1
        offers = []
        for e, own in enumerate(by_part(records, self.problem)):
            later = [r for r in own if r.id not in round.known and r.status != "withdrawn"]
            key = round.facts, [(r.point, r.status == "failed") for r in later]
            best = partial(self._best, round, e, later, for_rival)
            gain, point = self.kept(("best", e, for_rival), key, best)
            offers.append((gain * STALE ** sum(r.status != "failed" for r in later), e, point))
        _, e, point = max(offers, key=lambda offer: offer[0])
        return self._new(records, e, point[None], "adaptive", round)

    def _best(
        self, round: Round, e: int, later: list[Record], for_rival: bool
    ) -> tuple[float, np.ndarray]:
        assert self.criterion is not None
        draws, criterion = round.draws, self.criterion
        if for_rival and round.rival is not None:
            draws, criterion = round.rival.draws, PosteriorIMSE()
        points = np.array([r.point for r in later]).reshape(-1, len(self.problem.lower))
        failed = np.array([r.status == "failed" for r in later], dtype=bool)
        search = Search(draws, e, criterion, self.rng("choose", round.size, e, len(later)))
        return search.best(points[~failed], points[failed])

    def _verification(self, records: list[Record], round: Round, size: int) -> list[Record]:
        """At posterior draws of (X_i, d_i), in the experiments least tested so far."""
        parts, rng = by_part(records, self.problem), self.rng("choose", len(records))
        tested = [sum(r.origin == "verification" for r in own) for own in parts]
        e = int(np.argmin(tested + rng.random(len(parts))))
        size = size if len(parts) == 1 else 1
        points = self._unused(
            parts[e], e, round.draws.natural_points(500 + 10 * size, rng, e), size
        )
        points = points if len(points) else self._space_filling(records, e, size)
        chosen = self._new(records, e, points, "verification", round)
        return [replace(record, prediction=round.prediction(record)) for record in chosen]

    def _unused(self, records: list[Record], e: int, points: np.ndarray, size: int) -> np.ndarray:
        """The first `size` of these points that are in the box and repeat no run."""
        problem = self.problem.parts[e]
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

    def _space_filling(
        self, records: list[Record], e: int, size: int, about: Any = None
    ) -> np.ndarray:
        """Points far from every run: in the whole box, or among inputs of the law `about`."""
        problem, rng = self.problem.parts[e], self.rng("choose", len(records))
        records = by_part(records, self.problem)[e]
        unit = qmc.Sobol(len(problem.lower), rng=rng).random(4096)
        if about is not None:
            low, high = problem.input_box
            inputs = about.ppf(unit[:, problem.varying].clip(0.01, 0.99))
            unit[:, problem.varying] = ((inputs - low) / (high - low)).clip(0, 1)
        unit = problem.space.runnable(unit)
        good, failed, pending = (
            problem.to_unit(points_of(records, s, problem)) for s in ("done", "failed", "pending")
        )
        chance = success_chance(unit, good, failed)
        gap, chosen = KDTree(np.vstack([good, failed, pending])).query(unit)[0], []
        for _ in range(size):
            chosen.append(unit[np.argmax(gap * chance)])
            gap = np.minimum(gap, np.linalg.norm(unit - chosen[-1], axis=1))
        return problem.from_unit(np.array(chosen))
