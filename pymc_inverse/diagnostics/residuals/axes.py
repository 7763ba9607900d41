"""What the residuals may follow: each condition, and the order of the rows."""

from typing import NamedTuple

import numpy as np

from ...problem import InverseProblem
from ..digits import data_text

# A rank correlation above which two orders are one.
SAME_ORDER = 0.98


class Axis(NamedTuple):
    name: str | None  # None for the order of the rows
    values: np.ndarray  # (n,)

    def __str__(self) -> str:
        return "the order of the rows" if self.name is None else f"the condition {self.name!r}"

    def place(self, problem: InverseProblem, value: float) -> str:
        if self.name is None:
            return f"row {problem.observation_labels[round(value)]}"
        return f"{self.name} = {data_text(value, float(self.values.std()))}"


def axes_of(problem: InverseProblem) -> list[Axis]:
    """The order is left out if the rows were sorted, by a condition or by what was observed."""
    order = np.arange(len(problem.observed), dtype=float)
    columns = dict(zip(problem.condition_names, problem.conditions.T, strict=True))
    if problem.along is not None:
        columns = {str(problem.along_name): problem.along} | columns
    axes = [Axis(name, column) for name, column in columns.items() if np.ptp(column) > 0]
    for column in (*columns.values(), *problem.observed.T):
        ranks = positions(column[~np.isnan(column)])
        if np.ptp(ranks) > 0 and abs(np.corrcoef(ranks, order[: ranks.size])[0, 1]) > SAME_ORDER:
            return axes
    return [*axes, Axis(None, order)]


def positions(values: np.ndarray) -> np.ndarray:
    """Ranks scaled to (0, 1); ties share one."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[which] / values.size


def waves(values: np.ndarray, most: int) -> np.ndarray:
    """A constant, then ever faster cosines, of values that are not all equal.

    Their argument is half rank and half distance, which resolves both crowded and sparse ranges.
    """
    scales = [values, np.log(values)] if values.min() > 0 else [values]
    ranks = positions(values)
    distances = [(scale - scale.min()) / (np.ptp(scale) or 1) for scale in scales]
    distance = min(distances, key=lambda unit: np.abs(unit - ranks).sum())
    size = min(most, np.unique(values).size - 1)
    return np.cos(np.pi * (ranks + distance)[:, None] / 2 * np.arange(size + 1))
