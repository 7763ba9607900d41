"""The data as the sampler and the criteria take them: at each site, independent entries.

A site is one evaluation of H. In a plain problem it is a row, and its entries are the outputs. With
curves it is a segment, whose rows are compressed to at most one entry for each coefficient.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..problem import InverseProblem
from .noise import Noise, noise_of
from .response import SiteResponse


class Table(NamedTuple):
    """The measurements and their noise, row by row as the problem has them."""

    observed: np.ndarray
    noise_sd: np.ndarray
    noise_length: float | None = None

    @classmethod
    def of(cls, problem: InverseProblem) -> "Table":
        return cls(problem.observed, problem.noise_sd, problem.noise_length)


@dataclass(frozen=True, eq=False)
class Sites:
    """In the order of the cases. The columns of `observed` are P entries for each of J outputs."""

    rows: np.ndarray  # a row of the problem for each
    conditions: np.ndarray  # the columns of its points that follow the inputs
    observed: np.ndarray
    noise: Noise
    response: SiteResponse
    # (sites, J, P, functions): the slope of the entries in the discrepancy's weights
    discrepancy: np.ndarray

    @property
    def n_outputs(self) -> int:
        return self.discrepancy.shape[1]

    @property
    def precision(self) -> np.ndarray:
        """Of the absolute noise; 0 where nothing was measured."""
        return ~np.isnan(self.observed) / (self.noise.variance + self.noise.floor)


class SiteMaker(ABC):
    """Makes a study's sites from any table with its rows. Only the `seen` measurements count."""

    rows: np.ndarray
    conditions: np.ndarray

    @abstractmethod
    def __call__(self, table: Table) -> Sites: ...


class RowSites(SiteMaker):
    """Those of a plain problem."""

    def __init__(
        self,
        problem: InverseProblem,
        conditions: np.ndarray,
        response: SiteResponse,
        seen: np.ndarray,
    ) -> None:
        self.problem, self.response, self.seen = problem, response, seen
        self.rows = np.argsort(problem.case_index, kind="stable")
        self.conditions = conditions[self.rows]
        self.discrepancy = discrepancy_columns(problem)[self.rows, :, None]

    def __call__(self, table: Table) -> Sites:
        variance = np.broadcast_to(table.noise_sd, table.observed.shape)[self.rows] ** 2
        noise = noise_of(self.problem, variance, side=sides(self.problem, table)[self.rows])
        observed = np.where(self.seen, table.observed, np.nan)[self.rows]
        return Sites(self.rows, self.conditions, observed, noise, self.response, self.discrepancy)


def sides(problem: InverseProblem, table: Table) -> np.ndarray:
    """Each row's `Noise.side`."""
    law = problem.noise_law
    return np.zeros(table.observed.shape, int) if law is None else law.side(table.observed)


def discrepancy_columns(problem: InverseProblem) -> np.ndarray:
    """(n, p, functions)."""
    if problem.discrepancy is None:
        return np.empty((*problem.observed.shape, 0))
    return problem.discrepancy.columns(problem.settings[:, :-1])
