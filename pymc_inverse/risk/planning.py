"""From the runs so far to the next ones, or to the decision to stop."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..campaign.storing.record import Record, points_of, rounds_of, runs_table
from ..design.lhd import unit_lhd
from ..emulator.failures.codes import evident_codes, is_among, stated_codes
from ..emulator.kriging import Kriging
from ..propagation.question import Question
from .aiming import Round
from .emulation import EmulatedOutput
from .target import Runs
from .task import Task

# The fewest distinct good runs to which an emulator is fitted.
LEAST_RUNS = 3
# The first design spans this many sds to either side. Further out, a run often makes no physical
# sense, and only the tail in question is worth the risk.
FIRST_SCORES = 2.7
# For a whole distribution, it follows the inputs' own laws, widened by this factor.
WHOLE_SD = 1.2
# The fits in a row that must meet the tolerance.
N_AGREEING = 3
# One round in so many may probe a region where runs failed.
PROBE_EVERY = 3
UNDECIDED = "pending", "killed"


class Planner:
    """Its choices depend only on the seed and the records, so a resumed loop makes the same."""

    def __init__(
        self, task: Task, question: Question, template: Kriging, has_discrepancy: bool, seed: int
    ) -> None:
        self.task, self.question, self.template, self.seed = task, question, template, seed
        self.has_discrepancy = has_discrepancy
        self._output: EmulatedOutput | None = None
        self._round: Round | None = None

    def rng(self, purpose: str, step: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), step])

    def judged(self, records: list[Record]) -> list[Record]:
        """With the runs that returned a failure code, such as -9999, marked as failed."""
        good = [record for record in records if record.status == "done"]
        if not good:
            return records
        values = self.task.target.values_in(runs_table(good, self.task.setup))
        if (stated := stated_codes(self.template.failure_codes)) is None:
            is_code = evident_codes(np.nan_to_num(values), self.task.earlier.values)
        else:
            is_code = is_among(values, stated)
        codes = {good[k].id: values[k] for k in np.flatnonzero(is_code)}
        return [
            replace(r, status="failed", message=f"{codes[r.id]:g} is taken for a failure code.")
            if r.id in codes
            else r
            for r in records
        ]

    def runs(self, records: list[Record]) -> Runs:
        """The calibration's, and then these."""
        table = runs_table(self.judged(records), self.task.setup)
        return self.task.earlier.plus(self.task.target.runs_in(table, self.task.names))

    def output(self, records: list[Record]) -> EmulatedOutput | None:
        """None while there are too few good runs."""
        runs = self.runs(records)
        if len(np.unique(runs.points, axis=0)) < LEAST_RUNS:
            return None
        if self._output is None or not all(map(np.array_equal, runs, self._output.runs)):
            self._output = EmulatedOutput(self.task, self.template, runs, self.has_discrepancy)
        return self._output

    def round(self, output: EmulatedOutput) -> Round:
        if self._round is None or self._round.output is not output:
            self._round = Round(output, self.question, self.rng("round", len(output.runs.values)))
        return self._round

    def facts(self, output: EmulatedOutput) -> dict[str, Any]:
        """What is stored of a round."""
        round = self.round(output)
        return {
            "runs": len(output.runs.values),
            "question": self.question.about(self.task.target.name) if self.question.kind else "",
            "answer": round.answer,
            "error": round.error,
            "witnessed": round.is_witnessed,
        }

    def rounds(self, records: list[Record], output: EmulatedOutput) -> list[dict[str, Any]]:
        """Those for the present question, one for each number of good runs, up to this fit."""
        last = self.facts(output)
        by_runs = {
            facts["runs"]: facts
            for facts in [*rounds_of(records), last]
            if facts["question"] == last["question"] and facts["runs"] <= last["runs"]
        }
        return [by_runs[runs] for runs in sorted(by_runs)]

    def has_converged(self, records: list[Record], output: EmulatedOutput, limit: float) -> bool:
        recent = self.rounds(records, output)[-N_AGREEING:]
        is_small = all(facts["error"] <= limit for facts in recent)
        return len(recent) == N_AGREEING and is_small and recent[-1]["witnessed"]

    def first_design(
        self, records: list[Record], n_initial: int | None, budget: int | None
    ) -> list[list[float]]:
        """Less the good runs that there are already."""
        if n_initial is None:
            width = int((self.task.setup.lower < self.task.setup.upper).sum())
            n_initial = min(2 * width + 3, width + 6)
            if budget is not None:
                n_initial = budget // 2 if self._is_whole else min(n_initial, budget // 2)
        size = max(n_initial, LEAST_RUNS) - len(self.runs(records).values)
        return self._spread(size, self.rng("first")).tolist() if size > 0 else []

    def choose(
        self, records: list[Record], design: list[list[float]], size: int, tolerance: float | None
    ) -> list[Record]:
        """Up to `size` new records; none if the `tolerance` is met."""
        rng, origin, facts = self.rng("choice", len(records)), "initial", None
        if remaining := design[sum(record.origin == "initial" for record in records) :]:
            points = np.array(remaining[:size])
        elif (output := self.output(records)) is None:
            points = self._spread(size + LEAST_RUNS, rng)[:size]
        elif tolerance is not None and self.has_converged(records, output, tolerance):
            return []
        else:
            # A run that a queue killed says nothing of the simulator, but is not asked for again.
            taken = [points_of(records, status, self.task.setup) for status in UNDECIDED]
            may_probe = len(records) % PROBE_EVERY == 0
            points = self.round(output).next_points(size, np.vstack(taken), may_probe, rng)
            origin, facts = "adaptive", self.facts(output)
        return [
            Record(len(records) + k, point, point, origin, round=facts)
            for k, point in enumerate(points.tolist())
        ]

    def _spread(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube of the scores."""
        task = self.task
        unit = unit_lhd(size, max(task.n_scores, 1), rng)[:, : task.n_scores]
        picks = (rng.permutation(size) + rng.random(size)) / size
        scores = WHOLE_SD * ndtri(unit) if self._is_whole else FIRST_SCORES * (2 * unit - 1)
        return task.points_at(scores.clip(-FIRST_SCORES, FIRST_SCORES), picks)

    @property
    def _is_whole(self) -> bool:
        return self.question.kind is None
