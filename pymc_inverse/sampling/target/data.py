"""The measurements as the sampler reads them: entries at sites, which belong to cases."""

from dataclasses import dataclass

import numpy as np

from ...likelihood.response import Rescaling
from ...likelihood.sites import SiteMaker, Table
from .candidates import as_candidates, points_of


@dataclass(frozen=True, eq=False)
class Data:
    observed: np.ndarray  # (sites, J P)
    discrepancy: np.ndarray  # as in `Sites`
    case: np.ndarray  # (sites,), rising
    first_site: np.ndarray  # (cases + 1,)
    conditions: np.ndarray  # the columns of a site's point after X, the shared inputs first
    # What they were made from, for making them again.
    table: Table
    make_sites: SiteMaker
    rescaling: Rescaling

    @property
    def n_sites(self) -> int:
        return self.case.size

    @property
    def n_outputs(self) -> int:
        return self.discrepancy.shape[1]

    def points(self, candidates: np.ndarray) -> np.ndarray:
        """The (sites K, columns) points at which the sites see their cases' candidates."""
        return points_of(candidates, self.case, self.conditions)

    def points_at(self, x: np.ndarray) -> np.ndarray:
        """The (sites, columns) points of the sites."""
        return points_of(as_candidates(x), self.case, self.conditions)

    def by_case(self, by_site: np.ndarray) -> np.ndarray:
        """Sum the first axis over each case's sites."""
        if self.case.size < self.first_site.size:  # each case has one
            return by_site
        return np.add.reduceat(by_site, self.first_site[:-1])

    def by_output(self, entries: np.ndarray) -> np.ndarray:
        """From (sites, J P, ...) to (J, sites, P, ...)."""
        shape = len(entries), self.n_outputs, entries.shape[1] // self.n_outputs
        return entries.reshape(*shape, *entries.shape[2:]).swapaxes(0, 1)

    def output_sums(self, entries: np.ndarray) -> np.ndarray:
        """From (sites, J P) to (J,)."""
        return entries.reshape(len(entries), self.n_outputs, -1).sum(axis=(0, 2))
