"""One simulator run, as it is stored."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._tables.further import Further
from ..._tables.grid import Grid
from ...problem import InverseProblem
from ...problem.runs import label_of, runs_frame
from ...problem.series import label_position
from ...problem.setup import Subject


@dataclass(frozen=True)
class Record:
    """The fields are those of the stored format, which docs/storage.md describes."""

    id: int
    point: list[float]
    asked: list[float]
    origin: str  # "initial", "adaptive", "verification" or "imported"
    status: str = "pending"  # or "done", "failed", "killed" or "withdrawn"
    managed: bool = False  # started by Campaign.run, which starts it again after a crash
    outputs: list[float] | None = None
    message: str = ""
    seconds: float | None = None
    attempts: int = 1
    round: dict[str, Any] | None = None  # the fit that chose it
    prediction: dict[str, list[float]] | None = None  # the emulator's, for a verification run
    # From here on, the fields are those of format 2. Each needs a default.
    revisions: list[dict[str, Any]] = field(default_factory=list)  # what the user replaced
    experiment: Any = None  # its label
    # The positions in `outputs` that a curve did not reach. They hold its nearest value.
    lacking: list[int] = field(default_factory=list)
    # And these are of format 3.
    further: Further = field(default_factory=dict)  # labelled outputs beside `outputs`
    jobs: list[dict[str, Any]] = field(default_factory=list)  # on a batch queue, oldest first

    @property
    def values(self) -> np.ndarray | None:
        """`outputs` as the simulator gave them, with NaN for what is `lacking`."""
        return _as_given(self.outputs, self.lacking)


def _as_given(outputs: list[float] | None, lacking: list[int]) -> np.ndarray | None:
    if outputs is None:
        return None
    values = np.array(outputs, dtype=float)
    values[lacking] = np.nan
    return values


def lacking_in(values: np.ndarray) -> list[int]:
    return np.flatnonzero(np.isnan(values)).tolist()


def reach_note(values: np.ndarray, grid: Grid) -> str:
    """The message of a good run: empty, unless its curves leave out part of the grid."""
    whole = grid.places[~np.isnan(values).reshape(grid.shape).any(axis=1)]
    if whole.size == grid.places.size:
        return ""
    extent = f" from {grid.shown(whole[0])} to {grid.shown(whole[-1])}" if whole.size else ""
    return f"It covers the data, but has values at only {whole.size} places of the grid{extent}."


def _as_seen(record: Record, problem: Subject) -> Record:
    """Failed, if the problem has since gained data at places that the run did not reach."""
    if record.status != "done" or not record.lacking or (e := part_of(record, problem)) is None:
        return record
    if not problem.parts[e].curve_grid.needed.ravel()[record.lacking].any():
        return record
    message = "Its curve does not reach all of the present data; correct it with one that does."
    return replace(record, status="failed", message=message)


def points_of(records: list[Record], status: str, problem: Subject) -> np.ndarray:
    points = [record.point for record in records if record.status == status]
    return np.array(points).reshape(-1, len(problem.point_names))


def n_good(records: list[Record]) -> int:
    return sum(record.status == "done" for record in records)


def spent(records: list[Record]) -> int:
    return sum(record.attempts for record in records)


def n_points(records: list[Record]) -> int:
    """The distinct points with a good run; replicates do not help to determine a trend."""
    return len({tuple(record.point) for record in records if record.status == "done"})


def rounds_of(records: list[Record]) -> list[dict[str, Any]]:
    return [record.round for record in records if record.round is not None]


def by_part(records: list[Record], problem: Subject) -> list[list[Record]]:
    """Each experiment's records. Those of one that the problem no longer has are left out."""
    found: dict[Any, list[Record]] = {label_of(problem, e): [] for e in range(len(problem.parts))}
    for record in records:
        found.get(record.experiment, []).append(_as_seen(record, problem))
    return list(found.values())


def part_of(record: Record, problem: Subject) -> int | None:
    labels = problem.experiment_labels
    return 0 if labels is None else label_position(labels, record.experiment)


def runs_table(records: list[Record], problem: Subject) -> pd.DataFrame:
    records = [_as_seen(record, problem) for record in records]
    columns = ([getattr(r, name) for r in records] for name in ("experiment", "point", "values"))
    table = runs_frame(problem, *columns)
    for name in ("status", "origin", "message", "seconds", "attempts"):
        table[name] = [getattr(record, name) for record in records]
    table = table.astype({"seconds": float, "attempts": int}).rename_axis("run")
    return _with_further(table, [record.further for record in records])


def _with_further(table: pd.DataFrame, rows: list[Further]) -> pd.DataFrame:
    """With a last column for each further output. A curve is an array in its cell."""
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row if name not in table):
        cells = [np.array(row.get(name), dtype=float) for row in rows]
        shapes = {cell.shape for cell in cells if cell.ndim}
        if len(shapes) == 1:  # a constant curve is stored as a number
            cells = [np.full(max(shapes), cell) for cell in cells]
        values = [cell if cell.ndim else float(cell) for cell in cells]
        columns[name] = pd.Series(values, table.index, dtype=object if shapes else float)
    return pd.concat([table, pd.DataFrame(columns)], axis=1) if columns else table


def revisions_table(records: list[Record], problem: Subject) -> pd.DataFrame:
    entries = [(record, old) for record in records for old in record.revisions]
    columns = {k: [old[k] for _, old in entries] for k in ("point", "status", "reason", "time")}
    outputs = [_as_given(old["outputs"], old.get("lacking", [])) for _, old in entries]
    labels = [record.experiment for record, _ in entries]
    table = runs_frame(problem, labels, columns["point"], outputs)
    table.index = pd.MultiIndex.from_arrays(
        [[record.id for record, _ in entries], pd.to_datetime(columns["time"])],
        names=["run", "revised"],
    )
    table = table.assign(status=columns["status"], message=columns["reason"])
    return _with_further(table, [old.get("further", {}) for _, old in entries])


def history_table(rounds: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rounds, columns=["runs", "distance", "bound", "q2"])
    return table.drop_duplicates("runs", keep="last").set_index("runs").sort_index()


def verification_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    rows = [
        (record.id, *values)
        for record in records
        if record.prediction is not None and (actual := record.values) is not None
        for values in zip(
            problem.output_names * (len(actual) // len(problem.output_names)),
            record.prediction["mean"],
            record.prediction["sd"],
            actual,
            strict=True,
        )
    ]
    table = pd.DataFrame(rows, columns=["run", "output", "predicted", "sd", "actual"])
    if problem.along is not None:
        tested = [record for record in records if record.id in set(table["run"])]
        grids = [problem.parts[part_of(record, problem) or 0].grid for record in tested]
        table.insert(2, "along", np.concatenate([[], *grids]).repeat(len(problem.output_names)))
        table = table.dropna(subset="actual", ignore_index=True)
    return table.assign(z=(table["actual"] - table["predicted"]) / table["sd"])
