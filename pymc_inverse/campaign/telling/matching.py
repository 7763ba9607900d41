"""Match told results to the runs on record, though a spreadsheet may have rounded them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from decimal import Decimal

import numpy as np

from ..._tables.curves import brief
from ...problem.runs import Told, filled
from ...problem.setup import Setup, Subject
from ..storing.record import Record, lacking_in, reach_note

# In widths of the box: the coarsest rounding that still means a pending point, and the distance
# within which two different results contradict each other.
MAX_ROUNDING = 0.02
SAME_POINT = 1e-3


def reconcile(
    records: list[Record],
    told: Told,
    problem: Subject,
    replicates: bool,
    new: Callable[[list[float]], Record],
) -> tuple[list[Record], list[str]]:
    """The records to save for these results, and warnings about rows that change nothing.

    All are of one experiment. `new` makes the next record. A conflict raises before anything is
    saved.
    """
    table = _Table(records, told, problem, replicates, new)
    table.pair_with_stored()
    table.pair_with_pending()
    table.settle_the_rest()
    return [table.known[key] for key in sorted(table.changed)], table.warnings()


class _Places:
    """Where the runs were made and were asked for, to be searched by a told point."""

    def __init__(self, records: list[Record], problem: Subject) -> None:
        self.problem, q = problem, len(problem.input_names)
        self._varies = problem.upper > problem.lower
        size = np.where(problem.upper, np.abs(problem.upper), 1.0)
        self._width = np.where(self._varies, problem.upper - problem.lower, size)
        # How far making a condition a whole number may move it. Counts may be cut off, too.
        counts = _are_counts(problem)
        reach = np.where(counts, 1 - 1e-9, np.where(self._width[q:] >= 2, 0.5, 0))
        self._reach = np.concatenate([np.zeros(q), reach])
        self._runs: list[int] = []
        self._points = self._units = np.empty((0, len(size)))
        self.add(records)

    def add(self, records: list[Record]) -> None:
        places = [(r.id, at) for r in records for at in {tuple(r.point), tuple(r.asked)}]
        points = np.array([at for _, at in places]).reshape(-1, len(self._width))
        self._runs += [run for run, _ in places]
        self._points = np.vstack([self._points, points])
        self._units = np.vstack([self._units, self._unit(points)])

    def near(self, point: np.ndarray, whole_numbers: bool = False) -> dict[int, float]:
        """The runs of which `point` is a rounding, nearest first, and their distances."""
        gaps = np.abs(self._units - self._unit(point))
        whole = (point == np.round(point)) & (np.abs(self._points - point) <= self._reach)
        exact = ~(whole & whole_numbers)
        found: dict[int, float] = {}
        close = np.flatnonzero((gaps * exact).max(axis=1) < MAX_ROUNDING)
        for k in close[np.argsort(gaps[close].max(axis=1), kind="stable")]:
            if _rounded(point, self._points[k], 1e-9 * self._width)[exact[k]].all():
                found.setdefault(self._runs[k], float(gaps[k].max()))
        return found

    def distance(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(np.abs(self._unit(first) - self._unit(second)).max())

    def _unit(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._varies, self.problem.to_unit(points), points / self._width)


class _Table:
    """Told rows, each of which repeats a stored run, answers a pending one, or is new."""

    def __init__(
        self,
        records: list[Record],
        told: Told,
        problem: Subject,
        replicates: bool,
        new: Callable[[list[float]], Record],
    ) -> None:
        self.known, self.points = {r.id: r for r in records}, told.points
        self._told, self._further = np.array(told.outputs), told.further
        self.outputs = filled(self._told, problem)
        self._grid = None if problem.along is None else problem.curve_grid
        self._rows, self._new = told.rows, new
        self.changed: set[int] = set()
        self._replicates = replicates
        self._noise = _negligible(problem, self.outputs)
        self._places = _Places(records, problem)
        self._good = np.isfinite(self.outputs).all(axis=1)
        self._row_of: dict[int, int] = {}  # the row that stands for each run
        self._failed_over: dict[int, int] = {}  # row -> the good run that it calls failed
        self._outdated: dict[int, int] = {}  # row -> the run whose earlier value it holds

    def pair_with_stored(self) -> None:
        pairs = []
        for row, point in enumerate(self.points):
            near = self._places.near(point)
            waiting = [gap for run, gap in near.items() if self.known[run].status == "pending"]
            for run, gap in near.items():
                record = self.known[run]
                if gap <= min(waiting, default=gap) and self._repeats(row, record):
                    difference = self.outputs[row] - record.outputs if record.outputs else 0.0
                    pairs.append((float(np.max(np.abs(difference) / self._noise)) + gap, row, run))
        self._pair(pairs)

    def pair_with_pending(self) -> None:
        pairs = []
        for row in self._unpaired():
            point = self.points[row]
            if self._revised_from(row) is not None:
                continue
            # A row that lies on a finished run, for which no other row stands, is about that run.
            taken = [
                gap
                for run, gap in self._places.near(point).items()
                if self.known[run].status != "pending" and run not in self._row_of
            ]
            limit = np.inf if self._replicates or not taken else taken[0]
            pairs += [
                (gap, row, run)
                for run, gap in self._places.near(point, whole_numbers=True).items()
                if self.known[run].status == "pending" and gap <= limit
            ]
        for run, row in self._pair(pairs).items():
            self._fill(run, row)

    def settle_the_rest(self) -> None:
        for row in self._unpaired():
            near = self._places.near(self.points[row])
            near = {run: gap for run, gap in near.items() if self.known[run].status != "pending"}
            if any(
                self._repeats(row, self.known[run]) and self._may_share(run, row) for run in near
            ):
                continue
            if (revised := self._revised_from(row)) is not None:
                self._outdated[row] = revised
                continue
            record = self.known[next(iter(near))] if near else None
            if record is None:
                self._import(row)
            elif record.outputs is None:
                if self._good[row]:
                    self._fill(record.id, row)
            elif not self._good[row]:
                self._failed_over[row] = record.id
            elif self._replicates or not self._same_point(row, record, near[record.id]):
                self._import(row)
            else:
                raise self._conflict(row, record)

    def warnings(self) -> list[str]:
        found = []
        # A table may well list a failed try beside the good one.
        failed = {row: run for row, run in self._failed_over.items() if run not in self._row_of}
        if failed:
            found.append(
                f"outputs has NaN in the rows {[self._rows[k] for k in failed]}, but the runs "
                f"{list(failed.values())} at those points are good, and were kept. To mark one as "
                "failed, call "
                "campaign.correct(run, np.nan); to leave it out, campaign.withdraw(run)."
            )
        if self._outdated:
            found.append(
                f"The rows {[self._rows[k] for k in self._outdated]} hold what the runs "
                f"{list(self._outdated.values())} held before they were corrected or withdrawn, "
                "and were skipped. To go back to that, call campaign.correct(run, outputs)."
            )
        return found

    def _unpaired(self) -> list[int]:
        return sorted(set(range(len(self.points))) - set(self._row_of.values()))

    def _pair(self, pairs: Iterable[tuple[float, int, int]]) -> dict[int, int]:
        """Take the closest (distance, row, run) first, and each row and run once."""
        made, free = {}, set(self._unpaired())
        for _, row, run in sorted(pairs):
            if row in free and run not in self._row_of:
                made[run] = self._row_of[run] = row
                free.remove(row)
        return made

    def _repeats(self, row: int, record: Record) -> bool:
        if record.outputs is None:
            return record.status == "failed" and not self._good[row]
        return self._agrees(row, record.outputs)

    def _agrees(self, row: int, outputs: list[float]) -> bool:
        values, stored = self.outputs[row], np.array(outputs)
        close = np.abs(values - stored) <= np.maximum(self._noise, 1e-3 * np.abs(stored))
        return bool(close.all() and _rounded(values, stored, 0).all())

    def _may_share(self, run: int, row: int) -> bool:
        """In one table of a noisy solver, 2.3 is not a rounding of 2.31 but another run."""
        if not (self._replicates and self._good[row]):
            return True
        return np.array_equal(self.outputs[self._row_of.get(run, row)], self.outputs[row])

    def _revised_from(self, row: int) -> int | None:
        """The run that held this row until the user corrected or withdrew it."""
        point = self.points[row]
        for record in self.known.values():
            for old in record.revisions:
                if old["outputs"] is not None and self._agrees(row, old["outputs"]):
                    places = map(np.array, (old["point"], record.asked))
                    if any(self._places.distance(point, at) < MAX_ROUNDING for at in places):
                        return record.id
        return None

    def _same_point(self, row: int, record: Record, gap: float) -> bool:
        # The run may have been made far from where it was asked for, at a whole number.
        ran = self._places.distance(self.points[row], np.array(record.point))
        return gap < SAME_POINT and ran < MAX_ROUNDING

    def _import(self, row: int) -> None:
        record = self._new(self.points[row].tolist())
        self.known[record.id] = record
        self._fill(record.id, row)

    def _fill(self, run: int, row: int) -> None:
        record, good, values = self.known[run], self._good[row], self.outputs[row].tolist()
        note = "" if self._grid is None else reach_note(self._told[row], self._grid)
        # The simulator saw the rounded coordinates, so those are the ones to keep.
        self.known[run] = replace(
            record,
            point=self.points[row].tolist(),
            managed=False,
            status="done" if good else "failed",
            outputs=values if good else None,
            lacking=lacking_in(self._told[row]) if good else [],
            further=self._further[row] if good else {},
            message=note if good else f"Told the outputs {brief(values)}.",
            attempts=max(record.attempts, 1),
        )
        self._places.add([self.known[run]])
        self._row_of[run] = row
        self.changed.add(run)

    def _conflict(self, row: int, record: Record) -> ValueError:
        values = brief(self.outputs[row])
        cure = (
            f"Drop that row or row {self._rows[self._row_of[record.id]]}"
            if record.id in self.changed
            else f"Drop the row, or replace the run with campaign.correct({record.id}, {values})"
        )
        return ValueError(
            f"outputs has {values} in row {self._rows[row]}, but run {record.id} at that point, "
            f"{self.points[row].tolist()}, gave {brief(record.outputs)}; nothing was stored. "
            f"{cure}. If the solver is noisy and both are right, use "
            "emulator=Kriging.learned(nugget=True), or pass "
            "replicates=True."
        )


def _are_counts(problem: Subject) -> np.ndarray:
    """Whether each condition takes whole numbers only."""
    if isinstance(problem, Setup):
        columns = np.arange(len(problem.input_names), len(problem.point_names))
        return np.isin(columns, problem.space.whole)
    return (problem.conditions == np.round(problem.conditions)).all(axis=0)


def _negligible(problem: Subject, outputs: np.ndarray) -> np.ndarray:
    """The difference in each flat output that rounding may make: the noise, if there is any."""
    if isinstance(problem, Setup):
        size = np.abs(outputs).max(axis=0, where=np.isfinite(outputs), initial=0)
        return SAME_POINT * np.where(size > 0, size, 1)
    return np.tile(problem.typical_noise.max(axis=0), problem.grid_size or 1)


def _rounded(first: np.ndarray, second: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """Which pairs agree to the last digit of their shorter number, or to single precision."""
    last_digit = [
        max(int(Decimal(repr(value)).normalize().as_tuple().exponent) for value in pair)
        for pair in zip(first.tolist(), second.tolist(), strict=True)
    ]
    allowed = np.maximum(0.51 * 10.0 ** np.array(last_digit), 1.2e-7 * np.abs(second))
    return np.abs(first - second) <= allowed + slack
