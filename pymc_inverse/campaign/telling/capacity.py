"""Refuse more good runs than an emulator can take when they are told, and not at the next fit."""

from typing import Any

import numpy as np

from ...emulator.failures.codes import is_among, stated_codes
from ...emulator.kriging import MAX_RUNS
from ..storing.record import Record


def check_table_size(
    records: list[Record], points: np.ndarray, outputs: np.ndarray, failure_codes: Any, label: Any
) -> None:
    """Of one experiment's told rows alone, before the slow matching of them to its `records`."""
    if len(points) <= max(MAX_RUNS, len(records)):
        return
    good = np.column_stack([points, outputs])[_is_good(outputs, failure_codes)]
    if (total := len(np.unique(good, axis=0))) > max(MAX_RUNS, len(records)):
        raise _too_many(f"points has {total} good runs", label)


def check_total(
    records: list[Record], changed: list[Record], failure_codes: Any, label: Any
) -> None:
    """Of one experiment's `records`, once the `changed` ones are saved."""
    merged = {record.id: record for record in records + changed}
    if len(merged) <= MAX_RUNS:
        return
    before = _n_good(records, failure_codes)
    after = _n_good(list(merged.values()), failure_codes)
    if after > max(MAX_RUNS, before):
        raise _too_many(f"points would bring the good runs from {before} to {after}", label)


def _n_good(records: list[Record], failure_codes: Any) -> int:
    outputs = np.array([record.outputs for record in records if record.status == "done"])
    return int(_is_good(outputs, failure_codes).sum()) if outputs.size else 0


def _is_good(outputs: np.ndarray, failure_codes: Any) -> np.ndarray:
    """Only stated codes count as failures: to find others would take a fit."""
    good = np.isfinite(outputs).all(axis=1)
    if (codes := stated_codes(failure_codes)) is not None:
        good[good] = ~is_among(outputs[good], codes).any(axis=1)
    return good


def _too_many(what: str, label: Any) -> ValueError:
    where = "" if label is None else f" in the experiment {label!r}"
    return ValueError(
        f"{what}{where}, and kriging is limited to {MAX_RUNS}; nothing was stored. Tell a subset, "
        "withdraw earlier runs, or pass a simulator this cheap to pmi.sample."
    )
