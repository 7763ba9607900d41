"""The posterior of the population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ..problem.scales import column_to_natural, scale_label
from ..results.result import Result
from ..trace.draws import draws_of, evenly, has_inputs
from ._axes import checked, grid, panels, text


def posterior(
    results: Result | Mapping[str, Result], *, prior: bool = True, axes: Any = None
) -> Any:
    """Densities of each m and sd against the prior's; a mapping overlays results by label.

    `axes` has the shape (2, q): m above, sd below.
    """
    labelled = dict(results) if isinstance(results, Mapping) else {"posterior": results}
    problems = [checked(result).problem for result in labelled.values()]
    if len({(problem.varying_names, problem.varying_scales) for problem in problems}) != 1:
        raise ValueError(f"results has the problems {problems}; pass ones with the same inputs.")
    problem, q = problems[0], len(problems[0].varying_names)
    axes = grid(axes, 2, q, (max(3.2 if q < 4 else 2.4, 5 / q), 2.6)).reshape(2, q)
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
                ax.plot(x[:, k], stats.gaussian_kde(values[:, k])(x[:, k]), label=text(label))
            name = scale_label(problem.varying_names[k], problem.varying_scales[k])
            ax.set(xlabel=text(f"{kind}[{name}]"), yticks=[], ylim=(0, None))
            ax.locator_params(axis="x", nbins=4)
    axes[0, 0].legend(frameon=False, fontsize=8)
    return axes


def population(result: Result, *, axes: Any = None) -> Any:
    """Each input's density in natural units, with a 90% band, and each case's posterior median."""
    problem = checked(result).problem
    axes = panels(axes, len(problem.varying_names))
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
        ax.set(xlabel=text(problem.varying_names[k]), yticks=[], ylim=(0, None))
    axes[0].legend(frameon=False, fontsize=8)
    return axes
