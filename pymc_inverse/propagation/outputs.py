"""One output of the simulator, as a function of a population and of standard normal scores."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..emulator.kriging import Kriging
from .error import ErrorBasis
from .laws import Law, values_of
from .populations import Inputs, Population
from .reach import Reach

# A learned bend may stretch the emulator's error by a factor of up to exp of this. Far from the
# runs it would otherwise turn a small sd into any output at all.
TRUSTED_BEND = 1.0


class Cases(NamedTuple):
    """Arrays (populations, cases, ...)."""

    inputs: Inputs
    values: np.ndarray  # of the independent `laws`, in natural units


class Guess(NamedTuple):
    """What the emulator says of some cases: arrays (populations, cases)."""

    mean: np.ndarray
    sd: np.ndarray
    growth: np.ndarray  # see `growth_of`
    unknown: np.ndarray  # see `Reach.reasons`
    points: np.ndarray  # the emulator's working points

    def moved(self, scores: np.ndarray) -> np.ndarray:
        """The output if the error is so many sds: (populations, errors, cases)."""
        return with_error(self.mean[:, None], self.sd[:, None] * scores, self.growth[:, None])


class Output(ABC):
    """The scores are the population's, and then one for each of the `laws`."""

    population: Population
    laws: tuple[Law, ...]
    reach: Reach
    emulator: Kriging | None  # None for a true simulator
    column: int  # among the emulator's outputs
    input_names: tuple[str, ...]  # of the population's inputs

    @abstractmethod
    def guess(self, cases: Cases) -> Guess: ...

    @property
    def n_scores(self) -> int:
        return self.population.n_scores + len(self.laws)

    def cases(self, which: np.ndarray, scores: np.ndarray, picks: np.ndarray) -> Cases:
        own, others = np.split(scores, [self.population.n_scores], axis=-1)
        return Cases(self.population.at(which, own, picks), self.values(others))

    def values(self, scores: np.ndarray) -> np.ndarray:
        """Of the `laws`."""
        return values_of(self.laws, scores)

    def error_basis(self, points: np.ndarray, rng: np.random.Generator) -> ErrorBasis | None:
        """One that serves working points like these."""
        if self.emulator is None:
            return None
        flat = points.reshape(-1, points.shape[-1])
        return ErrorBasis.among(self.emulator, self.column, flat, rng)


def with_error(mean: np.ndarray, error: np.ndarray, growth: np.ndarray) -> np.ndarray:
    """mean + (exp(growth error) - 1) / growth: the error is normal on the emulator's bent scale.

    So an output that was learned on a logarithmic scale stays positive, however large its sd.
    Beyond `TRUSTED_BEND` the curve goes on straight.
    """
    if not growth.any():
        return mean + error
    growth = np.where(growth == 0, np.finfo(float).tiny ** 0.5, growth)
    exponent = growth * error
    curved = np.minimum(exponent, TRUSTED_BEND)
    return mean + (np.expm1(curved) + np.exp(TRUSTED_BEND) * (exponent - curved)) / growth
