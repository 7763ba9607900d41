"""Each case's log-likelihood with its inputs integrated out, for cross-validation."""

import warnings

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, splat, total
from .._compiled.numerics import exp_negative, padded
from .._compiled.stream import new_stream
from ..problem.box import box_mass
from ..sampling.candidates import site_log_likelihood
from ..sampling.proposals.level_sets import N_PIECES, fit_mixture
from ..sampling.proposals.mixture import draw, log_density
from ..trace.draws import Draws, has_population
from ..trace.noise import has_other_observations
from .targets import Targets

# Per case: the larger number, where it takes no more than this many in all.
N_PARTICLES, ALL_PARTICLES = (1024, 4096), 2**19
FEW_PARTICLES = 512  # where H must be evaluated again for each draw
MIN_EFFECTIVE = 30


def pointwise_log_likelihood(draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """log p(y_i | m, C, globals), (draws, cases), by importance sampling with marginal error."""
    problem, targets = draws.problem, Targets(draws.study, draws)
    if not has_population(draws.idata, problem):
        raise ValueError(
            "log_likelihood needs a normal population with the variables m and C; for your own "
            "model, use pm.compute_log_likelihood."
        )
    if has_other_observations(draws.idata, problem):
        warnings.warn(
            "idata was sampled for other observations than the problem's. This is the "
            "log-likelihood of the problem's, which suits held-out data but not az.loo.",
            stacklevel=3,
        )
    target = targets(None)
    means, covs = target.to_unit(draws.m, draws.C)
    particles, log_proposal = np.empty((0, target.n_cases, 1)), np.zeros((target.n_cases, 1))
    # With only the noise unknown, a plain problem's H need not be evaluated again.
    afresh = bool(targets.globals or problem.noise_law) or draws.study.by_segment
    if target.q:
        spread, noise = covs.mean(axis=0) + np.atleast_2d(np.cov(means.T)), target.sites.noise
        mixture = fit_mixture(target, means.mean(axis=0), spread, noise, N_PIECES, rng)
        size = padded(int(np.clip(ALL_PARTICLES // target.n_cases, *N_PARTICLES)))
        size = FEW_PARTICLES if afresh and targets.vary else size
        particles = draw(mixture, size, new_stream(rng))
        log_proposal = log_density(mixture, particles) + mixture.log_normaliser + np.log(size)
    moments = () if afresh else target.response.moments(target.points(particles))

    out, effective = np.empty((len(means), target.n_cases)), np.zeros(target.n_cases)
    for s, (m, C) in enumerate(zip(means, covs, strict=True)):
        if not s or targets.vary:
            target = targets(s)
            data = target.case, target.observed, target.sites.noise
            if afresh:
                base = target.site_log_likelihood(particles, target.sites.noise) - log_proposal
            else:
                base = site_log_likelihood(particles, *data, *moments) - log_proposal
            if (leftover := target.sites.leftover) is not None:
                base += target.by_case(leftover.log_likelihood(targets.log_noise))[:, None]
        if not target.q:
            out[s], effective[:] = base[:, 0], np.inf
            continue
        log_mass, count = _log_sums(base + target.population(particles, m, C))
        out[s] = log_mass - np.linalg.slogdet(2 * np.pi * C)[1] / 2
        effective += count / len(means)
        if problem.truncated:
            out[s] -= np.log(box_mass(m, np.linalg.cholesky(C), np.zeros(m.size), np.ones(m.size)))
    if effective.min() < MIN_EFFECTIVE:
        warnings.warn(
            f"The log-likelihood of case {problem.case_labels[effective.argmin()]} rests on about "
            f"{effective.min():.0f} effective particles, so it is noisy and biased low; do not "
            "trust small differences in elpd.",
            stacklevel=3,
        )
    return out


@compiled
def _log_sums(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per padded row, the logarithm of the weights' sum, and their effective number."""
    log_mass, count = np.empty(len(log_weight)), np.empty(len(log_weight))
    for g in range(log_mass.size):
        top, mass, square = -np.inf, splat(0.0), splat(0.0)
        for value in log_weight[g]:
            top = value if value > top else top
        for at in range(0, log_weight.shape[1], LANES):
            weight = exp_negative(load(log_weight, (g, at)) - top)
            mass, square = mass + weight, square + weight * weight
        log_mass[g] = top + np.log(total(mass))
        count[g] = total(mass) ** 2 / total(square) if top > -np.inf else 0.0
    return log_mass, count
