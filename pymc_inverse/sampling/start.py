"""Where a chain begins."""

import numpy as np

from .._compiled.stream import new_stream
from .candidates import population, take
from .proposals.level_sets import fit_mixture
from .proposals.mixture import draw, log_density
from .target import State, Target


def dispersed_state(target: Target, rng: np.random.Generator) -> State:
    """A start spread more widely than the posterior: a draw of the prior, held within the box."""
    m, C = target.prior.draw(np.empty((0, target.q)), new_stream(rng))
    m = np.where((m > 0.05) & (m < 0.95), m, rng.uniform(0.1, 0.9, target.q))
    C = C * np.outer(*2 * [np.minimum(1, 0.4 / np.sqrt(np.diag(C)))])
    log_sd = np.zeros(1) if target.noise_log_sd is None else target.noise_log_sd
    log_noise = log_sd * rng.standard_normal(target.n_outputs)
    return state_around(target, m, C, log_noise, rng)


def state_around(
    target: Target, m: np.ndarray, C: np.ndarray, log_noise: np.ndarray, rng: np.random.Generator
) -> State:
    """A state with this (m, C) and inputs that roughly explain the observations."""
    noise = target.noise_variance(log_noise)
    mixture = fit_mixture(target, m, C + 0.01 * np.eye(target.q), noise, 4, rng)
    drawn = np.clip(draw(mixture, 8, new_stream(rng)), 1e-6, 1 - 1e-6)
    centres = np.clip(mixture.centre.transpose(2, 0, 1), 1e-6, 1 - 1e-6)
    x = np.ascontiguousarray(np.concatenate([drawn, centres], axis=2))
    score = target.site_log_likelihood(x, noise) + population(x, m, C)
    best = (score - log_density(mixture, x) + rng.gumbel(size=score.shape)).argmax(axis=1)
    return State(take(x, best), m, C, log_noise)
