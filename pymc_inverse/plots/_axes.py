"""What all the plots share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from ..emulator.kriging import Kriging
from ..results.result import Result


def checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"result is a {type(result).__name__}; pass what calibrate returns, or "
            "pmi.Result(problem, emulator, idata). To overlay posteriors, pass a dict of them."
        )
    return result


def emulator_of(result: Result) -> Kriging:
    if not isinstance(emulator := checked(result).emulator, Kriging):
        raise ValueError("result used the true simulator; this plot needs one with an emulator.")
    return emulator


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


def log_axis(ax: Any, axis: str, low: float, high: float) -> None:
    ax.set(**{f"{axis}scale": "log"})
    if high < 100 * low:  # matplotlib's own labels would collide
        ticks = getattr(ax, f"{axis}axis")
        ticks.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ticks.set_major_formatter("{x:g}")


def text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")
