"""Where to put an experiment's first runs, when other runs already hint at the population."""

import warnings

import numpy as np

from ...likelihood.study import Study
from ...trace.draws import Draws, draws_of, with_shared
from ..storing.record import Record, by_part, n_points
from .rounds import MANY, Fitter

# The first wave has an eighth of the experiments, and at least this many.
FIRST_SHARE, LEAST_FIRST = 1 / 8, 3
# A coarse model may miss the observations by this share of their spread, and still place runs.
TRUSTED_MISFIT = 0.3
N_DRAWS = 16


def waves_of(n_experiments: int) -> list[list[int]]:
    """Each wave doubles the experiments that have runs. Each samples the whole list."""
    if n_experiments < MANY:
        return [list(range(n_experiments))]
    golden = (np.sqrt(5) - 1) / 2
    order = np.argsort(np.arange(n_experiments) * golden % 1)
    first = max(int(np.ceil(FIRST_SHARE * n_experiments)), LEAST_FIRST)
    ends = [first * 2**k for k in range(3) if first * 2**k < n_experiments]
    return [sorted(wave.tolist()) for wave in np.split(order, ends)]


def scouted(fitter: Fitter, records: list[Record]) -> np.ndarray | None:
    """Draws of a further case's free inputs, given the experiments that have enough runs."""
    problem, parts = fitter.problem, by_part(records, fitter.problem)
    ready = [e for e, own in enumerate(parts) if n_points(own) >= fitter.min_runs]
    if len(ready) < LEAST_FIRST:
        return None
    some = problem._of_experiments(ready)
    scout = Fitter(some, fitter.template, fitter.seed, None, cores=fitter.cores)
    try:
        draws = Draws(Study(some, scout.emulator(records)), scout.sample(records))
    except Exception as error:  # a hint is not worth a campaign
        warnings.warn(
            f"Steering failed after {len(records)} runs ({type(error).__name__}: {error}). The "
            "next experiments' first runs are spread by the prior, and the campaign goes on.",
            stacklevel=2,
        )
        return None
    noise = fitter.rng("initial", len(parts), len(ready)).standard_normal(draws.m.shape)
    sd, shared = (draws_of(draws.idata, some, name) for name in ("sd", "shared"))
    x = np.clip(draws.m + sd * noise, *problem.input_box)[:, None]
    return with_shared(x, shared)[:, 0]


def explains_data(draws: Draws) -> bool:
    """Whether the posterior's inputs come near the observations, so that it is worth following.

    One in other units, or of something else, puts them in an arbitrary corner.
    """
    problem, study = draws.problem, draws.study
    inputs = draws.some_inputs(N_DRAWS, np.random.default_rng(0))
    fitted = np.mean([study.response.moments(own).mean for own in study.row_points(inputs)], axis=0)
    misfit = np.nanmean((problem.observed - fitted) ** 2, axis=0)
    noise = np.mean(problem.typical_noise**2, axis=0)
    allowed = TRUSTED_MISFIT**2 * np.nanvar(problem.observed, axis=0) + 4 * noise
    return bool((misfit <= allowed).all())
