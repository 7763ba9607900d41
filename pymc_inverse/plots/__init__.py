"""Pictures of a `Result`. Each function draws on the matplotlib axes given, or makes its own, and
returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from scipy import stats

from .._checks import Seed, choice
from ..design.criteria.context import Criterion
from ..design.proposal import DEFAULT_CRITERION, Search
from ..emulator.kriging import Kriging
from ..problem.scales import column_to_natural, scale_label
from ..results.result import Result
from ..trace.draws import draws_of, evenly, has_inputs

__all__ = ["criterion", "design", "leave_one_out", "population", "posterior", "progress"]


def design(result: Result, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The runs, numbered in order, over the posterior of (X_i, d_i).

    `names` picks two inputs or conditions, by default the first two. With one, the other axis is
    the order of the runs.
    """
    columns, ax = _columns(_checked(result), names), _grid(ax, 1, 1, (6, 4.8))[0]
    runs, cloud = result.runs[result.runs["status"] != "pending"], _cloud(result)[:, columns]
    order = runs.index.to_numpy() + 1
    xy = runs.iloc[:, columns].to_numpy()
    if len(columns) == 2:
        ax.plot(*cloud.T, ".", color="C0", alpha=0.25, ms=4, mew=0, label="posterior of X")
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
    for number, point in zip(order[:60], xy, strict=False):
        ax.annotate(str(number), point, (3, 3), textcoords="offset points", fontsize=8)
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
    random_seed: Seed = 0,
    ax: Any = None,
) -> Any:
    """What one more run would gain, over one or two `names`; the rest stay at posterior medians."""
    emulator, columns = _emulator(result), _columns(result, names)
    search = Search(result.idata, result.problem, emulator, criterion, random_seed)
    space = search.space
    grid = np.meshgrid(*[np.linspace(0, 1, 200 if len(columns) == 1 else 40)] * len(columns))
    unit = np.tile(np.median(space.to_unit(_cloud(result)), axis=0), (grid[0].size, 1))
    unit[:, columns] = np.column_stack([axis.ravel() for axis in grid])
    (low, high), score = space.working_box, search.scorer(unit[:0])
    gain = np.concatenate([score(low + part * (high - low)) for part in np.array_split(unit, 8)])
    gain, points = gain / max(gain.max(), 1e-300), space.from_unit(unit)[:, columns]
    ax, runs = _grid(ax, 1, 1, (6.4, 4.8))[0], emulator.X_train_[:, columns]
    if len(columns) == 2:
        surface = ax.contourf(
            *(a.reshape(grid[0].shape) for a in (*points.T, gain)), np.linspace(0, 1, 11)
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


def posterior(
    results: Result | Mapping[str, Result], *, prior: bool = True, axes: Any = None
) -> Any:
    """Densities of each m and sd against the prior's; a mapping overlays results by label.

    `axes` has the shape (2, q): m above, sd below.
    """
    labelled = dict(results) if isinstance(results, Mapping) else {"posterior": results}
    problems = [_checked(result).problem for result in labelled.values()]
    if len({(problem.varying_names, problem.varying_scales) for problem in problems}) != 1:
        raise ValueError(f"results has the problems {problems}; pass ones with the same inputs.")
    problem, q = problems[0], len(problems[0].varying_names)
    axes = _grid(axes, 2, q, (max(3.2 if q < 4 else 2.4, 5 / q), 2.6)).reshape(2, q)
    m, variance = problem.prior.marginal("m"), problem.prior.marginal("variance")
    for row, kind in enumerate(("m", "sd")):
        draws = [draws_of(result.idata, result.problem, kind) for result in labelled.values()]
        low, high = np.quantile(np.concatenate(draws), [0.001, 0.995], axis=0)
        x = np.linspace(low - 0.4 * (high - low), high + 0.4 * (high - low), 300)
        x = x.clip(1e-3 * low) if row else x
        before = 2 * x * variance.pdf(x**2) if row else m.pdf(x)
        for k, ax in enumerate(axes[row]):
            if prior:
                ax.fill_between(x[:, k], before[:, k], color="0.85", label="prior")
            for label, values in zip(labelled, draws, strict=True):
                ax.plot(x[:, k], stats.gaussian_kde(values[:, k])(x[:, k]), label=_text(label))
            name = scale_label(problem.varying_names[k], problem.varying_scales[k])
            ax.set(xlabel=_text(f"{kind}[{name}]"), yticks=[], ylim=(0, None))
            ax.locator_params(axis="x", nbins=4)
    axes[0, 0].legend(frameon=False, fontsize=8)
    return axes


def population(result: Result, *, axes: Any = None) -> Any:
    """Each input's density in natural units, with a 90% band, and each case's posterior median."""
    problem = _checked(result).problem
    axes = _panels(axes, len(problem.varying_names))
    m, sd = (draws_of(result.idata, result.problem, kind) for kind in ("m", "sd"))
    m, sd = m[evenly(len(m), 500)], sd[evenly(len(m), 500)]
    for k, (ax, scale) in enumerate(zip(axes, problem.varying_scales, strict=True)):
        low, high = (side[k] for side in problem.input_box)
        ends = np.quantile(m[:, k] - 3 * sd[:, k], 0.2), np.quantile(m[:, k] + 3 * sd[:, k], 0.8)
        x = np.linspace(max(ends[0], low), min(ends[1], high), 300)
        law, natural = stats.norm(m[:, k, None], sd[:, k, None]), column_to_natural(x, scale)
        density = law.pdf(x) / np.gradient(natural, x)
        if problem.truncated:
            density /= law.cdf(high) - law.cdf(low)
        band = np.quantile(density, [0.05, 0.95], axis=0)
        ax.fill_between(natural, *band, alpha=0.25, lw=0, label="90% band")
        ax.plot(natural, density.mean(axis=0), label="a new case")
        if has_inputs(result.idata):
            cases = np.median(draws_of(result.idata, problem, "X")[..., k], axis=0)
            ax.plot(column_to_natural(cases, scale), 0 * cases, "k|", ms=10, label="observed cases")
        ax.set(xlabel=_text(problem.varying_names[k]), yticks=[], ylim=(0, None))
    axes[0].legend(frameon=False, fontsize=8)
    return axes


def leave_one_out(result: Result, *, axes: Any = None) -> Any:
    """For each output, every run against its prediction from the others, ± 2 sd."""
    emulator = _emulator(result)
    axes, actual = _panels(axes, len(result.problem.output_names)), emulator.y_train_
    mean, sd = (values.reshape(actual.shape) for values in emulator.leave_one_out())
    for j, (ax, name) in enumerate(zip(axes, result.problem.output_names, strict=True)):
        ax.axline((actual[0, j],) * 2, slope=1, color="0.7", lw=1)
        ax.errorbar(actual[:, j], mean[:, j], 2 * sd[:, j], fmt="o", ms=4, lw=1)
        within = (np.abs(mean - actual)[:, j] <= 2 * sd[:, j]).sum()
        ax.set(xlabel=_text(f"{name}, simulated"), ylabel="predicted")
        ax.set_title(f"{within} of {len(actual)} within 2 sd", fontsize=10)
    return axes


def progress(result: Result, *, ax: Any = None) -> Any:
    """The estimated distance to the true simulator's posterior, by the number of good runs."""
    history = _checked(result).history
    if history.empty:
        raise ValueError("result has no history; pass one from calibrate or a Campaign.")
    ax = _grid(ax, 1, 1, (6, 4))[0]
    ax.semilogy(history["distance"], "o-", label="expected")
    ax.semilogy(history["bound"], "C0_--", lw=1, label="likely bound")
    ax.set(xlabel="good runs", ylabel="emulator's effect, in posterior sds")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def _checked(result: Any) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"result is a {type(result).__name__}; pass what calibrate returns, or "
            "pmi.Result(problem, emulator, idata). To overlay posteriors, pass a dict of them."
        )
    return result


def _emulator(result: Result) -> Kriging:
    if not isinstance(emulator := _checked(result).emulator, Kriging):
        raise ValueError("result used the true simulator; this plot needs one with an emulator.")
    return emulator


def _cloud(result: Result) -> np.ndarray:
    return result.draws.natural_points(4000, np.random.default_rng(0))


def _columns(result: Result, names: Sequence[str] | None) -> list[int]:
    problem = result.problem
    known = [
        name
        for name, a, b in zip(problem.point_names, problem.lower, problem.upper, strict=True)
        if a < b
    ]
    names = known[:2] if names is None else [names] if isinstance(names, str) else list(names)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"names={names!r} is not valid; pass one or two of {known}.")
    return [problem.point_names.index(choice(name, "names", known)) for name in names]


def _frame(ax: Any, result: Result, columns: list[int]) -> None:
    problem = result.problem
    for axis, k in zip("xy", columns, strict=False):
        limits = problem.lower[k], problem.upper[k]
        if problem.scales[k] == "log":
            ax.set(**{f"{axis}scale": "log"})
            if limits[1] < 100 * limits[0]:  # matplotlib's own labels would collide
                ticks = getattr(ax, f"{axis}axis")
                ticks.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
                ticks.set_major_formatter("{x:g}")
        ax.set(**{f"{axis}label": _text(problem.point_names[k]), f"{axis}lim": limits})


def _grid(given: Any, rows: int, columns: int, size: tuple[float, float]) -> np.ndarray:
    if given is None:
        figsize = size[0] * columns, size[1] * rows
        given = plt.subplots(rows, columns, figsize=figsize, layout="constrained")[1]
    axes = np.array(given, dtype=object).ravel()
    if axes.size != rows * columns:
        raise ValueError(f"axes has {axes.size} axes; pass {rows * columns}.")
    return axes


def _panels(given: Any, size: int) -> np.ndarray:
    if given is not None or size <= 3:
        return _grid(given, 1, size, (4, 3.2))
    axes = _grid(None, -(-size // 3), 3, (3.6, 2.9))
    for unused in axes[size:]:
        unused.remove()
    return axes[:size]


def _text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(label).replace("$", r"\$")
