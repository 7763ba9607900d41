"""One simulator run, as it is stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..problem import InverseProblem
from ..problem.runs import label_of, runs_frame
from ..problem.series import label_position


@dataclass(frozen=True)
class Record:
    """The fields are those of the stored format, which docs/storage.md describes."""

    id: int
    point: list[float]
    asked: list[float]
    origin: str  # "initial", "adaptive", "verification" or "imported"
    status: str = "pending"  # or "done", "failed" or "withdrawn"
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


def points_of(records: list[Record], status: str, problem: InverseProblem) -> np.ndarray:
    points = [record.point for record in records if record.status == status]
    return np.array(points).reshape(-1, len(problem.point_names))


def n_good(records: list[Record]) -> int:
    return sum(record.status == "done" for record in records)


def spent(records: list[Record]) -> int:
    return sum(record.attempts for record in records)


def rounds_of(records: list[Record]) -> list[dict[str, Any]]:
    return [record.round for record in records if record.round is not None]


def by_part(records: list[Record], problem: InverseProblem) -> list[list[Record]]:
    """Each experiment's records. Those of one that the problem no longer has are left out."""
    found: dict[Any, list[Record]] = {label_of(problem, e): [] for e in range(len(problem.parts))}
    for record in records:
        found.get(record.experiment, []).append(record)
    return list(found.values())


def part_of(record: Record, problem: InverseProblem) -> int | None:
    labels = problem.experiment_labels
    return 0 if labels is None else label_position(labels, record.experiment)


def runs_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    columns = ([getattr(r, name) for r in records] for name in ("experiment", "point", "outputs"))
    table = runs_frame(problem, *columns)
    for name in ("status", "origin", "message", "seconds", "attempts"):
        table[name] = [getattr(record, name) for record in records]
    return table.astype({"seconds": float, "attempts": int}).rename_axis("run")


def revisions_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    entries = [(record, old) for record in records for old in record.revisions]
    columns = {
        k: [old[k] for _, old in entries] for k in ("point", "outputs", "status", "reason", "time")
    }
    labels = [record.experiment for record, _ in entries]
    table = runs_frame(problem, labels, columns["point"], columns["outputs"])
    table.index = pd.MultiIndex.from_arrays(
        [[record.id for record, _ in entries], pd.to_datetime(columns["time"])],
        names=["run", "revised"],
    )
    return table.assign(status=columns["status"], message=columns["reason"])


def history_table(rounds: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rounds, columns=["runs", "distance", "bound", "q2"])
    return table.drop_duplicates("runs", keep="last").set_index("runs").sort_index()


def verification_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    rows = [
        (record.id, *values)
        for record in records
        if record.prediction is not None and record.outputs is not None
        for values in zip(
            problem.output_names * (len(record.outputs) // len(problem.output_names)),
            record.prediction["mean"],
            record.prediction["sd"],
            record.outputs,
            strict=True,
        )
    ]
    table = pd.DataFrame(rows, columns=["run", "output", "predicted", "sd", "actual"])
    if problem.along is not None:
        tested = [record for record in records if record.id in set(table["run"])]
        grids = [problem.parts[part_of(record, problem) or 0].grid for record in tested]
        table.insert(2, "along", np.concatenate([[], *grids]).repeat(len(problem.output_names)))
    return table.assign(z=(table["actual"] - table["predicted"]) / table["sd"])
