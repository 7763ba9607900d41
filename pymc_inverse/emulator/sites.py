"""The data as the sampler and the criteria take them: at each site, independent entries.

A site is one evaluation of H. In a plain problem it is a row, and its entries are the outputs. With
curves it is a segment, whose rows are compressed to at most one entry for each coefficient.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..problem import InverseProblem
from .curves import experiments_in
from .mapped import Mapped
from .predictor import Predictor
from .response import Emulated, Exact


class Leftover(NamedTuple):
    """What compression took from the likelihood, which no input changes; each (sites, J)."""

    counts: np.ndarray
    squares: np.ndarray
    constant: np.ndarray

    def log_likelihood(self, log_noise: np.ndarray) -> np.ndarray:
        """Of each site, if the noise's sd is multiplied by exp(log_noise)."""
        fit = self.squares @ np.exp(-2 * log_noise) / 2
        return self.constant.sum(axis=1) - self.counts @ log_noise - fit

    def gradient(self, log_noise: np.ndarray) -> np.ndarray:
        return self.squares.sum(axis=0) * np.exp(-2 * log_noise) - self.counts.sum(axis=0)


class Source(NamedTuple):
    """One emulator's error: each entry's is `root` times K independent draws of `kernels`."""

    kernels: Predictor
    sites: np.ndarray
    root: np.ndarray  # (len(sites), J, P, K)


@dataclass(frozen=True, eq=False)
class Sites:
    """In the order of the cases. The columns of `observed` are P entries for each of J outputs."""

    rows: np.ndarray  # a row of the problem for each
    conditions: np.ndarray  # the columns of its points that follow the inputs
    observed: np.ndarray
    noise: np.ndarray  # variances
    response: Emulated | Exact | Mapped
    n_outputs: int
    # (sites, J, P, functions): the slope of the entries in the discrepancy's weights
    discrepancy: np.ndarray
    side: np.ndarray | None  # as in `NoiseLaw`
    leftover: Leftover | None = None
    floor: np.ndarray | float = 0.0  # a variance beside the noise's, which does not scale with it

    @property
    def precision(self) -> np.ndarray:
        """Of the noise; 0 where nothing was measured."""
        return ~np.isnan(self.observed) / (self.noise + self.floor)


def sources_of(response: Any, n_sites: int) -> list[Source]:
    """One for each experiment."""
    if isinstance(response, Emulated):
        root = np.ones((n_sites, response.predictor.variance.size, 1, 1))
        return [Source(response.predictor, np.arange(n_sites), root)]
    return [
        Source(response.fields[e].kernels, where, response.root[where])
        for e, where in experiments_in(response.experiment)
    ]


def discrepancy_columns(problem: InverseProblem) -> np.ndarray:
    """(n, p, functions)."""
    if problem.discrepancy is None:
        return np.empty((*problem.observed.shape, 0))
    return problem.discrepancy.columns(problem.settings[:, :-1])


class RowSites:
    """Makes the sites of a plain problem. Only the `seen` measurements count."""

    def __init__(
        self, problem: InverseProblem, conditions: np.ndarray, response: Any, seen: np.ndarray
    ) -> None:
        self.rows = np.argsort(problem.case_index, kind="stable")
        self.conditions, self.response, self.seen = conditions[self.rows], response, seen
        self.law, self.features = (
            problem.noise_law,
            discrepancy_columns(problem)[self.rows, :, None],
        )

    def __call__(self, observed: np.ndarray, noise_sd: np.ndarray, length: Any = None) -> Sites:
        noise = np.broadcast_to(noise_sd, observed.shape)[self.rows] ** 2
        y = np.where(self.seen, observed, np.nan)[self.rows]
        side = None if self.law is None else self.law.side(observed)[self.rows]
        return Sites(
            self.rows, self.conditions, y, noise, self.response, y.shape[1], self.features, side
        )
