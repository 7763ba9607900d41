"""Observations that no input within the bounds can produce."""

import warnings

import numpy as np

from ..problem import InverseProblem
from .response import convention
from .study import Study

MAX_ROWS = 200


def unreachable(study: Study) -> list[str]:
    """The measurements that lie more than four sds beyond anything the box can produce."""
    problem = study.problem
    tested = _telling_rows(problem) if study.by_segment else np.arange(len(problem.observed))
    q, n, p = problem.free.size, tested.size, len(problem.output_names)
    low, high = (side[problem.free] for side in problem.working_box)
    rng = np.random.default_rng(0)
    starts = low + (high - low) * rng.beta(0.3, 0.3, (int(np.clip(20_000 // n, 8, 256)), 1, q))
    noise = problem.typical_noise**2
    if problem.noise_prior is not None:
        noise = noise * np.exp(4 * problem.noise_prior.log_sd)
    if problem.discrepancy is not None:
        noise = noise + problem.discrepancy.sd**2
    if (law := problem.noise_law) is not None:  # which may explain any value, or hide it
        noise = np.where((law.side(problem.observed) != 0) | law.family.heavy_tailed, np.inf, noise)

    def gaps(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        points = np.concatenate(study.points(x, study.conditions[rows]))
        mean, variance = (v.reshape(len(x), -1, p) for v in study.response.moments(points))
        return (problem.observed[rows] - mean) / np.sqrt(variance + noise[rows])

    first = gaps(np.repeat(starts, n, axis=1), tested)
    found = []
    for sign in (1, -1):
        coarse = _impossible_as_far(sign * first)
        rows, outputs = np.nonzero((coarse.min(axis=0) > 4) & ~np.isnan(problem.observed[tested]))
        if not rows.size:
            continue
        # Random search closes in on the extreme, which a coarse sample may have missed.
        each = np.arange(rows.size)
        best, rows = starts[coarse.argmin(axis=0)[rows, outputs], 0], tested[rows]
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


def _telling_rows(problem: InverseProblem) -> np.ndarray:
    """Of long curves: rows spread over the table, and those with the most extreme values."""
    n, p = problem.observed.shape
    ends = np.argsort(problem.observed, axis=0), np.argsort(-problem.observed, axis=0)
    spread = np.linspace(0, n - 1, min(n, MAX_ROWS)).astype(int)
    return np.union1d(spread, [order[: max(MAX_ROWS // (4 * p), 1)] for order in ends])


def _impossible_as_far(gaps: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(gaps), np.inf, gaps)


def check_possible(study: Study) -> None:
    """Refuse a simulator that is finite for no input of some case, which no chain could leave."""
    problem, rng = study.problem, np.random.default_rng(0)
    (low, high), n_cases = np.array(problem.working_box)[:, problem.free], len(problem.case_labels)
    rows = every = study.sites.rows
    for size in (4, 64, 1024):
        x = rng.uniform(low, high, (size, 1, low.size)).repeat(rows.size, axis=1)
        points = np.concatenate(study.points(x, study.conditions[rows]))
        failed = ~study.response.moments(points).valid.reshape(size, rows.size)
        by_case = np.zeros((n_cases, size), dtype=bool)
        np.logical_or.at(by_case, problem.case_index[rows], failed.T)
        cases = np.flatnonzero(by_case.all(axis=1))
        if not cases.size:
            return
        rows = every[np.isin(problem.case_index[every], cases[: 256 if size > 4 else None])]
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
    if not study.emulators:
        check_possible(study)
    if names := unreachable(study):
        warnings.warn(unreachable_message(study.problem, names), stacklevel=3)
