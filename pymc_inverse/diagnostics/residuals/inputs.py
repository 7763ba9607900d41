"""A draw of every case's inputs, for when the trace has none, or outliers have spoilt them."""

from dataclasses import replace

import numpy as np

from ...likelihood.sites import Table
from ...likelihood.study import Study
from ...sampling.proposals.level_sets import fit_mixture
from ...sampling.target import build_target
from ...sampling.target.core import Unknowns
from .split import Parameters
from .tangents import Given

N_PIECES, PER_PIECE = 8, 12


def draw_inputs(
    study: Study,
    parameters: Parameters,
    given: Given,
    used: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(cases, q), given the parameters and the `used` measurements, by importance resampling."""
    table = Table(
        study.problem.observed, np.sqrt(given.noise * parameters.noise_factor), given.length
    )
    target = build_target(study, used).with_table(table)
    cube = target.population.cube
    population = replace(target.population, shift=given.shift / cube.width)
    target = replace(target, population=population, unknowns=Unknowns({}))
    m, C = cube.law_to_unit(parameters.m, parameters.root @ parameters.root.T)
    mixture = fit_mixture(target, m, C, N_PIECES, rng)

    # The proposal takes each of the mixture's pieces as a normal, and all of them equally often.
    n_cases, n_pieces, q = mixture.centre.shape
    normal = rng.standard_normal((n_cases, n_pieces, PER_PIECE, q))
    x = (mixture.centre[:, :, None] + normal @ mixture.factor.mT).reshape(n_cases, -1, q)
    proposal = np.full(x.shape[:2], -np.inf)
    for centre, root in zip(
        mixture.centre.swapaxes(0, 1), mixture.root.swapaxes(0, 1), strict=True
    ):
        squared = (((x - centre[:, None]) @ root.mT) ** 2).sum(axis=-1)
        proposal = np.logaddexp(proposal, np.linalg.slogdet(root)[1][:, None] - squared / 2)

    candidates = x.transpose(2, 0, 1).copy()
    score = target.case_log_likelihood(candidates) - proposal
    score += population.log_density(candidates, m, C)
    chosen = (score + rng.gumbel(size=score.shape)).argmax(axis=1)
    return cube.from_unit(x[np.arange(n_cases), chosen].clip(0, 1))
