"""One simulator run, as it is stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..problem import InverseProblem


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


def points_of(records: list[Record], status: str, problem: InverseProblem) -> np.ndarray:
    points = [record.point for record in records if record.status == status]
    return np.array(points).reshape(-1, len(problem.point_names))


def n_good(records: list[Record]) -> int:
    return sum(record.status == "done" for record in records)


def spent(records: list[Record]) -> int:
    return sum(record.attempts for record in records)


def rounds_of(records: list[Record]) -> list[dict[str, Any]]:
    return [record.round for record in records if record.round is not None]


def runs_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    columns, p = [*problem.point_names, *problem.output_names], len(problem.output_names)
    numbers = [record.point + (record.outputs or [np.nan] * p) for record in records]
    table = pd.DataFrame(np.array(numbers).reshape(-1, len(columns)), columns=columns)
    for name in ("status", "origin", "message", "seconds", "attempts"):
        table[name] = [getattr(record, name) for record in records]
    return table.astype({"seconds": float, "attempts": int}).rename_axis("run")


def revisions_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    p = len(problem.output_names)
    entries = [(record.id, old) for record in records for old in record.revisions]
    rows = [
        [*old["point"], *(old["outputs"] or [np.nan] * p), old["status"], old["reason"]]
        for _, old in entries
    ]
    index = pd.MultiIndex.from_arrays(
        [[run for run, _ in entries], pd.to_datetime([old["time"] for _, old in entries])],
        names=["run", "revised"],
    )
    columns = [*problem.point_names, *problem.output_names, "status", "message"]
    return pd.DataFrame(rows, index, columns)


def history_table(rounds: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rounds, columns=["runs", "distance", "bound", "q2"])
    return table.drop_duplicates("runs", keep="last").set_index("runs").sort_index()


def verification_table(records: list[Record], problem: InverseProblem) -> pd.DataFrame:
    rows = [
        (record.id, *values)
        for record in records
        if record.prediction is not None and record.outputs is not None
        for values in zip(
            problem.output_names,
            record.prediction["mean"],
            record.prediction["sd"],
            record.outputs,
            strict=True,
        )
    ]
    table = pd.DataFrame(rows, columns=["run", "output", "predicted", "sd", "actual"])
    return table.assign(z=(table["actual"] - table["predicted"]) / table["sd"])
