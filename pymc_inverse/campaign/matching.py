"""Match told results to the runs on record, though a spreadsheet may have rounded them."""

from dataclasses import replace
from decimal import Decimal

import numpy as np

from ..problem import InverseProblem
from .record import Record

# In widths of the box: the coarsest rounding that still means a pending point, and the distance
# within which two different results contradict each other.
MAX_ROUNDING = 0.02
SAME_POINT = 1e-3


def reconcile(
    records: list[Record], points: np.ndarray, outputs: np.ndarray, problem: InverseProblem
) -> list[Record]:
    """The records to save for these results. A conflict raises before anything is saved."""
    known, changed = list(records), {}
    width = np.where(
        problem.upper > problem.lower, problem.upper - problem.lower, np.abs(problem.upper)
    )
    for row, (point, values) in enumerate(zip(points, outputs, strict=True)):
        gap, match = np.inf, None
        for record in known:
            for other in (record.point, record.asked):
                distance = np.abs(problem.to_unit(point) - problem.to_unit(np.array(other))).max()
                if distance < min(gap, MAX_ROUNDING) and _rounded(
                    point, np.array(other), 1e-9 * width
                ):
                    gap, match = distance, record
        good = bool(np.isfinite(values).all())
        if match is not None and match.outputs is not None:
            stored = np.array(match.outputs)
            close = np.abs(values - stored) <= np.maximum(
                problem.noise_sd.max(0), 1e-3 * np.abs(stored)
            )
            if not good or (close.all() and _rounded(values, stored, 0)):
                continue
            if gap < SAME_POINT:
                raise ValueError(
                    f"outputs has {values.tolist()} in row {row}, but run {match.id} at that "
                    f"point, {point.tolist()}, gave {match.outputs}; nothing was stored. "
                    "Correct or drop the row."
                )
            match = None
        if match is None:
            match = Record(len(known), point.tolist(), point.tolist(), "imported")
            known.append(match)
        elif match.status == "failed" and not good:
            continue
        # The simulator saw the rounded coordinates, so those are the ones to keep.
        known[match.id] = changed[match.id] = replace(
            match,
            point=point.tolist(),
            managed=False,
            status="done" if good else "failed",
            outputs=values.tolist() if good else None,
            message="" if good else f"Told the outputs {values.tolist()}.",
        )
    return [changed[key] for key in sorted(changed)]


def _rounded(first: np.ndarray, second: np.ndarray, slack: np.ndarray | float) -> bool:
    """Whether each pair agrees to the last digit of its shorter number, or to single precision."""
    last_digit = [
        max(int(Decimal(repr(value)).normalize().as_tuple().exponent) for value in pair)
        for pair in zip(first.tolist(), second.tolist(), strict=True)
    ]
    allowed = np.maximum(0.51 * 10.0 ** np.array(last_digit), 1.2e-7 * np.abs(second))
    return bool((np.abs(first - second) <= allowed + slack).all())
