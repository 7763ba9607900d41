"""The table of global unknowns: those that belong to no case, apart from m and C.

The PyMC model, the sampler, the trace, the convergence check and the summary all read it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .inverse_problem import InverseProblem
from .prior import NoisePrior
from .scales import scale_label
from .shared import Shared


class Prior(ABC):
    """A prior as a transform of standard normal values, which is how the sampler holds them."""

    @property
    @abstractmethod
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        """The name and the parameters of the same law in PyMC."""

    @abstractmethod
    def from_normal(self, normal: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def to_normal(self, values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Of each entry, on its working scale: for a log-normal, that of the logarithm."""


@dataclass(frozen=True, eq=False)
class Normal(Prior):
    sd: np.ndarray | float

    @property
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        return "Normal", {"sigma": self.sd}

    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        return self.sd * normal

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return values / self.sd

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(values, scale=self.sd)


@dataclass(frozen=True, eq=False)
class LogNormal(Prior):
    median: np.ndarray
    log_sd: np.ndarray

    @classmethod
    def of(cls, stated: NoisePrior) -> "LogNormal":
        return cls(np.array(stated.median), np.array(stated.log_sd))

    @property
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        return "LogNormal", {"mu": np.log(self.median), "sigma": self.log_sd}

    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        return self.median * np.exp(self.log_sd * normal)

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return np.log(values / self.median) / self.log_sd

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return stats.norm.logpdf(np.log(values / self.median), scale=self.log_sd)


@dataclass(frozen=True, eq=False)
class WithinBounds(Prior):
    shared: Shared

    @property
    def in_pymc(self) -> tuple[str, dict[str, Any]]:
        box = {"lower": self.shared.low, "upper": self.shared.high}
        if self.shared.uniform.all():
            return "Uniform", box
        return "TruncatedNormal", {"mu": self.shared.mean, "sigma": self.shared.sd, **box}

    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        return self.shared.from_normal(normal)[0]

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        return self.shared.to_normal(values)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self.shared.prior.logpdf(values)

    def slope(self, normal: np.ndarray) -> np.ndarray:
        """Of `from_normal`."""
        return self.shared.from_normal(normal)[1]


class Unknown(NamedTuple):
    """One of a problem's global unknowns."""

    shape: tuple[int, ...]
    prior: Prior
    labels: Sequence[str] = ()  # of its entries in the summary


class Kind(NamedTuple):
    """A row of the table."""

    dims: tuple[str, ...]
    read: Callable[[InverseProblem], Unknown | None]  # None if the problem has no such unknown
    reported: bool = True  # whether the summary lists it, and convergence is judged on it


def _one_for_each_output(problem: InverseProblem, stated: NoisePrior | None) -> Unknown | None:
    if stated is None:
        return None
    return Unknown((len(problem.output_names),), LogNormal.of(stated), problem.output_names)


def _noise_sd(problem: InverseProblem) -> Unknown | None:
    return _one_for_each_output(problem, problem.noise_prior)


def _relative_noise(problem: InverseProblem) -> Unknown | None:
    law = problem.noise_law
    return _one_for_each_output(problem, None if law is None else law.relative_prior)


def _noise_length(problem: InverseProblem) -> Unknown | None:
    stated = problem.noise_length_prior
    return None if stated is None else Unknown((), LogNormal.of(stated))


def _shared(problem: InverseProblem) -> Unknown | None:
    columns = problem.shared.columns
    labels = [scale_label(problem.input_names[k], problem.scales[k]) for k in columns]
    return Unknown(columns.shape, WithinBounds(problem.shared), labels) if labels else None


def _effect(problem: InverseProblem) -> Unknown | None:
    covariates = problem.covariates
    if covariates is None:
        return None
    return Unknown(covariates.scale.shape, Normal(covariates.scale), covariates.labels)


def _discrepancy_weights(problem: InverseProblem) -> Unknown | None:
    if problem.discrepancy is None:
        return None
    return Unknown((len(problem.output_names), problem.discrepancy.size), Normal(1.0))


# By their names in a trace and in a PyMC model, and in the summary's order.
KINDS = {
    "shared": Kind(("shared_input",), _shared),
    "effect": Kind(("covariate",), _effect),
    "noise_sd": Kind(("output",), _noise_sd),
    "relative_noise": Kind(("output",), _relative_noise),
    "noise_length": Kind((), _noise_length),
    "discrepancy_weights": Kind(("output", "function"), _discrepancy_weights, reported=False),
}


def unknowns_of(problem: InverseProblem) -> dict[str, Unknown]:
    """Those that this problem has, by name."""
    found = {name: kind.read(problem) for name, kind in KINDS.items()}
    return {name: unknown for name, unknown in found.items() if unknown is not None}
