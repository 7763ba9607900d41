"""What all the plots share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from ..emulator.kriging import Kriging
from ..problem.series import experiment_position
from ..results.result import Result


def checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"result is a {type(result).__name__}; pass what calibrate returns, or "
            "pmi.Result(problem, emulator, idata). To overlay posteriors, pass a dict of them."
        )
    return result


def emulators_of(result: Result) -> tuple[Kriging, ...]:
    if not (emulators := checked(result).study.emulators):
        raise ValueError("result used the true simulator; this plot needs one with an emulator.")
    return emulators


def part_of(result: Result, experiment: Any) -> int | None:
    """The position of an experiment; None for all."""
    labels = checked(result).problem.experiment_labels
    return None if experiment is None else experiment_position(labels, experiment)


def rows_in(result: Result, experiment: Any) -> np.ndarray:
    """The positions of an experiment's rows, or of all rows."""
    part, index = part_of(result, experiment), result.problem.experiment_index
    return np.arange(index.size) if part is None else np.flatnonzero(index == part)


def pairs(given: Any, size: int) -> np.ndarray:
    """(2, size) axes: a tall one over a short one for each output, three outputs to a row."""
    if given is not None:
        return grid(given, 2, size, (0, 0)).reshape(2, size)
    rows, columns = -(-size // 3), min(size, 3)
    axes = plt.subplots(
        2 * rows,
        columns,
        figsize=(max(6.4, 4.2 * columns), 4.8 * rows),
        height_ratios=[5, 2] * rows,
        layout="constrained",
        squeeze=False,
    )[1]
    pairs = np.array([axes[0::2].ravel(), axes[1::2].ravel()])
    for unused in pairs[:, size:].ravel():
        unused.remove()
    for above, below in pairs[:, :size].T:
        below.sharex(above)
        above.tick_params(labelbottom=False)
    return pairs[:, :size]


def grid(given: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    if given is None:
        figsize = size[0] * columns, size[1] * rows
        given = plt.subplots(rows, columns, figsize=figsize, layout="constrained")[1]
    axes = np.array(given, dtype=object).ravel()
    if axes.size != rows * columns:
        raise ValueError(f"axes has {axes.size} axes; pass {rows * columns}.")
    return axes


def panels(given: Any, size: int) -> np.ndarray:
    if given is not None or size <= 3:
        return grid(given, 1, size, (4, 3.2))
    axes = grid(None, -(-size // 3), 3, (3.6, 2.9))
    for unused in axes[size:]:
        unused.remove()
    return axes[:size]


def bands(ax: Any, x: np.ndarray, quantiles: np.ndarray) -> None:
    """From the ends of the 95% band, those of the 50% band, and the median."""
    ax.fill_between(x, *quantiles[:2], color="C0", alpha=0.15, lw=0, label="95% of new cases")
    ax.fill_between(x, *quantiles[2:4], color="C0", alpha=0.3, lw=0, label="50%")
    ax.plot(x, quantiles[4], color="C0", lw=1)


def legend_above(ax: Any) -> None:
    """For densities, which fill their panel and leave no corner free."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False, fontsize=8)


def log_axis(ax: Any, axis: str, low: float, high: float) -> None:
    ax.set(**{f"{axis}scale": "log"})
    if high < 100 * low:  # matplotlib's own labels would collide
        ticks = getattr(ax, f"{axis}axis")
        ticks.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ticks.set_major_formatter("{x:g}")


def text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")
