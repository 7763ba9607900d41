"""The runs: where they were made, where to make more, and what they have achieved."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._checks import Seed, choice
from ..design.criteria.context import Criterion
from ..design.proposal import DEFAULT_CRITERION, Search, as_criterion
from ..problem.runs import rows_of
from ..problem.series import experiment_position
from ..results.result import Result
from ..trace.draws import evenly
from ._axes import checked, emulators_of, grid, log_axis, panels, part_of, text
from ._numbers import number_points

MAX_NUMBERED = 60
MAX_PLACES = 8


def design(
    result: Result, names: Sequence[str] | None = None, *, experiment: Any = None, ax: Any = None
) -> Any:
    """The runs, numbered in order from 1, over the posterior of (X_i, d_i).

    `names` picks two inputs or conditions, by default the first two. With one, the other axis is
    the order of the runs. By default the runs of every `experiment` are shown.
    """
    columns, ax = _columns(checked(result), names), grid(ax, 1, 1, (6, 4.8))[0]
    part, runs = part_of(result, experiment), result.runs
    runs = runs if part is None else rows_of(runs, result.problem, part)
    runs, cloud = runs[runs["status"].isin(["done", "failed"])], _cloud(result, part)[:, columns]
    order = runs.index.to_numpy() + 1
    xy = runs.iloc[:, columns].to_numpy()
    if len(columns) == 2:
        ax.plot(*cloud.T, ".", color="C0", alpha=0.1, ms=4, mew=0, label="posterior of X")
    else:
        xy = np.column_stack([xy, order])
        for k, tail in enumerate((0.025, 0.25)):
            label = None if k else "posterior of X (95%, 50%)"
            ax.axvspan(
                *np.quantile(cloud, [tail, 1 - tail]), color="C0", alpha=0.2, lw=0, label=label
            )
        ax.set_ylabel("run")
    kinds = runs["origin"].where(runs["status"] == "done", "failed").to_numpy()
    styles = {
        "initial": "ks",
        "imported": "kD",
        "adaptive": "C1o",
        "verification": "C2^",
        "failed": "C3X",
    }
    for kind, style in styles.items():
        if (kinds == kind).any():
            ax.plot(*xy[kinds == kind].T, style, ms=6, mec="w", mew=0.5, label=kind, clip_on=False)
    number_points(ax, xy, order[:MAX_NUMBERED])
    _frame(ax, result, columns)
    legend = ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.02), ncols=3, frameon=False)
    if len(columns) == 2:
        legend.legend_handles[0].set(alpha=1, markersize=6)
    return ax


def criterion(
    result: Result,
    names: Sequence[str] | None = None,
    *,
    criterion: str | Criterion = DEFAULT_CRITERION,
    experiment: Any = None,
    random_seed: Seed = 0,
    ax: Any = None,
) -> Any:
    """What one more run would gain, over one or two `names`; the rest stay at posterior medians."""
    part = experiment_position(checked(result).problem.experiment_labels, experiment)
    emulator, columns = emulators_of(result)[part], _columns(result, names)
    search = Search(result.draws, part, as_criterion(criterion), random_seed)
    space = search.space
    mesh = np.meshgrid(*[np.linspace(0, 1, 200 if len(columns) == 1 else 40)] * len(columns))
    unit = np.tile(np.median(space.to_unit(_cloud(result, part)), axis=0), (mesh[0].size, 1))
    unit[:, columns] = np.column_stack([axis.ravel() for axis in mesh])
    (low, high), score = space.working_box, search.scorer(unit[:0])
    gain = np.concatenate([score(low + some * (high - low)) for some in np.array_split(unit, 8)])
    gain, points = (
        gain / max(gain.max(), 1e-300),
        space.to_natural(low + unit * (high - low))[:, columns],
    )
    ax, runs = grid(ax, 1, 1, (6.4, 4.8))[0], emulator.X_train_[:, columns]
    if len(columns) == 2:
        surface = ax.contourf(
            *(a.reshape(mesh[0].shape) for a in (*points.T, gain)), np.linspace(0, 1, 11)
        )
        ax.figure.colorbar(surface, ax=ax, label="relative gain")
        ax.plot(*runs.T, "wo", mec="k", ms=5, clip_on=False)
    else:
        ax.plot(points, gain)
        ax.plot(runs, np.zeros(len(runs)), "k|", ms=14)
        ax.set_ylabel("relative gain")
    ax.set_title(f"{type(search.criterion).__name__}, with the runs so far")
    _frame(ax, result, columns)
    return ax


def leave_one_out(result: Result, *, experiment: Any = None, axes: Any = None) -> Any:
    """For each output, every run against its prediction from the others, ± 2 sd.

    A curve is shown at a few places. By default the runs of every `experiment` are shown.
    """
    emulators, part = emulators_of(result), part_of(result, experiment)
    axes, found = panels(axes, p := len(result.problem.output_names)), []
    for one in emulators if part is None else emulators[part : part + 1]:
        curves = np.array([v.reshape(len(v), -1, p) for v in (one.y_train_, *one.leave_one_out())])
        found.append(curves[:, :, evenly(curves.shape[2], MAX_PLACES)].reshape(3, -1, p))
    actual, mean, sd = np.concatenate(found, axis=1)
    for j, (ax, name) in enumerate(zip(axes, result.problem.output_names, strict=True)):
        ax.axline((actual[0, j],) * 2, slope=1, color="0.7", lw=1)
        ax.errorbar(actual[:, j], mean[:, j], 2 * sd[:, j], fmt="o", ms=4, lw=1)
        within = (np.abs(mean - actual)[:, j] <= 2 * sd[:, j]).sum()
        ax.set(xlabel=text(f"{name}, simulated"), ylabel="predicted")
        ax.set_title(f"{within} of {len(actual)} within 2 sd", fontsize=10)
    return axes


def progress(result: Result, *, ax: Any = None) -> Any:
    """The estimated distance to the true simulator's posterior, by the number of good runs."""
    history = checked(result).history
    if history.empty:
        raise ValueError("result has no history; pass one from calibrate or a Campaign.")
    ax = grid(ax, 1, 1, (6, 4))[0]
    ax.semilogy(history["distance"], "o-", label="expected")
    ax.semilogy(history["bound"], "C0_--", lw=1, label="likely bound")
    ax.set(xlabel="good runs", ylabel="emulator's effect, in posterior sds")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def _cloud(result: Result, part: int | None) -> np.ndarray:
    return result.draws.natural_points(4000, np.random.default_rng(0), part)


def _columns(result: Result, names: Sequence[str] | None) -> list[int]:
    problem = result.problem
    known = [
        name
        for name, a, b in zip(problem.point_names, problem.lower, problem.upper, strict=True)
        if a < b
    ]
    known.sort(key=lambda name: name in problem.shared_names)
    names = known[:2] if names is None else [names] if isinstance(names, str) else list(names)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"names={names!r} is not valid; pass one or two of {known}.")
    return [problem.point_names.index(choice(name, "names", known)) for name in names]


def _frame(ax: Any, result: Result, columns: list[int]) -> None:
    problem = result.problem
    for axis, k in zip("xy", columns, strict=False):
        limits = problem.lower[k], problem.upper[k]
        if problem.scales[k] == "log":
            log_axis(ax, axis, *limits)
        ax.set(**{f"{axis}label": text(problem.point_names[k]), f"{axis}lim": limits})
