"""The shapes that noise can have, each as the law of z, a measurement's error over its scale."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

# Stands in for a probability that has underflowed, so that its logarithm stays finite.
TINY = 1e-300


class Family(ABC):
    """A law that is symmetric about 0."""

    option: ClassVar[str | None] = None  # the argument of `InverseProblem` that chooses it
    heavy_tailed: ClassVar[bool] = False  # whether it can explain a value however far off

    @property
    @abstractmethod
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        """The name and the parameters of the same law in PyMC."""

    @abstractmethod
    def log_pdf(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_cdf(self, z: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def quantile(self, level: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def score(self, z: np.ndarray) -> np.ndarray:
        """-d log_pdf / dz."""

    @abstractmethod
    def weight(self, z: np.ndarray) -> np.ndarray:
        """Roughly, what a value at z says of the mean, as a share of what a normal one would."""

    @abstractmethod
    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def draw_variance(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With the law written as a mixture of N(0, v), a draw of v given z."""

    def hazard(self, z: np.ndarray) -> np.ndarray:
        """d log_cdf / dz."""
        return np.exp(self.log_pdf(z) - self.log_cdf(z))


@dataclass(frozen=True)
class Normal(Family):
    @property
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        return "Normal", {}

    def log_pdf(self, z: np.ndarray) -> np.ndarray:
        return -(z**2 + np.log(2 * np.pi)) / 2

    def log_cdf(self, z: np.ndarray) -> np.ndarray:
        return special.log_ndtr(z)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        return special.ndtri(level)

    def score(self, z: np.ndarray) -> np.ndarray:
        return z.copy()

    def weight(self, z: np.ndarray) -> np.ndarray:
        return np.ones(z.shape)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(shape)

    def draw_variance(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.ones(z.shape)


@dataclass(frozen=True)
class Student(Family):
    """Student's t, which is N(0, v) for v = df / χ²(df)."""

    df: float

    option = "noise_df"
    heavy_tailed = True

    @property
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        return "StudentT", {"nu": self.df}

    def log_pdf(self, z: np.ndarray) -> np.ndarray:
        constant = special.betaln(0.5, self.df / 2) + np.log(self.df) / 2
        return -(self.df + 1) / 2 * np.log1p(z**2 / self.df) - constant

    def log_cdf(self, z: np.ndarray) -> np.ndarray:
        return np.log(special.stdtr(self.df, z) + TINY)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        return special.stdtrit(self.df, level)

    def score(self, z: np.ndarray) -> np.ndarray:
        return (self.df + 1) * z / (self.df + z**2)

    def weight(self, z: np.ndarray) -> np.ndarray:
        """At z = 1 this is Fisher's information, (df + 1) / (df + 3)."""
        return (self.df + 1) / (self.df + 2 + z**2)

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return rng.standard_t(self.df, shape)

    def draw_variance(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (self.df + z**2) / rng.chisquare(self.df + 1, z.shape)


NORMAL = Normal()
