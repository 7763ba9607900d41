"""Turn a posterior draw of a richer model into the plain one that the checks judge.

Given the shared inputs, the discrepancy, the censored values and each measurement's own variance,
what is left is a normal population with normal noise. If the model is right, a posterior draw of
those is as good as their true values.
"""

from typing import NamedTuple

import numpy as np

from ...likelihood.noise import noise_of
from ...likelihood.response import Moments
from ...likelihood.sites import discrepancy_columns
from ...likelihood.study import Study
from ...problem.noise_families import TINY
from ...problem.prior import NIWPrior
from ...problem.shared import NONE_SHARED
from ...trace.draws import Draws, has_inputs

# With every input shared, the first stands for a population of this sd, in widths of its box.
NO_SPREAD = 1e-7


class Plain(NamedTuple):
    study: Study
    prior: NIWPrior
    m: np.ndarray
    C: np.ndarray
    x: np.ndarray | None  # if the trace has X
    shift: np.ndarray  # of each case's mean
    noise: np.ndarray  # variances


def plain_draw(draws: Draws, rng: np.random.Generator) -> Plain:
    problem, traced = draws.problem, has_inputs(draws.idata)
    m, C, x = draws.m.mean(axis=0), draws.C.mean(axis=0), draws.X[-1] if traced else None
    study, shift, noise = draws.study, draws.shift, draws.noise_sd**2
    if problem.extensions:
        last = {name: values[-1] for name, values in draws.globals(beside_X=traced).items()}
        observed, lower, upper = problem.observed, problem.lower.copy(), problem.upper.copy()
        added = np.zeros(observed.shape)
        if problem.discrepancy is not None:
            added = np.vecdot(discrepancy_columns(problem), last["discrepancy_weights"])
        if problem.covariates is not None:
            shift = problem.covariates.shift(last["effect"])
        if problem.noise_law is not None and traced:
            observed, noise = _normal_noise(draws, added, last, rng)
        if (columns := problem.shared.columns).size:
            point = study.points(np.append(m, last["shared"]), study.conditions[0])
            fixed = columns if m.size else columns[1:]
            lower[fixed] = upper[fixed] = study.natural(point)[fixed]
            if not m.size:
                m, width = last["shared"][:1], (problem.shared.high - problem.shared.low)[:1]
                C, shift = np.diag((NO_SPREAD * width) ** 2), np.zeros((len(shift), 1))
                x = m + shift
        none = dict.fromkeys(("covariates", "discrepancy", "noise_law")) | {"shared": NONE_SHARED}
        changes = {
            "observed": observed - added,
            "lower": lower,
            "upper": upper,
            "noise_sd": noise**0.5,
        }
        study = study.for_problem(problem.changed(**none, **changes))
    prior = problem.prior
    if not isinstance(prior, NIWPrior):
        prior = NIWPrior(m, 0.01, C, m.size + 1)  # it lends a refit the posterior's shape of C
    return Plain(study, prior, m, C, x, shift, noise)


def _normal_noise(
    draws: Draws, added: np.ndarray, last: dict[str, np.ndarray], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The observations with the censored ones drawn, and a variance for each."""
    problem, observed = draws.problem, draws.problem.observed.copy()
    law = problem.noise_law
    assert law is not None
    mean, error = draws.study.response.moments(draws.study.row_points(draws.inputs[-1]))
    mean = np.nan_to_num(mean)
    relative = last.get("relative_noise", law.relative)
    noise = noise_of(problem, draws.absolute_noise**2, relative=relative)
    variance = noise.squared_scale(Moments(mean, np.zeros(mean.shape)))
    scale, side = np.sqrt(variance + error), law.side(observed)
    z = (observed - mean - added) / scale
    if (cut := side != 0).any():
        limit = (side * z)[cut]
        tail = np.exp(law.family.log_cdf(-limit)) * rng.random(limit.size)
        z[cut] = side[cut] * np.maximum(-law.family.quantile(tail + TINY), limit)
        observed[cut] = (mean + added + scale * z)[cut]
    widening = law.family.draw_variance(np.nan_to_num(z), rng)
    least = variance * np.minimum(widening, 1)
    return observed, np.maximum((variance + error) * widening - error, least)
