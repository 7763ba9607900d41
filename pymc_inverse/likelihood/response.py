"""One interface to H on the working scale, whether H is an emulator or the simulator itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..emulator.predictor.gradients import linearise
from ..emulator.predictor.moments import Predictor, moments, rescaled
from ..problem.setup import Subject

Simulator: TypeAlias = Callable[[np.ndarray, np.ndarray], Any]


class Moments(NamedTuple):
    """H at B points: its mean and the variance of the emulator's error, both (B, p)."""

    mean: np.ndarray
    variance: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        """(B,): where H gives an answer. Elsewhere every mean is NaN, and the likelihood is 0."""
        return ~np.isnan(self.mean[..., 0])


class Linearised(NamedTuple):
    """`Moments`, and their gradients in the columns of the points, (B, p, columns)."""

    mean: np.ndarray
    variance: np.ndarray
    slope: np.ndarray
    widening: np.ndarray

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.variance)


class Rescaling(NamedTuple):
    """A change of coordinates, from a working point to (point[order] - origin) / unit."""

    order: np.ndarray
    origin: np.ndarray
    unit: np.ndarray

    @classmethod
    def none(cls, width: int) -> "Rescaling":
        return cls(np.arange(width), np.zeros(width), np.ones(width))

    def without_last_column(self) -> "Rescaling":
        return Rescaling(self.order[:-1], self.origin[:-1], self.unit[:-1])


class Source(NamedTuple):
    """One emulator's error: each entry's is `root` times K independent draws of `kernels`."""

    kernels: Predictor
    sites: np.ndarray
    root: np.ndarray  # (len(sites), J, P, K)

    def points(self, of_all_sites: np.ndarray) -> np.ndarray:
        """Its own sites' points, with only the columns that its kernels take."""
        return np.ascontiguousarray(of_all_sites[..., self.sites, : self.kernels.offset.size])


class Response(ABC):
    """H at points (B, columns)."""

    @abstractmethod
    def moments(self, points: np.ndarray) -> Moments: ...

    @abstractmethod
    def linearise(self, points: np.ndarray) -> Linearised: ...


class Work(NamedTuple):
    """What an evaluation at every site comes to, from which the sampler counts its costs."""

    kernels: int  # at each site
    features: float  # of a kernel: its runs and its trend terms
    products: int = 0  # at each site and kernel, to turn coefficients into entries
    calls: int = 1  # of compiled code


class SiteResponse(Response):
    """A response whose points are sites, and whose values are their entries."""

    # Whether several threads may call it at once.
    thread_safe = True

    @abstractmethod
    def rescaled(self, rescaling: Rescaling) -> "SiteResponse":
        """The same response in other coordinates."""

    @property
    @abstractmethod
    def work(self) -> Work: ...

    def source(self, experiment: int, n_sites: int) -> Source:
        """The error of one experiment's emulator."""
        raise TypeError("A true simulator has no error.")

    def given_error(self, errors: dict[int, "KnownError"]) -> "SiteResponse":
        """The response if these experiments' errors are partly known."""
        raise TypeError("A true simulator has no error.")


class KnownError(NamedTuple):
    """Part of an emulator's error, as a function."""

    extended: Predictor  # with further runs, so that its variance is that of the rest
    coefficients: np.ndarray  # (J, K, features): of the error, in the extended features


@dataclass(frozen=True, eq=False)
class Emulated(SiteResponse):
    """Kriging with a kernel for each output."""

    predictor: Predictor

    def moments(self, points: np.ndarray) -> Moments:
        return Moments(*moments(self.predictor, points))

    def linearise(self, points: np.ndarray) -> Linearised:
        return Linearised(*linearise(self.predictor, points))

    def rescaled(self, rescaling: Rescaling) -> "Emulated":
        return Emulated(rescaled(self.predictor, *rescaling))

    @property
    def work(self) -> Work:
        return Work(*self.predictor.weights.shape)

    def source(self, experiment: int, n_sites: int) -> Source:
        return Source(self.predictor, *_own_errors(n_sites, self.predictor.variance.size))

    def given_error(self, errors: dict[int, KnownError]) -> "Emulated":
        extended, coefficients = errors[0]
        return Emulated(extended._replace(error=coefficients[:, 0]))


@lru_cache(4)
def _own_errors(n_sites: int, n_outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The `sites` and `root` of a `Source` whose entries are its kernels' outputs."""
    return np.arange(n_sites), np.ones((n_sites, n_outputs, 1, 1))


def convention(problem: Subject) -> str:
    curve = "" if problem.along is None else f" at each place of the grid of {problem.along_name!r}"
    return (
        f"simulator(x, d) takes the arrays x = {list(problem.input_names)} and "
        f"d = {list(problem.condition_names)}, and returns {list(problem.output_names)}{curve}"
    )
