"""Weighted cases of every world, with their outputs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..trace.draws import evenly
from .error import N_PIVOTS
from .outputs import Cases, Guess, Output
from .populations import chosen
from .search import Mixture, Scores


class Size(NamedTuple):
    """Of a sample. A single population gets all the cases, and several draws of the error."""

    populations: int
    cases: int  # of each of several populations
    single: int  # of a single one
    errors: int


@dataclass(frozen=True, eq=False)
class Sample:
    """Arrays (populations, cases), but for `drawn`. NaN is an output that is not finite."""

    best: np.ndarray  # the emulator's mean
    drawn: np.ndarray  # (populations, errors, cases): with each drawn function for its error
    weight: np.ndarray
    unknown: np.ndarray  # see `Reach.reasons`
    # If the populations are known only by so many draws each, which one each case is.
    n_atoms: int | None = None
    atom: np.ndarray | None = None
    # (errors, cases), each 0 or 2. A random half of the cases differs from the whole as that does
    # from the truth, so these carry a single population's Monte Carlo error into its interval.
    halves: np.ndarray | None = None
    # Each case's Mahalanobis distance from the middle of its population.
    distance: np.ndarray | None = None

    def signed(self, sign: float) -> "Sample":
        return self if sign > 0 else replace(self, best=-self.best, drawn=-self.drawn)


class Pool(NamedTuple):
    """A sample, with what it was made from."""

    sample: Sample
    cases: Cases
    guess: Guess


def draw_pool(output: Output, mixture: Mixture, size: Size, rng: np.random.Generator) -> Pool:
    population = output.population
    which = evenly(population.size, size.populations)
    is_single = which.size == 1
    scores = _scores(output, mixture, which.size, size.single if is_single else size.cases, rng)
    cases = output.cases(which, scores.normal, scores.picks)
    guess = output.guess(cases)
    n_errors, n_cases = size.errors if is_single else 1, scores.picks.shape[1]
    distance = np.linalg.norm(scores.normal[..., : population.n_scores], axis=-1)
    sample = Sample(
        best=guess.mean,
        drawn=with_drawn_errors(output, guess, n_errors, rng),
        weight=scores.weight * cases.inputs.weight,
        unknown=guess.unknown,
        n_atoms=population.n_atoms,
        atom=None if population.n_atoms is None else chosen(scores.picks, population.n_atoms),
        halves=2 * rng.integers(2, size=(n_errors, n_cases), dtype=np.int8) if is_single else None,
        distance=distance if population.n_scores else None,
    )
    return Pool(sample, cases, guess)


def with_drawn_errors(
    output: Output, guess: Guess, n_errors: int, rng: np.random.Generator
) -> np.ndarray:
    """The outputs in `n_errors` worlds of each population: (populations, errors, cases)."""
    n_populations, n_cases = guess.mean.shape
    if (basis := output.error_basis(guess.points, rng)) is None:
        return np.broadcast_to(guess.mean[:, None], (n_populations, n_errors, n_cases))
    weights = rng.standard_normal((n_populations, n_errors, N_PIVOTS))
    return guess.moved(weights @ basis(guess.points).mT)


def plain_cases(output: Output, which: np.ndarray, size: int, rng: np.random.Generator) -> Cases:
    """Equally likely cases of the populations `which`."""
    population = output.population
    scores = Mixture.standard(output.n_scores).draw(which.size, size, rng)
    if not output.n_scores and size == population.n_atoms:
        scores = _each_atom(which.size, size)
    own, others = np.split(scores.normal, [population.n_scores], axis=-1)
    return Cases(population.unweighted(which, own, scores.picks, rng), output.values(others))


def _scores(
    output: Output, mixture: Mixture, n_populations: int, size: int, rng: np.random.Generator
) -> Scores:
    if output.n_scores:
        return mixture.draw(n_populations, size, rng)
    return _each_atom(n_populations, output.population.n_atoms or 1)


def _each_atom(n_populations: int, size: int) -> Scores:
    picks = np.tile((np.arange(size) + 0.5) / size, (n_populations, 1))
    return Scores(np.empty((*picks.shape, 0)), picks, np.full(picks.shape, 1 / size))
