"""Each case's log-likelihood with its inputs integrated out, for cross-validation."""

import warnings

import numpy as np

from .._compat import Trace
from ..box import box_mass
from ..problem import InverseProblem
from ..response import Response
from ..sampling.mixture import N_PIECES, fit_mixture
from ..sampling.target import Target, population, site_log_likelihood
from ..trace import draws_of, log_noise_of

N_PARTICLES = 1024
MIN_EFFECTIVE = 30


def pointwise_log_likelihood(
    idata: Trace, problem: InverseProblem, response: Response, rng: np.random.Generator
) -> np.ndarray:
    """log p(y_i | m, C), (draws, cases), by importance sampling with marginal emulator error."""
    target = Target(problem, response, joint=False)
    means, covs = target.to_unit(draws_of(idata, problem, "m"), draws_of(idata, problem, "C"))
    log_noise = log_noise_of(idata, problem)
    spread = covs.mean(axis=0) + np.atleast_2d(np.cov(means.T))
    typical = target.noise_variance(log_noise.mean(axis=0))
    mixture = fit_mixture(target, means.mean(axis=0), spread, typical, N_PIECES, rng)
    particles = mixture.draw(N_PARTICLES, rng)
    moments = target.response.moments(target.points(particles))
    log_proposal = mixture.log_density(particles) + mixture.log_normaliser + np.log(N_PARTICLES)

    out, effective = np.empty((len(means), target.n_cases)), np.zeros(target.n_cases)
    for s, (m, C) in enumerate(zip(means, covs, strict=True)):
        if s == 0 or problem.noise_prior is not None:
            noise = target.noise_variance(log_noise[s])
            base = site_log_likelihood(particles, target.case, target.observed, noise, *moments)
            base -= log_proposal
        log_weight = base + population(particles, m, C)
        top = log_weight.max(axis=1, keepdims=True)
        weight = np.exp(log_weight - top)
        total = weight.sum(axis=1)
        out[s] = top[:, 0] + np.log(total) - np.linalg.slogdet(2 * np.pi * C)[1] / 2
        effective += total**2 / (weight**2).sum(axis=1) / len(means)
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
