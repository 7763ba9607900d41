"""Each unit's inputs, given its own measurements and the calibration's posterior.

With θ for m, C and the globals, and θ_1 ... θ_S for the calibration's draws, a refit with one more
unit would give

    p(X, θ_s | y) ∝ p(y | X, θ_s) N(X | θ_s).

That is sampled by importance. For each θ_s, particles come from the sampler's own proposals, which
follow curved and separate branches. Their mean weight estimates p(y | θ_s), by which the unit
weighs the draws. No unit changes another's answer.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._compiled.stream import new_stream
from ...likelihood.study import Emulator, Study
from ...problem import InverseProblem
from ...problem.box import box_mass
from ...problem.series import shown
from ...sampling.proposals.level_sets import N_PIECES, fit_mixture, laplace_mixture
from ...sampling.proposals.mixture import Mixture, draw, log_density
from ...sampling.target import Target
from ...trace.draws import Draws
from ..targets import Targets
from .flags import Scores, scores_at
from .reading import only

# The calibration's draws that are used, and the draws of X for each. The latter are the chains.
N_POPULATIONS, N_CHAINS = 500, 4
# From each of two proposals, for each of the calibration's draws: at first, and if that is too few.
N_PARTICLES = (64, 512)
N_KEPT = 16  # of those particles
# More particles are tried for a unit that has too few effective ones, both in all and for a draw.
ENOUGH_IN_ALL, ENOUGH_EACH = 1000, 10
# Of a proposal that is fitted anew for each of the calibration's draws.
FEW_PIECES = 10
# The weights of the calibration's draws are evened out until this many count.
MIN_POPULATIONS = 40
BATCH = 128  # units at a time
# The globals that move H, and so the inputs that explain a unit's measurements.
MOVING = {"shared", "discrepancy_weights"}


class Weighed(NamedTuple):
    """What each of the calibration's draws makes of each unit. All begin with (draws, units)."""

    log_mass: np.ndarray  # log p(y | θ), less a constant for each unit
    effective: np.ndarray  # the number of particles that count
    kept: np.ndarray  # (..., N_KEPT, q): draws of X given θ
    scores: np.ndarray  # (..., 3): `Scores` at the first of them


class Unit(NamedTuple):
    """One unit's posterior."""

    X: np.ndarray  # (N_CHAINS N_POPULATIONS, q)
    population: np.ndarray  # the calibration's draw that each goes with
    scores: Scores  # their posterior means
    effective: float  # the number of independent draws that these are worth
    is_evened: bool  # whether the weights of the calibration's draws had to be evened out
    lacks_particles: bool


def study_of(study: Study, units: InverseProblem, given: Emulator) -> Study:
    """An emulator stays as it is. A true simulator's curves must reach the units' places."""
    return study.for_problem(units) if study.emulators else Study(units, given)


def infer(draws: Draws, given: Emulator, rng: np.random.Generator) -> list[Unit]:
    """`draws` are the calibration's, for the units' problem, and `given` is its H."""
    problem, found = draws.problem, {}
    todo = np.arange(len(problem.case_labels))
    for size in N_PARTICLES:
        for cases in _batches(draws.study, todo, BATCH * N_PARTICLES[0] // size):
            study = study_of(draws.study, only(problem, cases), given)
            weighed = _weigh(Draws(study, draws.idata), size, rng)
            for k, case in enumerate(cases):
                found[case] = _resampled(Weighed(*(values[:, k] for values in weighed)), rng)
        todo = np.array([case for case in todo if found[case].lacks_particles], int)
    return [found[case] for case in sorted(found)]


def _batches(study: Study, cases: np.ndarray, size: int) -> list[np.ndarray]:
    """Of units that can be worked on together.

    A true simulator's run counts only if its curve reaches every place measured. So an old unit
    would rule out, for a young one, the inputs with which it breaks early.
    """
    problem, reach = study.problem, np.zeros(len(study.problem.case_labels))
    if problem.along is not None and not study.emulators:
        reach -= np.inf
        np.maximum.at(reach, problem.case_index, problem.along)
    alike = [cases[reach[cases] == value] for value in np.unique(reach[cases])]
    return [some[start : start + size] for some in alike for start in range(0, some.size, size)]


def _weigh(draws: Draws, size: int, rng: np.random.Generator) -> Weighed:
    targets, stream = Targets(draws.study, draws), new_stream(rng)
    middle = targets(None)
    cube = middle.population.cube
    means, covs = cube.law_to_unit(draws.m, draws.C)
    spread = covs.mean(axis=0) + np.atleast_2d(np.cov(means.T))
    common = fit_mixture(middle, means.mean(axis=0), spread, N_PIECES, rng)

    each = []
    for s, (m, C) in enumerate(zip(means, covs, strict=True)):
        target = targets(s) if targets.vary else middle
        if MOVING & set(targets.globals):
            own = fit_mixture(target, m, C, FEW_PIECES, rng)
        else:
            own = laplace_mixture(target, m, C, common.centre[:, 1])
        particles = np.concatenate([draw(one, size, stream) for one in (common, own)], axis=2)
        log_weight = _log_weights(target, m, C, particles, (common, own))
        each.append(_summarised(target, m, C, particles, log_weight, rng))
    weighed = Weighed(*map(np.array, zip(*each, strict=True)))

    if (is_impossible := np.isneginf(weighed.log_mass).all(axis=0)).any():
        raise FloatingPointError(
            "The simulator is not finite for any inputs tried for the unit "
            f"{shown(draws.problem.case_labels[is_impossible])}; check its conditions and places."
        )
    normaliser = np.linalg.slogdet(covs)[1] / 2
    if draws.problem.truncated:
        sides = np.zeros(middle.q), np.ones(middle.q)
        normaliser += np.log(box_mass(means, np.linalg.cholesky(covs), *sides))
    log_mass = weighed.log_mass - normaliser[:, None]
    return weighed._replace(log_mass=log_mass, kept=cube.from_unit(weighed.kept))


def _log_weights(
    target: Target,
    m: np.ndarray,
    C: np.ndarray,
    particles: np.ndarray,
    proposals: tuple[Mixture, ...],
) -> np.ndarray:
    """(units, particles), less the population's normaliser."""
    leftover = np.broadcast_to(target.noise.leftover.log_density(), target.data.n_sites)
    likelihood = target.case_log_likelihood(particles) + target.data.by_case(leftover)[:, None]
    proposal = np.logaddexp(*(log_density(one, particles) for one in proposals))
    return likelihood + target.population.log_density(particles, m, C) - proposal


def _summarised(
    target: Target,
    m: np.ndarray,
    C: np.ndarray,
    particles: np.ndarray,
    log_weight: np.ndarray,
    rng: np.random.Generator,
) -> Weighed:
    """For one of the calibration's draws. If no particle is possible, the mass is 0."""
    top = log_weight.max(axis=1, keepdims=True)
    weight = np.exp(log_weight - np.nan_to_num(top, neginf=0.0)) + np.isneginf(top)
    running = weight.cumsum(axis=1)
    total = running[:, -1]
    levels = rng.random((len(weight), N_KEPT, 1)) * total[:, None, None]
    kept = np.take_along_axis(particles, (running[:, None] < levels).sum(axis=2)[None], axis=2)
    scores = np.column_stack(scores_at(target, m, C, np.ascontiguousarray(kept[..., :1])))
    effective = total**2 / (weight**2).sum(axis=1)
    return Weighed(top[:, 0] + np.log(total), effective, kept.transpose(1, 2, 0), scores)


def _resampled(weighed: Weighed, rng: np.random.Generator) -> Unit:
    """From one unit's part of `Weighed`."""
    weight = softmax(weighed.log_mass)
    effective = 1 / (weight**2 / weighed.effective).sum()
    evened = _evened(weighed.log_mass)
    population, turn = _seated(evened, rng)
    scores = Scores(*(evened @ np.nan_to_num(weighed.scores)))
    X = weighed.kept[population, turn % N_KEPT]
    is_evened, n_populations = not np.allclose(evened, weight), 1 / (weight**2).sum()
    lacks_particles = effective < min(ENOUGH_IN_ALL, ENOUGH_EACH * n_populations)
    return Unit(X, population, scores, effective, is_evened, lacks_particles)


def _evened(log_mass: np.ndarray) -> np.ndarray:
    """Weights p(y | θ)^β, with the largest β tried that leaves `MIN_POPULATIONS` effective.

    A unit far from the population would otherwise rest on one or two of the draws.
    """
    for power in 0.7 ** np.arange(100):
        weight = softmax(power * log_mass)
        if 1 / (weight**2).sum() >= MIN_POPULATIONS:
            break
    return weight


def _seated(weight: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Systematic resampling: for each place in the trace, a draw, and how often it came before.

    As far as the weights allow, each of the calibration's draws stays in its own place.
    """
    size = N_CHAINS * weight.size
    levels = (np.arange(size) + rng.random()) / size
    population = np.searchsorted(weight.cumsum() / weight.sum(), levels).clip(max=weight.size - 1)
    turn = np.arange(size) - np.searchsorted(population, population)
    place, has_own = turn * weight.size + population, turn < N_CHAINS
    place[~has_own] = rng.permutation(np.setdiff1d(np.arange(size), place[has_own]))
    order = place.argsort()
    return population[order], turn[order]
