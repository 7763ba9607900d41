"""Each case's log-likelihood with its inputs integrated out, for cross-validation."""

import warnings

import numpy as np

from .._compat import Trace
from .._compiled import compiled
from .._compiled.lanes import LANES, load, splat, total
from .._compiled.numerics import exp_negative, padded
from .._compiled.stream import new_stream
from ..emulator.study import Study
from ..problem.box import box_mass
from ..sampling.candidates import population, site_log_likelihood
from ..sampling.proposals.level_sets import N_PIECES, fit_mixture
from ..sampling.proposals.mixture import draw, log_density
from ..sampling.target import Target
from ..trace.draws import draws_of, length_draws, noise_of
from ..trace.noise import has_other_observations, noise_draws

# Per case: the larger number, where it takes no more than this many in all.
N_PARTICLES, ALL_PARTICLES = (1024, 4096), 2**19
FEW_PARTICLES = 256  # where H must be evaluated again for each draw
MIN_EFFECTIVE = 30


def pointwise_log_likelihood(idata: Trace, study: Study, rng: np.random.Generator) -> np.ndarray:
    """log p(y_i | m, C), (draws, cases), by importance sampling with marginal emulator error."""
    problem, target = study.problem, Target(study)
    means, covs = target.to_unit(draws_of(idata, problem, "m"), draws_of(idata, problem, "C"))
    if has_other_observations(idata, problem):
        warnings.warn(
            "idata was sampled for other observations than the problem's. This is the "
            "log-likelihood of the problem's, which suits held-out data but not az.loo.",
            stacklevel=3,
        )
    noise_sd, unscaled = noise_draws(idata, problem), np.zeros(target.n_outputs)
    spread = covs.mean(axis=0) + np.atleast_2d(np.cov(means.T))
    lengths = length_draws(idata, problem)
    lengths = np.zeros(1) if lengths is None else lengths
    target.set_noise(noise_of(idata, problem), float(np.median(lengths)))
    typical = target.noise_variance(unscaled)
    mixture = fit_mixture(target, means.mean(axis=0), spread, typical, N_PIECES, rng)
    size = padded(int(np.clip(ALL_PARTICLES // target.n_cases, *N_PARTICLES)))
    n_noises = max(len(noise_sd), lengths.size)  # known noise has one entry
    size = FEW_PARTICLES if study.by_segment and n_noises > 1 else size
    particles = draw(mixture, size, new_stream(rng))
    moments = target.response.moments(target.points(particles))
    log_proposal = log_density(mixture, particles) + mixture.log_normaliser + np.log(size)

    out, effective = np.empty((len(means), target.n_cases)), np.zeros(target.n_cases)
    for s, (m, C) in enumerate(zip(means, covs, strict=True)):
        if s < n_noises:
            target.set_noise(noise_sd[s % len(noise_sd)], lengths[s % lengths.size])
            noise = target.noise_variance(unscaled)
            if study.by_segment:  # the entries themselves depend on the noise
                moments = target.response.moments(target.points(particles))
            base = site_log_likelihood(particles, target.case, target.observed, noise, *moments)
            base -= log_proposal
            if (leftover := target.sites.leftover) is not None:
                base += target.by_case(leftover.log_likelihood(unscaled))[:, None]
        log_mass, count = _log_sums(base + population(particles, m, C))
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
