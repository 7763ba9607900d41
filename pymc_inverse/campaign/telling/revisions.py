"""Correct or withdraw a stored run. What it held before stays in its own record."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..._checks import as_rows, count
from ..._tables.curves import brief
from ..._tables.further import split_values
from ...problem.runs import filled, read_result, taken_names
from ...problem.setup import Subject
from ..storing.record import Record, lacking_in, part_of


def find_runs(records: list[Record], run: Any) -> list[Record]:
    several = isinstance(run, Iterable) and not isinstance(run, str)
    numbers = [count(number, "run", 0) for number in (run if several else [run])]
    if missing := [number for number in numbers if number >= len(records)]:
        raise ValueError(
            f"run={missing[0]} is not among the {len(records)} stored runs; pass a number from "
            "the index of campaign.runs."
        )
    return [records[number] for number in dict.fromkeys(numbers)]


def corrected(record: Record, outputs: Any, point: Any, reason: str, problem: Subject) -> Record:
    if outputs is None:
        raise ValueError("outputs is None; pass the right values, or NaN if the run failed.")
    if (e := part_of(record, problem)) is None:
        raise ValueError(
            f"run={record.id} is of the experiment {record.experiment!r}, which the problem does "
            "not have; open the campaign with a problem that has it."
        )
    if problem.along is not None:
        values, further = read_result(outputs, problem.parts[e], "outputs")
    else:
        if isinstance(outputs, float | np.floating) and np.isnan(outputs):
            outputs = [np.nan] * len(problem.output_names)
        outputs, further = split_values(
            outputs, problem.output_names, taken_names(problem), "outputs"
        )
        values = _one_row(outputs, problem.output_names, "outputs", allow_nan=True)
    where = _one_row(record.point if point is None else point, problem.point_names, "point")
    problem.to_unit(where)  # refuses a value that its input's scale cannot hold
    whole = filled(values, problem.parts[e])
    good = bool(np.isfinite(whole).all())
    if whole.tolist() == record.outputs:  # it is the same run still
        further = record.further | further
    return _revised(
        record,
        "Corrected" if good else "Marked as failed",
        reason,
        point=where.tolist(),
        status="done" if good else "failed",
        outputs=whole.tolist() if good else None,
        lacking=lacking_in(values) if good else [],
        further=further if good else {},
        attempts=max(record.attempts, 1),
        prediction=record.prediction if where.tolist() == record.point else None,
    )


def withdrawn(record: Record, reason: str) -> Record:
    if record.status == "withdrawn":
        return record
    attempts = record.attempts - (record.status == "pending")
    emptied: dict[str, Any] = {"outputs": None, "lacking": [], "further": {}}
    return _revised(record, "Withdrawn", reason, status="withdrawn", attempts=attempts, **emptied)


def _revised(record: Record, verb: str, reason: str, **changes: Any) -> Record:
    if not isinstance(reason, str):
        raise TypeError(f"reason={reason!r} is not text; pass a string.")
    if all(getattr(record, name) == value for name, value in changes.items()):
        return record  # so that a script can be run twice
    old = {name: getattr(record, name) for name in ("point", "outputs", "status", "message")}
    old |= {"reason": reason, "time": datetime.now(UTC).isoformat(timespec="seconds")}
    old |= {name: value for name in ("lacking", "further") if (value := getattr(record, name))}
    was = brief(record.outputs) if record.outputs else record.status
    message = f"{verb} (was {was})" + (f": {reason}" if reason else ".")
    # No longer managed, or `run` would try it again behind the user's back.
    return replace(
        record, **changes, managed=False, message=message, revisions=[*record.revisions, old]
    )


def _one_row(value: Any, names: tuple[str, ...], name: str, allow_nan: bool = False) -> np.ndarray:
    rows = as_rows(value, names, name, allow_nan=allow_nan)
    if len(rows) != 1:
        raise ValueError(f"{name} has {len(rows)} rows; pass one value for each of {list(names)}.")
    return rows[0]
