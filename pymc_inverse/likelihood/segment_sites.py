"""Make the `Sites` of curves, experiments and wide tables: one for each segment."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import compiled
from .._compiled.numerics import LOG_2PI
from ..emulator.predictor.moments import covariance
from ..problem import InverseProblem
from ..problem.segments import Measured, neighbours
from .curves import EmulatedCurves, SimulatedCurves, experiments_in, read
from .mapped import Field, Mapped, coefficients_at
from .noise import CompressedNoise, Leftover, noise_of
from .response import SiteResponse
from .simulated import Simulated
from .sites import SiteMaker, Sites, Table, discrepancy_columns, sides

# A direction of a curve is dropped if its eigenvalue is below this share of the largest.
NEGLIGIBLE_DIRECTION = 1e-11


class SegmentSites(SiteMaker):
    """`curve` numbers each measurement's site and output, and `slot` its place within that."""

    # What each measurement's noise sd is multiplied by, to hold what the emulator leaves out.
    inflation: Any = 1.0

    def __init__(
        self, problem: InverseProblem, conditions: np.ndarray, seen: np.ndarray, n_outputs: int
    ) -> None:
        self.problem = problem
        segment, self.rows = problem.segments
        self.measured = measured = Measured.of(segment, problem.along, seen)
        self.shape = self.rows.size, n_outputs
        self.experiment = problem.experiment_index[self.rows]
        self.conditions = np.column_stack([conditions[self.rows, :-2], np.arange(self.rows.size)])
        self.output = measured.output % n_outputs
        self.curve = measured.segment * n_outputs + self.output
        self.starts = np.searchsorted(self.curve, np.arange(np.prod(self.shape) + 1))
        self.slot = np.arange(self.curve.size) - self.starts[self.curve]
        self.position = conditions[measured.row, -2]
        self.discrepancy = measured.of_table(discrepancy_columns(problem))

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """From (measurements, ...) to (sites, J, P, ...)."""
        table = np.full((self.starts.size - 1, self.slot.max() + 1, *values.shape[1:]), fill)
        table[self.curve, self.slot] = values
        return table.reshape(*self.shape, *table.shape[1:])

    @abstractmethod
    def draw_response(
        self,
        entries: np.ndarray,
        noise: np.ndarray,
        response: Any,
        points: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """H at each measurement, with a draw of its error given the `entries` and their `noise`.

        `response` is that of the entries, perhaps rescaled or given some of its error.
        """

    def _flat(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each measurement, and its noise sd."""
        noise_sd = np.broadcast_to(table.noise_sd, table.observed.shape)
        return self.measured.of_table(table.observed), self.measured.of_table(noise_sd)

    def _entries(self, values: np.ndarray, fill: float) -> np.ndarray:
        """From (measurements,) to (sites, J P)."""
        return self.spread(values, fill).reshape(self.rows.size, -1)

    def _with_an_entry_a_row(
        self,
        table: Table,
        observed: np.ndarray,
        variance: np.ndarray,
        response: SiteResponse,
        discrepancy: np.ndarray,
        floor: Any = 0.0,
    ) -> Sites:
        side = self._entries(self.measured.of_table(sides(self.problem, table)), 0)
        noise = noise_of(self.problem, self._entries(variance, 1.0), side=side, floor=floor)
        entries, discrepancy = self._entries(observed, np.nan), self.spread(discrepancy, 0.0)
        return Sites(self.rows, self.conditions, entries, noise, response, discrepancy)


class EmulatedSites(SegmentSites):
    """The sites of emulated curves, whose rows are linear in a few coefficients.

    Under normal noise the rows are whitened and projected on the components, which loses nothing.
    The entries are then turned so that the emulator's errors in them are independent too. Any other
    noise cannot be compressed, so each row stays an entry.
    """

    def __init__(
        self,
        problem: InverseProblem,
        conditions: np.ndarray,
        by_row: EmulatedCurves,
        seen: np.ndarray,
    ) -> None:
        components = by_row.components
        super().__init__(problem, conditions, seen, len(components[0].sd))
        measured, n_outputs = self.measured, seen.shape[1]
        size = max(own.size for own in components)
        self.fields = tuple(Field(own.kernels, own.coefficients, own.sd) for own in components)
        self.sd = np.array([own.widened(size).sd for own in components])[self.experiment]
        self.loadings = np.zeros((self.curve.size, size))
        self.centre, self.truncation = np.zeros((2, self.curve.size))
        for e, where in experiments_in(self.experiment[measured.segment]):
            own, position = components[e], self.position[where]
            pick = np.arange(where.size), measured.output[where]
            self.loadings[where, : own.size] = read(own.loadings, position, n_outputs)[pick]
            self.centre[where] = read(own.centre, position, n_outputs)[pick]
            self.truncation[where] = read(own.truncation, position, n_outputs)[pick]
        # As a factor, so that unknown noise changes no more than the entries' variance.
        self.inflation = np.sqrt(1 + self.truncation / measured.of_table(problem.noise_sd) ** 2)

    def __call__(self, table: Table) -> Sites:
        if self.problem.noise_law is None:
            return self._compressed(table)
        observed, sd = self._flat(table)
        response = self._mapped(self.spread(self.centre, 0.0), self.spread(self.loadings, 0.0))
        floor = self._entries(self.truncation, 0.0)
        return self._with_an_entry_a_row(table, observed, sd**2, response, self.discrepancy, floor)

    def coefficients(
        self, points: np.ndarray, joint: bool = False, fields: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """At the sites' points, (sites, J, K); and their kernels' covariance, (J, sites, sites).

        Unless that is `joint`, it is only the diagonal, (J, sites).
        """
        n_sites, n_outputs = self.shape
        mean = np.zeros(self.sd.shape)
        spread = np.zeros((n_outputs, n_sites, n_sites) if joint else (n_outputs, n_sites))
        for e, where in experiments_in(self.experiment):
            field, own = (fields or self.fields)[e], np.ascontiguousarray(points[where])
            coefficients, variance = coefficients_at(field, own)
            mean[where, :, : coefficients.shape[2]] = coefficients
            if joint:
                spread[:, where[:, None], where] = covariance(field.kernels, own, own)
            else:
                spread[:, where] = variance[..., 0].T
        return mean, spread

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """Each measurement's mean, from its site's coefficients."""
        own = coefficients.reshape(-1, coefficients.shape[-1])[self.curve]
        return self.centre + np.vecdot(self.loadings, own)

    def draw_response(
        self,
        entries: np.ndarray,
        noise: np.ndarray,
        response: Any,
        points: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """By Matheron's rule: a draw of the prior, corrected by the data."""
        coefficients, spread = self.coefficients(points[:, :-1], fields=response.fields)
        kernel_sd = np.sqrt(spread.T)[..., None]
        root = response.root * kernel_sd[..., None]
        entries, noise = entries.reshape(root.shape[:3]), noise.reshape(root.shape[:3])
        error = rng.standard_normal(coefficients.shape)
        imagined = _times(response.mapping, coefficients) + _times(root, error)
        imagined += np.sqrt(noise) * rng.standard_normal(entries.shape)
        gap = np.nan_to_num(entries - imagined)
        error = error + _times(root.mT, gap / (noise + (root**2).sum(axis=-1)))
        return self.values(coefficients + self.sd * kernel_sd * error)

    def _mapped(self, offset: np.ndarray, mapping: np.ndarray) -> Mapped:
        mapping = np.ascontiguousarray(mapping)
        return Mapped.of(self.fields, self.experiment, offset, mapping, self.sd[:, :, None])

    def _by_curve(self, values: np.ndarray) -> np.ndarray:
        """Sums of (measurements,), as (sites, J)."""
        return np.bincount(self.curve, values, self.starts.size - 1).reshape(self.shape)

    def _compressed(self, table: Table) -> Sites:
        observed, sd = self._flat(table)
        sd = sd * self.inflation
        columns = np.column_stack([self.loadings, self.discrepancy, observed - self.centre])
        white = self.measured.whiten(columns / sd[:, None], table.noise_length)
        grams = _grams(white, self.starts).reshape(*self.shape, *2 * white.shape[1:])
        mapping, entries, kept, best = _projected(grams)
        # From the residuals, since the data's own squares may be larger by many digits.
        fit = np.vecdot(white[:, :-1], best.reshape(-1, best.shape[-1])[self.curve])
        squares = self._by_curve((white[:, -1] - fit) ** 2)

        n_components, counts = self.loadings.shape[1], kept.sum(axis=-1)
        error_root = mapping[..., :n_components] * self.sd[:, :, None]
        turn = _principal_axes(error_root, kept)[..., : max(counts.max(), 1), :]
        mapping, discrepancy = np.split(turn @ mapping, [n_components], axis=-1)
        entries = _times(turn, entries)

        n_left = np.diff(self.starts).reshape(self.shape) - counts
        log_sd = np.log(sd) + np.log1p(-(self.measured.correlation(table.noise_length) ** 2)) / 2
        leftover = Leftover(n_left, squares, -self._by_curve(log_sd) - n_left * LOG_2PI / 2)

        response = self._mapped(np.zeros(entries.shape), mapping)
        entries[np.arange(entries.shape[-1]) >= counts[..., None]] = np.nan
        entries = entries.reshape(self.rows.size, -1)
        noise = CompressedNoise(np.ones(entries.shape), rest=leftover)
        return Sites(self.rows, self.conditions, entries, noise, response, discrepancy)


def _projected(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """From [A y]'[A y], the R and z for which |y - A c|² = |z - R c|² + a constant.

    Also which rows of R are kept, the others being 0; and a c at which only the constant is left.
    """
    among, with_data = grams[..., :-1, :-1], grams[..., :-1, -1:]
    # The components and the discrepancy's functions may differ widely in size.
    unit = np.sqrt(np.einsum("sjkk->sjk", among)[..., None, :].max(axis=0) + 1e-300)
    values, vectors = np.linalg.eigh(among / unit / unit.mT)
    kept = values > NEGLIGIBLE_DIRECTION * values[..., -1:]
    root = np.sqrt(np.where(kept, values, 1.0))[..., None]
    mapping = kept[..., None] * root * vectors.mT * unit
    entries = kept[..., None] * (vectors.mT / unit @ with_data) / root
    best = vectors / unit.mT @ (entries / root)
    return mapping, entries[..., 0], kept, best[..., 0]


def _principal_axes(root: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Rows that make the errors root · N(0, I) independent, the largest first."""
    cov = root @ root.mT
    # Pushed below all the others, the empty entries stay apart and come last.
    below = ~kept * (1 + np.einsum("...kk", cov))[..., None]
    return np.linalg.eigh(cov - below[..., None] * np.eye(kept.shape[-1]))[1][..., ::-1].mT


class SimulatedSites(SegmentSites):
    """The sites of a true simulator's curves: an entry a row, less what the last foretells."""

    def __init__(
        self, problem: InverseProblem, conditions: np.ndarray, by_row: Simulated, seen: np.ndarray
    ) -> None:
        super().__init__(problem, conditions, seen, seen.shape[1])
        self.by_row, self.places = by_row, neighbours(self.spread(self.position, 0.0))

    def __call__(self, table: Table) -> Sites:
        observed, sd = self._flat(table)
        correlation = self.measured.correlation(table.noise_length)
        carried = correlation * sd / np.roll(sd, 1)
        reader = _Reader(
            self.by_row.simulate, self.experiment, self.places, self.spread(carried, 0.0)
        )
        response = replace(
            self.by_row,
            simulate=reader,
            n_outputs=reader.carried[0].size,
            rescaling=self.by_row.rescaling.without_last_column(),
        )
        innovations = observed - carried * np.roll(observed, 1)
        discrepancy = self.discrepancy - carried[:, None] * np.roll(self.discrepancy, 1, axis=0)
        variance = sd**2 * (1 - correlation**2)
        return self._with_an_entry_a_row(table, innovations, variance, response, discrepancy)

    def draw_response(
        self,
        entries: np.ndarray,
        noise: np.ndarray,
        response: Any,
        points: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        reader = replace(response.simulate, carried=0 * response.simulate.carried)
        mean = replace(response, simulate=reader).moments(points).mean
        return mean.reshape(self.starts.size - 1, -1)[self.curve, self.slot]


@dataclass(frozen=True, eq=False)
class _Reader:
    """`Simulated.simulate` for sites. The arrays are (sites, J, P)."""

    curves: Any
    experiment: np.ndarray
    places: tuple[np.ndarray, ...]
    carried: np.ndarray

    def __call__(self, points: np.ndarray, further: np.ndarray) -> np.ndarray:
        assert isinstance(self.curves, SimulatedCurves)
        site = further[:, 0].astype(np.int64)
        out = np.empty((site.size, *self.carried.shape[1:]))
        for e, where in experiments_in(self.experiment[site]):
            for start, curves in self.curves.batches(e, points[where]):
                own = where[start : start + len(curves)]
                lower, upper, share = (table[site[own]] for table in self.places)
                low, high = (np.take_along_axis(curves.mT, side, 2) for side in (lower, upper))
                out[own] = low + share * (high - low)
        out[..., 1:] -= self.carried[site, :, 1:] * out[..., :-1]
        return out.reshape(site.size, -1)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@compiled
def _grams(data: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """data' data over the rows from each of `starts` to the next."""
    out = np.zeros((starts.size - 1, data.shape[1], data.shape[1]))
    for g in range(out.shape[0]):
        for i in range(starts[g], starts[g + 1]):
            for k in range(data.shape[1]):
                for h in range(data.shape[1]):
                    out[g, k, h] += data[i, k] * data[i, h]
    return out
