"""Make the `Sites` of curves, experiments and wide tables: one for each segment."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compiled import compiled
from .._compiled.numerics import LOG_2PI
from ..problem import InverseProblem
from ..problem.segments import Measured
from .components import Components
from .curves import SimulatedCurves, experiments_in, neighbours, read
from .mapped import Field, Mapped, coefficients_at
from .response import Exact
from .sites import Leftover, Sites, discrepancy_columns


class _SegmentSites:
    """`group` numbers each measurement's site and output, and `slot` its place within that."""

    def __init__(
        self, problem: InverseProblem, conditions: np.ndarray, seen: np.ndarray, n_outputs: int
    ) -> None:
        segment, self.rows = problem.segments
        self.measured = measured = Measured.of(segment, problem.along, seen)
        self.shape, self.experiment = (
            (self.rows.size, n_outputs),
            problem.experiment_index[self.rows],
        )
        self.conditions = np.column_stack([conditions[self.rows, :-2], np.arange(self.rows.size)])
        self.output = measured.output % n_outputs
        self.group = measured.segment * n_outputs + self.output
        self.starts = np.searchsorted(self.group, np.arange(np.prod(self.shape) + 1))
        self.slot = np.arange(self.group.size) - self.starts[self.group]
        self.position, self.law = conditions[measured.row, -2], problem.noise_law
        self.features = measured.of_table(discrepancy_columns(problem))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over each site's output, (sites, J)."""
        return np.bincount(self.group, values, self.starts.size - 1).reshape(self.shape)

    def spread(self, values: np.ndarray, fill: float) -> np.ndarray:
        """From (measurements, ...) to (sites, J, P, ...)."""
        table = np.full((self.starts.size - 1, self.slot.max() + 1, *values.shape[1:]), fill)
        table[self.group, self.slot] = values
        return table.reshape(*self.shape, *table.shape[1:])

    def _sites(
        self,
        y: np.ndarray,
        noise: np.ndarray,
        response: Any,
        features: np.ndarray,
        observed: np.ndarray,
        **rest: Any,
    ) -> Sites:
        y, noise = (v.reshape(self.rows.size, -1) for v in (y, noise))
        side = None
        if self.law is not None:
            side = self.spread(self.measured.of_table(self.law.side(observed)), 0).reshape(y.shape)
        return Sites(
            self.rows, self.conditions, y, noise, response, self.shape[1], features, side, **rest
        )


class CompressedSites(_SegmentSites):
    """Makes the sites of emulated curves, with noise 1.

    The rows are whitened by their noise and projected on the components, which loses nothing. The
    entries are then turned so that the emulator's errors in them are independent too.
    """

    def __init__(
        self,
        problem: InverseProblem,
        conditions: np.ndarray,
        components: tuple[Components, ...],
        seen: np.ndarray,
    ) -> None:
        super().__init__(problem, conditions, seen, len(components[0].sd))
        measured, size, p = self.measured, max(own.size for own in components), seen.shape[1]
        self.fields = tuple(Field(own.kernels, own.coefficients) for own in components)
        self.sds = [own.sd for own in components]
        self.sd = np.array([own.widened(size).sd for own in components])[self.experiment]
        self.loadings, (self.centre, truncation) = (
            np.zeros((self.group.size, size)),
            np.zeros((2, self.group.size)),
        )
        for e, where in experiments_in(self.experiment[measured.segment]):
            own, pick = components[e], (np.arange(where.size), measured.output[where])
            self.loadings[where, : own.size] = read(own.loadings, self.position[where], p)[pick]
            self.centre[where] = read(own.centre, self.position[where], p)[pick]
            truncation[where] = read(own.truncation, self.position[where], p)[pick]
        # As a factor, so that unknown noise changes no more than the entries' variance.
        self.inflation = np.sqrt(1 + truncation / measured.of_table(problem.noise_sd) ** 2)
        self.truncation = truncation

    def __call__(self, observed: np.ndarray, noise_sd: np.ndarray, length: float | None) -> Sites:
        measured, own = self.measured, self.loadings.shape[1]
        size = own + self.features.shape[1]
        sd = measured.of_table(np.broadcast_to(noise_sd, observed.shape)) * self.inflation
        data = np.column_stack(
            [self.loadings, self.features, measured.of_table(observed) - self.centre]
        )
        grams = _grams(measured.whiten(data / sd[:, None], length), self.starts)
        grams = grams.reshape(*self.shape, size + 1, size + 1)
        # The components and the discrepancy's functions may differ widely in size.
        unit = np.sqrt(np.einsum("sjkk->sjk", grams)[..., None, :size].max(axis=0) + 1e-300)
        values, vectors = np.linalg.eigh(grams[..., :size, :size] / unit / unit.mT)
        kept = values > 1e-11 * values[..., -1:]
        root = np.sqrt(np.where(kept, values, 1.0))[..., None]
        mapping = kept[..., None] * root * vectors.mT * unit
        y = kept[..., None] * (vectors.mT / unit @ grams[..., :size, size:]) / root

        error = mapping[..., :own] * self.sd[:, :, None]
        error = error @ error.mT
        # Below all the others, the empty entries stay apart and come last.
        error -= (~kept * (1 + np.einsum("...kk", error))[..., None])[..., None] * np.eye(size)
        count = kept.sum(axis=-1)
        turn = np.linalg.eigh(error)[1][..., ::-1][..., : max(count.max(), 1)].mT
        (mapping, features), y = np.split(turn @ mapping, [own], axis=-1), (turn @ y)[..., 0]

        left = np.diff(self.starts).reshape(self.shape) - count
        log_sd = np.log(sd) + np.log1p(-(measured.correlation(length) ** 2)) / 2
        squares = (grams[..., size, size] - (y**2).sum(axis=-1)).clip(0)
        leftover = Leftover(left, squares, -self.total(log_sd) - left * LOG_2PI / 2)
        maps = np.zeros(y.shape), np.ascontiguousarray(mapping), self.sd[:, :, None]
        response = Mapped.of(self.fields, self.experiment, *maps)
        y = np.where(np.arange(y.shape[-1]) < count[..., None], y, np.nan)
        return self._sites(y, np.ones(y.shape), response, features, observed, leftover=leftover)

    def noise_left(
        self,
        entries: np.ndarray,
        response: Any,
        points: np.ndarray,
        observed: np.ndarray,
        log_noise: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Each measurement less the response at its site's point, and a draw of its error there.

        `response` is that of the `entries`, perhaps rescaled or given some of its error.
        """
        coefficients, spread = np.zeros(self.sd.shape), np.zeros((*self.shape, 1))
        for e, where in experiments_in(self.experiment):
            mean, spread[where] = coefficients_at(response.fields[e], points[where, :-1])
            coefficients[where, :, : mean.shape[-1]] = mean
        root, sd = response.root * np.sqrt(spread)[..., None], np.exp(log_noise)[:, None]
        gap = entries.reshape(root.shape[:3]) - _times(response.mapping, coefficients)
        # A draw of the prior, corrected by the data (Matheron's rule).
        error: Any = rng.standard_normal(coefficients.shape)
        gap = np.nan_to_num(gap - _times(root, error) - sd * rng.standard_normal(gap.shape))
        error += _times(root.mT, gap / (sd**2 + (root**2).sum(axis=-1)))
        coefficients += self.sd * np.sqrt(spread) * error
        each = coefficients.reshape(-1, coefficients.shape[-1])[self.group]
        return self.measured.of_table(observed) - self.centre - np.vecdot(self.loadings, each)


class DirectSites(CompressedSites):
    """Keeps an entry for each row, since noise that is not normal cannot be compressed."""

    def __call__(self, observed: np.ndarray, noise_sd: np.ndarray, length: float | None) -> Sites:
        sd, y = (
            self.measured.of_table(np.broadcast_to(v, observed.shape)) for v in (noise_sd, observed)
        )
        centre, loadings, features, floor = (
            self.spread(v, 0.0)
            for v in (self.centre, self.loadings, self.features, self.truncation)
        )
        response = Mapped.of(self.fields, self.experiment, centre, loadings, self.sd[:, :, None])
        entries = self.spread(y, np.nan), self.spread(sd**2, 1.0)
        return self._sites(
            *entries, response, features, observed, floor=floor.reshape(len(floor), -1)
        )


class SimulatedSites(_SegmentSites):
    """The sites of a true simulator's curves: an entry a row, less what the last foretells."""

    inflation = 1.0

    def __init__(
        self, problem: InverseProblem, conditions: np.ndarray, rows: Exact, seen: np.ndarray
    ) -> None:
        super().__init__(problem, conditions, seen, seen.shape[1])
        self.by_row, self.places = rows, neighbours(self.spread(self.position, 0.0))

    def __call__(self, observed: np.ndarray, noise_sd: np.ndarray, length: float | None) -> Sites:
        measured, old = self.measured, self.by_row
        sd, y = (
            measured.of_table(np.broadcast_to(v, observed.shape)) for v in (noise_sd, observed)
        )
        rho = measured.correlation(length)
        carried = rho * sd / np.roll(sd, 1)
        y = self.spread(y - carried * np.roll(y, 1), np.nan)
        reader = _Reader(old.simulate, self.experiment, self.places, self.spread(carried, 0.0))
        shorter = {name: getattr(old, name)[:-1] for name in ("order", "origin", "unit")}
        response = replace(old, simulate=reader, size=old.size.repeat(y.shape[2]), **shorter)
        features = self.spread(self.features - carried[:, None] * np.roll(self.features, 1, 0), 0.0)
        return self._sites(y, self.spread(sd**2 * (1 - rho**2), 1.0), response, features, observed)

    def noise_left(
        self, entries: np.ndarray, response: Any, points: np.ndarray, observed: np.ndarray, *_: Any
    ) -> np.ndarray:
        reader = replace(response.simulate, carried=0 * response.simulate.carried)
        mean = replace(response, simulate=reader).moments(points)[0]
        mean = mean.reshape(self.starts.size - 1, -1)[self.group, self.slot]
        return self.measured.of_table(observed) - mean


@dataclass(frozen=True, eq=False)
class _Reader:
    """`Exact.simulate` for sites. The arrays are (sites, J, P)."""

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
