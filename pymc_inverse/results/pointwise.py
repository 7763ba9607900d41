"""Each case's log-likelihood with its inputs integrated out, for cross-validation."""

import warnings
from collections.abc import Callable

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, splat, total
from .._compiled.numerics import exp_negative, padded
from .._compiled.stream import new_stream
from ..problem.box import box_mass
from ..sampling.proposals.level_sets import N_PIECES, fit_mixture, laplace_mixture
from ..sampling.proposals.mixture import Mixture, draw, log_density
from ..sampling.target import Target
from ..sampling.target.candidates import summed_by_case
from ..trace.draws import Draws, has_population
from ..trace.modes import modes_of
from ..trace.noise import has_other_observations
from .targets import Targets

# Per case: the larger number, where it takes no more than this many in all.
N_PARTICLES, ALL_PARTICLES = (1024, 4096), 2**19
FRESH_PARTICLES = 96  # of each kind, for each draw
MIN_EFFECTIVE = 30

# The log-weights of each case's particles, given a draw's number and its (m, C).
Weigh = Callable[[int, np.ndarray, np.ndarray], np.ndarray]


def pointwise_log_likelihood(draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """log p(y_i | m, C, globals), (draws, cases), by importance sampling with marginal error."""
    problem = draws.problem
    if not has_population(draws.idata, problem):
        raise ValueError(
            "log_likelihood needs a normal population with the variables m and C; for your own "
            "model, use pm.compute_log_likelihood(idata, model=model(problem, emulator))."
        )
    if has_other_observations(draws.idata, problem):
        warnings.warn(
            "idata was sampled for other observations than the problem's. This is the "
            "log-likelihood of the problem's, which suits held-out data but not az.loo.",
            stacklevel=3,
        )
    out = np.empty((len(draws.m), len(problem.case_labels)))
    for mode in modes_of(draws):  # particles that suit one would miss the others
        out[mode.members.ravel()] = _within_mode(mode.draws, rng)
    return out


def _within_mode(draws: Draws, rng: np.random.Generator) -> np.ndarray:
    problem, targets = draws.problem, Targets(draws.study, draws)
    target = targets(None)
    means, covs = target.population.cube.law_to_unit(draws.m, draws.C)
    if not target.q:
        nothing = np.empty((0, target.n_cases, 1))
        return np.array([_likelihood(targets(s), nothing)[:, 0] for s in range(len(means))])
    spread = covs.mean(axis=0) + np.atleast_2d(np.cov(means.T))
    mixture = fit_mixture(target, means.mean(axis=0), spread, N_PIECES, rng)
    # One set of particles serves all draws, unless a draw can put a case's inputs far from them.
    varies = targets.globals or target.population.prior.reaches_zero
    varies = varies or (targets.vary and draws.study.by_segment)
    weigh = (_fresh_particles if varies else _fixed_particles)(targets, mixture, new_stream(rng))

    out, effective = np.empty((len(means), target.n_cases)), np.zeros(target.n_cases)
    for s, (m, C) in enumerate(zip(means, covs, strict=True)):
        log_mass, count = _log_sums(weigh(s, m, C))
        out[s] = log_mass - np.linalg.slogdet(2 * np.pi * C)[1] / 2
        effective += count / len(means)
        if problem.truncated:
            out[s] -= np.log(box_mass(m, np.linalg.cholesky(C), np.zeros(m.size), np.ones(m.size)))
    if effective.min() < MIN_EFFECTIVE:
        warnings.warn(
            f"The log-likelihood of case {problem.case_labels[effective.argmin()]} rests on about "
            f"{effective.min():.0f} effective particles, so it is noisy and biased low; do not "
            "trust small differences in elpd.",
            stacklevel=4,
        )
    return out


def _likelihood(target: Target, particles: np.ndarray) -> np.ndarray:
    leftover = np.broadcast_to(target.noise.leftover.log_density(), target.data.n_sites)
    return target.case_log_likelihood(particles) + target.data.by_case(leftover)[:, None]


def _fixed_particles(targets: Targets, mixture: Mixture, stream: np.ndarray) -> Weigh:
    target = targets(None)
    size = padded(int(np.clip(ALL_PARTICLES // target.n_cases, *N_PARTICLES)))
    particles = draw(mixture, size, stream)
    log_proposal = log_density(mixture, particles) + mixture.log_normaliser + np.log(size)
    known = _likelihood(target, particles) - log_proposal
    at = target.response.moments(target.data.points(particles)) if targets.vary else None

    def weigh(s: int, m: np.ndarray, C: np.ndarray) -> np.ndarray:
        log_weight = known
        if at is not None:  # only the noise varies
            by_site = targets(s).noise.log_density_by_site(target.data.observed, at)
            log_weight = summed_by_case(particles, target.data.case, by_site) - log_proposal
        return log_weight + target.population.log_density(particles, m, C)

    return weigh


def _fresh_particles(targets: Targets, mixture: Mixture, stream: np.ndarray) -> Weigh:
    """Half come from the `mixture`, and half from each draw's own Laplace approximations."""

    def weigh(s: int, m: np.ndarray, C: np.ndarray) -> np.ndarray:
        target = targets(s)
        both = mixture, laplace_mixture(target, m, C, mixture.centre[:, 1])
        particles = np.concatenate([draw(one, FRESH_PARTICLES, stream) for one in both], axis=2)
        log_proposal = np.logaddexp(*(log_density(one, particles) for one in both))
        log_proposal += mixture.log_normaliser + np.log(FRESH_PARTICLES)
        log_population = target.population.log_density(particles, m, C)
        return _likelihood(target, particles) + log_population - log_proposal

    return weigh


@compiled
def _log_sums(log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Per padded row, the logarithm of the weights' sum, and their effective number."""
    log_mass, count = np.empty(len(log_weight)), np.empty(len(log_weight))
    for g in range(log_mass.size):
        top, mass, square = -np.inf, splat(0.0), splat(0.0)
        for value in log_weight[g]:
            top = value if value > top else top
        for at in range(0, log_weight.shape[1] if top > -np.inf else 0, LANES):
            weight = exp_negative(load(log_weight, (g, at)) - top)
            mass, square = mass + weight, square + weight * weight
        log_mass[g] = top + np.log(total(mass))
        count[g] = total(mass) ** 2 / total(square) if top > -np.inf else 0.0
    return log_mass, count
