"""The posterior of the population, and of the shared inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ..problem.scales import column_to_natural, scale_label
from ..results.result import Result
from ..trace.draws import draws_of, evenly, has_inputs, has_population, own_parameters
from ._axes import checked, grid, legend_above, panels, rows_in, text


def posterior(
    results: Result | Mapping[str, Result], *, prior: bool = True, axes: Any = None
) -> Any:
    """Densities of each m and sd against the prior's; a mapping overlays results by label.

    `axes` has the shape (2, q): m above, sd below. Each shared input takes a further column, with
    nothing below it.
    """
    labelled = dict(results) if isinstance(results, Mapping) else {"posterior": results}
    problems = [checked(result).problem for result in labelled.values()]
    if (
        len(
            {
                (p.varying_names, p.shared_names, tuple(p.scales[k] for k in p.free))
                for p in problems
            }
        )
        != 1
    ):
        raise ValueError(f"results has the problems {problems}; pass ones with the same inputs.")
    problem, q, size = problems[0], problems[0].varying.size, problems[0].free.size
    axes = grid(axes, 2, size, (max(3.2 if size < 4 else 2.4, 5 / size), 2.6)).reshape(2, size)
    prior = prior and not own_parameters(next(iter(labelled.values())).idata)
    for unused in axes[1, q:]:
        unused.set_axis_off()
    for kind, own in (("m", axes[0, :q]), ("sd", axes[1, :q]), ("shared", axes[0, q:])):
        if not own.size:
            continue
        draws = [draws_of(result.idata, result.problem, kind) for result in labelled.values()]
        low, high = np.quantile(np.concatenate(draws), [0.001, 0.995], axis=0)
        x = np.linspace(low - 0.4 * (high - low), high + 0.4 * (high - low), 300)
        if kind == "sd":
            x = x.clip(1e-3 * low)
            before = 2 * x * problem.prior_of("variance").pdf(x**2)
        else:
            before = problem.prior_of(kind).pdf(x)
        columns = problem.shared.columns if kind == "shared" else problem.varying
        for k, (ax, column) in enumerate(zip(own, columns, strict=True)):
            if prior:
                ax.fill_between(x[:, k], before[:, k], color="0.85", label="prior")
            for label, values in zip(labelled, draws, strict=True):
                ax.plot(x[:, k], stats.gaussian_kde(values[:, k])(x[:, k]), label=text(label))
            name = scale_label(problem.input_names[column], problem.scales[column])
            ax.set(xlabel=text(f"{kind}[{name}]"), yticks=[], ylim=(0, None))
            ax.locator_params(axis="x", nbins=4)
    legend_above(axes[0, 0])
    return axes


def population(result: Result, *, experiment: Any = None, axes: Any = None) -> Any:
    """Each input's density in natural units, with a 90% band, and each case's posterior median.

    With covariates, it is that of cases like the observed ones. If the trace has no normal
    population, it is a smoothed histogram of X. All experiments share the population, so an
    `experiment` only picks the cases that are marked.
    """
    problem = checked(result).problem
    marked = np.unique(problem.case_index[rows_in(result, experiment)])
    if not problem.varying.size:
        raise ValueError("Every input is shared, so there is no population; see plots.posterior.")
    axes, some = panels(axes, problem.varying.size), evenly(len(result.draws.m), 300)
    for k, (ax, scale) in enumerate(zip(axes, problem.varying_scales, strict=True)):
        (low, high), (m, sd) = (side[k] for side in problem.input_box), _mixture(result, some, k)
        ends = (
            np.quantile((m - 3 * sd).min(axis=1), 0.2),
            np.quantile((m + 3 * sd).max(axis=1), 0.8),
        )
        x = np.linspace(max(ends[0], low), min(ends[1], high), 300)
        law, natural = stats.norm(m[..., None], sd[..., None]), column_to_natural(x, scale)
        density = law.pdf(x) / np.gradient(natural, x)
        if problem.truncated:
            density /= law.cdf(high) - law.cdf(low)
        density = density.mean(axis=1)
        band = np.quantile(density, [0.05, 0.95], axis=0)
        ax.fill_between(natural, *band, alpha=0.25, lw=0, label="90% band")
        ax.plot(natural, density.mean(axis=0), label="a new case")
        if has_inputs(result.idata):
            cases = np.median(draws_of(result.idata, problem, "X")[:, marked, k], axis=0)
            ax.plot(column_to_natural(cases, scale), 0 * cases, "k|", ms=10, label="observed cases")
        ax.set(xlabel=text(problem.varying_names[k]), yticks=[], ylim=(0, None))
    legend_above(axes[0])
    return axes


def _mixture(result: Result, some: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The means, (draws, parts), and the sd, (draws, 1), of normals that make up input k's law."""
    draws, cases = result.draws, evenly(len(result.problem.case_labels), 60)
    sd = np.sqrt(draws.C[some, k, k, None])
    if not has_population(result.idata, result.problem):
        return draws.X[some][:, cases, k], 0.5 * cases.size**-0.2 * sd
    return draws.m[some, k, None] + np.unique(draws.shift[cases, k]), sd
