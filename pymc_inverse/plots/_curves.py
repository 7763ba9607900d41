"""Measured curves, with each case's fitted one and the bands of new cases."""

import numpy as np

from ..problem import InverseProblem
from ..results.predictive import discrepancy_at, new_measurements, observed_design
from ..results.result import Result
from ..results.settings import MAX_PLACES, as_working
from ..trace.draws import evenly
from ._axes import bands, text

MAX_CURVES, MAX_POINTS = 60, 1000
N_DRAWS, N_NEW = 32, 3000
LEVELS = (0.025, 0.975, 0.25, 0.75, 0.5)


def fitted_curves(
    result: Result, part: int | None, rng: np.random.Generator, axes: np.ndarray
) -> np.ndarray:
    problem, draws, (segment, first) = result.problem, result.draws, result.problem.segments
    assert problem.along is not None
    first = first if part is None else first[problem.experiment_index[first] == part]
    shown, some = first[evenly(first.size, MAX_CURVES)], evenly(len(draws.X), N_DRAWS)
    if np.ptp(problem.experiment_index[first]) == 0:
        places, quantiles = _new_cases(result, shown, rng)
        for j, above in enumerate(axes[0]):
            bands(above, places, quantiles[..., j])
    for k, row in enumerate(shown):
        rows = np.flatnonzero(segment == segment[row])
        rows = rows[np.argsort(problem.along[rows])][evenly(rows.size, MAX_POINTS)]
        at, grid = problem.along[rows], problem.parts[problem.experiment_index[row]].grid
        line = np.union1d(at, grid[evenly(grid.size, MAX_PLACES)].clip(at[0], at[-1]))
        settings, x = _settings(problem, row, line), draws.inputs[some, problem.case_index[row]]
        mean = result.study.moments_at(x, as_working(result.study, settings))[0]
        mean = (mean + discrepancy_at(draws, some, settings, beside_X=True)).mean(axis=0)
        residual = (problem.observed[rows] - mean[np.searchsorted(line, at)]) / draws.noise_sd[rows]
        style = {
            "color": f"C{1 + k % 9}",
            "lw": 0.7,
            "ms": np.clip(16 / rows.size**0.5, 1, 4),
            "mew": 0,
        }
        for j, (above, below) in enumerate(axes.T):
            above.plot(at, problem.observed[rows, j], "o", label=None if k else "observed", **style)
            above.plot(line, mean[:, j], label=None if k else "fitted", **style)
            below.plot(at, residual[:, j], "o-", alpha=0.6, **style)
    for name, (above, below) in zip(problem.output_names, axes.T, strict=True):
        below.axhspan(-1.96, 1.96, color="C0", alpha=0.15, lw=0)
        below.set(xlabel=text(problem.along_name), ylabel="residual, noise sds")
        above.set_ylabel(text(name))
        if shown.size < first.size:
            above.set_title(f"{shown.size} of {first.size} curves", fontsize=10)
    axes[0, 0].legend(fontsize=8, edgecolor="none")
    return axes


def _settings(problem: InverseProblem, row: int, places: np.ndarray) -> np.ndarray:
    """The places, in the row's experiment and at its conditions."""
    settings = np.tile(
        [*problem.conditions[row], 0.0, problem.experiment_index[row]], (places.size, 1)
    )
    settings[:, -2] = places
    return settings


def _new_cases(
    result: Result, rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Places, and the quantiles there of new cases that have the conditions of these rows."""
    problem, draws = result.problem, result.draws
    part = problem.parts[problem.experiment_index[rows[0]]]
    assert part.along is not None
    places = np.unique(part.grid.clip(part.along.min(), part.along.max()))
    places, found = places[evenly(places.size, MAX_PLACES)], []
    noise = np.tile(np.median(draws.absolute_noise[rows], axis=0), (places.size, 1))
    for row, design in zip(rows, observed_design(draws)[rows], strict=True):
        given = _settings(problem, row, places), np.tile(design, (places.size, 1)), noise
        found.append(new_measurements(draws, *given, N_NEW // rows.size, rng))
    return places, np.nanquantile(np.concatenate(found), LEVELS, axis=0)
