"""Observations that no input within the bounds can produce."""

import warnings

import numpy as np

from ..problem import InverseProblem
from .response import convention
from .study import Study


def unreachable(study: Study) -> list[str]:
    """The measurements that lie more than four sds beyond anything the box can produce."""
    problem = study.problem
    q, (n, p) = problem.varying.size, problem.observed.shape
    low, high = problem.input_box
    rng = np.random.default_rng(0)
    starts = low + (high - low) * rng.beta(0.3, 0.3, (int(np.clip(20_000 // n, 8, 256)), 1, q))
    noise = problem.noise_sd**2
    if problem.noise_prior is not None:
        noise = noise * np.exp(4 * problem.noise_prior.log_sd)

    def gaps(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        points = study.points(x, study.conditions[rows]).reshape(-1, len(problem.lower))
        mean, variance = (v.reshape(len(x), -1, p) for v in study.response.moments(points))
        return (problem.observed[rows] - mean) / np.sqrt(variance + noise[rows])

    first = gaps(np.repeat(starts, n, axis=1), np.arange(n))
    found = []
    for sign in (1, -1):
        coarse = _impossible_as_far(sign * first)
        rows, outputs = np.nonzero((coarse.min(axis=0) > 4) & ~np.isnan(problem.observed))
        if not rows.size:
            continue
        # Random search closes in on the extreme, which a coarse sample may have missed.
        each = np.arange(rows.size)
        best = starts[coarse.argmin(axis=0)[rows, outputs], 0]
        for radius in 0.5 * 0.75 ** np.arange(16):
            moves = radius * (high - low) * rng.standard_normal((16, rows.size, q))
            moves[0] = 0
            trials = np.clip(best + moves, low, high)
            gap = _impossible_as_far(sign * gaps(trials, rows)[:, each, outputs])
            best = trials[gap.argmin(axis=0), each]
        found += list(zip(rows[gap.min(axis=0) > 4], outputs[gap.min(axis=0) > 4], strict=True))
    return [
        f"{problem.output_names[j]}[{problem.observation_labels[i]}] = {problem.observed[i, j]:g}"
        for i, j in sorted(set(found))
    ]


def _impossible_as_far(gaps: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(gaps), np.inf, gaps)


def check_possible(study: Study) -> None:
    """Refuse a simulator that is finite for no input of some case, which no chain could leave."""
    problem, rng = study.problem, np.random.default_rng(0)
    (low, high), n_cases = problem.input_box, len(problem.case_labels)
    rows = np.arange(len(problem.observed))
    for size in (4, 64, 1024):
        x = rng.uniform(low, high, (size, 1, low.size)).repeat(rows.size, axis=1)
        points = study.points(x, study.conditions[rows]).reshape(-1, len(problem.lower))
        failed = np.isnan(study.response.moments(points)[0][:, 0]).reshape(size, rows.size)
        by_case = np.zeros((n_cases, size), dtype=bool)
        np.logical_or.at(by_case, problem.case_index[rows], failed.T)
        cases = np.flatnonzero(by_case.all(axis=1))
        if not cases.size:
            return
        rows = np.flatnonzero(np.isin(problem.case_index, cases[: 256 if size > 4 else None]))
    raise FloatingPointError(
        f"The simulator returned NaN or infinity for all of {size} inputs spread over the bounds, "
        f"at the conditions of case {problem.case_labels[cases[0]]}; make it finite on the whole "
        "box, or narrow the bounds to where it is."
    )


def unreachable_message(problem: InverseProblem, names: list[str]) -> str:
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return (
        f"No input within the bounds reaches these observations: {', '.join(names[:10])}{more}. "
        f"Check their units, and that the simulator follows this order: {convention(problem)}. "
        "Otherwise widen the bounds, or raise noise_sd."
    )


def warn_unreachable(study: Study) -> None:
    if study.emulator is None:
        check_possible(study)
    if names := unreachable(study):
        warnings.warn(unreachable_message(study.problem, names), stacklevel=3)
