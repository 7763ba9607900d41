"""A posterior draw of every case's inputs, whether or not the trace kept X."""

import numpy as np

from ..._compiled.stream import new_stream
from ...sampling.proposals.level_sets import fit_mixture
from ...sampling.proposals.mixture import draw, log_density
from ...sampling.target import Target, population
from ...trace.draws import Draws, has_inputs, noise_of

N_PIECES, N_PARTICLES = 8, 128


def one_draw(draws: Draws, rng: np.random.Generator) -> np.ndarray:
    """(cases, q): the trace's last, or else one by importance resampling."""
    if has_inputs(draws.idata):
        return draws.X[-1]
    target = Target(draws.study)
    m, C = target.to_unit(draws.m.mean(axis=0), draws.C.mean(axis=0))
    noise = noise_of(draws.idata, draws.problem)[target.rows] ** 2
    mixture = fit_mixture(target, m, C, noise, N_PIECES, rng)
    x = draw(mixture, N_PARTICLES, new_stream(rng))
    score = target.site_log_likelihood(x, noise) + population(x, m, C) - log_density(mixture, x)
    chosen = (score + rng.gumbel(size=score.shape)).argmax(axis=1)
    return target.origin + target.unit * x[:, np.arange(chosen.size), chosen].T.clip(0, 1)
