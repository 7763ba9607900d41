"""The observations against what the fitted population predicts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtr

from .._checks import Seed, choice
from ..problem import InverseProblem
from ..results.predictive import observed_design, predictive_quantiles
from ..results.result import Result
from ..results.settings import chosen_design
from ..trace.draws import noise_of
from ._axes import bands, checked, log_axis, pairs, part_of, rows_in, text
from ._curves import fitted_curves

ROW = "row"
# The ends of the 95% and 50% bands, the median, and a normal's sd on either side of it.
LEVELS = (0.025, 0.975, 0.25, 0.75, 0.5, ndtr(-1), ndtr(1))
N_NODES = 120
# With no more distinct values than this, a condition is a set of levels, with nothing between them.
MAX_LEVELS = 6
MAX_JOINED_CASES = 60


def fit(
    result: Result,
    against: str | None = None,
    *,
    experiment: Any = None,
    random_seed: Seed = 0,
    axes: Any = None,
) -> Any:
    """The observations over the bands that hold 50% and 95% of new cases' measurements.

    Below each output are its residuals: the distance from the predicted median, in predictive sds.
    They should scatter within about ±2, with no pattern. Lines join the rows of a case.

    `against` is a condition, or "row" for the order of the rows; by default, the condition with the
    most distinct values. Where other conditions vary too, each row gets a bar of its own in place
    of the bands. `axes` has the shape (2, p): observations above, residuals below.

    The rows are those of one `experiment`, or of all. Curves are drawn along their own axis by
    default. Each case then has its fitted curve, and residuals from that in noise sds.
    """
    problem, part = checked(result).problem, part_of(result, experiment)
    rng = np.random.default_rng(random_seed)
    if problem.along is not None and against in (None, problem.along_name):
        return fitted_curves(result, part, rng, pairs(axes, len(problem.output_names)))
    rows = rows_in(result, experiment)
    column = _column(problem, rows, against)
    x = rows if column is None else problem.conditions[rows, column]
    is_log = column is not None and problem.scales[len(problem.input_names) + column] == "log"
    nodes = _nodes(problem, rows, column, x, is_log)
    axes = pairs(axes, len(problem.output_names))
    quantiles = _quantiles(result, rows, column, x, nodes, rng)

    for j, (above, below) in enumerate(axes.T):
        y = problem.observed[rows, j]
        seen = ~np.isnan(y)
        at_rows = quantiles[:, : rows.size, j][:, seen]
        if not seen.any():
            above.set_title("not measured", fontsize=10)
        else:
            if nodes is None:
                _bars(above, x[seen], at_rows)
            else:
                bands(above, nodes, quantiles[:, rows.size :, j])
            _compare(above, below, x[seen], y[seen], at_rows, problem.case_index[rows][seen])
        for ax in (above, below):
            if is_log:
                log_axis(ax, "x", float(x.min()), float(x.max()))
            elif column is None:
                ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        above.set_ylabel(text(problem.output_names[j]))
        name = ROW if column is None else problem.condition_names[column]
        below.set(xlabel=text(name), ylabel="residual, sds", xlim=above.get_xlim())
    drawn = [above for above in axes[0] if above.lines]
    if drawn:
        drawn[0].legend(fontsize=8, edgecolor="none")
    return axes


def _quantiles(
    result: Result,
    rows: np.ndarray,
    column: int | None,
    x: np.ndarray,
    nodes: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Of new cases' measurements at the rows and then at the nodes: (`LEVELS`, places, p)."""
    problem = result.problem
    settings = problem.settings[rows]
    design = observed_design(result.draws)[rows]
    noise = noise_of(result.idata, problem)[rows]
    if nodes is not None:
        between = np.tile(settings[0], (nodes.size, 1))
        if column is not None:
            between[:, column] = nodes
        settings = np.vstack([settings, between])
        design = np.vstack([design, chosen_design(problem, None, between)])
        noise = np.vstack([noise, _noise_at(nodes, x, noise, problem.observed[rows])])
    return predictive_quantiles(result.draws, settings, design, noise, LEVELS, rng)


def _compare(
    above: Any, below: Any, x: np.ndarray, y: np.ndarray, quantiles: np.ndarray, case: np.ndarray
) -> None:
    """Draw one output's measurements, and their residuals from the `quantiles` at the `LEVELS`."""
    low, high, _, _, median, one_sd_below, one_sd_above = quantiles
    sd = np.where(y > median, one_sd_above - median, median - one_sd_below)
    below.axhspan(-1.96, 1.96, color="C0", alpha=0.15, lw=0)
    below.update_datalim([(x[0], -3), (x[0], 3)])
    below.axhline(0, color="C0", lw=1)
    _points(above, x, y, case)
    _points(below, x, (y - median) / sd, case)
    if 0 < 100 * y.min() < y.max() and np.median(y) < 0.1 * y.max():
        above.set(yscale="log", ylim=(y.min() / 3, 2 * max(y.max(), high.max())))
    inside = ((low <= y) & (y <= high)).sum()
    above.set_title(f"{inside} of {y.size} within the 95% band", fontsize=10)


def _column(problem: InverseProblem, rows: np.ndarray, against: str | None) -> int | None:
    """The position of the condition to plot against; None for the order of the rows."""
    names = problem.condition_names
    if against is None:
        distinct = [len(np.unique(values)) for values in problem.conditions[rows].T]
        return int(np.argmax(distinct)) if max(distinct, default=1) > 1 else None
    name = choice(against, "against", (*names, ROW))
    return names.index(name) if name in names else None


def _nodes(
    problem: InverseProblem, rows: np.ndarray, column: int | None, x: np.ndarray, is_log: bool
) -> np.ndarray | None:
    """Where to compute bands; None if the prediction is not a curve in `x`."""
    varying = set(np.flatnonzero(np.ptp(problem.conditions[rows], axis=0)).tolist())
    if problem.covariates and set(problem.covariates.levels) - set(problem.condition_names):
        return None
    if problem.along is not None or np.ptp(problem.experiment_index[rows]) > 0:
        return None
    if varying - {column} or len(np.unique(x)) <= MAX_LEVELS:
        return None
    nodes = (np.geomspace if is_log else np.linspace)(x.min(), x.max(), N_NODES)
    # A simulator may take whole numbers only.
    return np.unique(nodes.round()) if (x % 1 == 0).all() else nodes


def _noise_at(
    nodes: np.ndarray, x: np.ndarray, noise: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """The typical noise sd of the rows around each node, (nodes, p)."""
    columns = []
    for sd, seen in zip(noise.T, ~np.isnan(observed.T), strict=True):
        if not seen.any():  # such an output gets no band
            columns.append(np.zeros(nodes.size))
            continue
        by_x = pd.Series(sd[seen]).groupby(x[seen]).median()
        smooth = by_x.rolling(len(by_x) // 20 * 2 + 1, center=True, min_periods=1).median()
        columns.append(np.interp(nodes, by_x.index, smooth))
    return np.column_stack(columns)


def _bars(ax: Any, x: np.ndarray, quantiles: np.ndarray) -> None:
    style = {"lw": float(np.clip(150 / x.size, 0.6, 5)), "rasterized": x.size > 1000}
    ax.vlines(x, *quantiles[:2], color="#c7ddec", label="95% of new cases", **style)
    ax.vlines(x, *quantiles[2:4], color="#79add2", label="50%", **style)


def _points(ax: Any, x: np.ndarray, y: np.ndarray, case: np.ndarray) -> None:
    cases = np.unique(case)
    if cases.size < case.size and cases.size <= MAX_JOINED_CASES:
        order = np.argsort(x, kind="stable")
        lines = [np.column_stack([x, y])[order[case[order] == k]] for k in cases]
        ax.add_collection(LineCollection(lines, colors="0.3", linewidths=0.5, alpha=0.5))
    size = float(np.clip(40 / np.sqrt(x.size), 1, 4))
    ax.plot(x, y, "ko", ms=size, mew=0, label="observed", rasterized=x.size > 1000)
