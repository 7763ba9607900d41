"""H row by row, for curves, experiments and wide tables.

A row's point ends with two further columns: its position on the grid, counted in steps, and the
number of its experiment.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..emulator.components import Components
from ..problem import InverseProblem
from ..problem.segments import grid_position, neighbours, segments_of
from .mapped import Field, coefficients_at
from .response import Linearised, Moments, Response
from .simulated import Vectorised

# The most numbers in one batch of work.
BATCH = 2**22


def row_columns(problem: InverseProblem) -> np.ndarray:
    """The two further columns of each row."""
    columns = np.column_stack([np.zeros(len(problem.observed)), problem.experiment_index])
    for e, part in enumerate(problem.parts):
        if part.along is not None:
            columns[problem.experiment_index == e, 0] = grid_position(part.grid, part.along)
    return columns


def read(table: np.ndarray, position: np.ndarray, n_outputs: int) -> np.ndarray:
    """From a table (J, ..., G) of `Components`, the rows' (B, p, ...)."""
    table = np.moveaxis(table, -1, 0)
    if table.shape[1] < n_outputs:  # a wide table, whose outputs take the place of the grid
        return np.broadcast_to(table[:, 0], (position.size, *table[:, 0].shape))
    lower, upper, share = neighbours(position)
    share = share.reshape(-1, *[1] * (table.ndim - 1))
    return (1 - share) * table[lower] + share * table[upper]


def experiments_in(column: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each experiment among some points, and where they are."""
    order = np.argsort(column, kind="stable")
    for where in np.split(order, np.flatnonzero(np.diff(column[order])) + 1):
        if where.size:
            yield int(column[where[0]]), where


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points less those that repeat the one before, and where each of them is in that."""
    new = np.append(True, (points[1:] != points[:-1]).any(axis=1))
    return points[new], new.cumsum() - 1


@dataclass(frozen=True, eq=False)
class EmulatedCurves(Response):
    """The variance includes the truncation's."""

    components: tuple[Components, ...]
    n_outputs: int

    def moments(self, points: np.ndarray) -> Moments:
        return Moments(*self._evaluate(points, slopes=False))

    def linearise(self, points: np.ndarray) -> Linearised:
        return Linearised(*self._evaluate(points, slopes=True))

    def along(
        self, e: int, points: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`moments` of one experiment's points, without further columns, at all the `positions`."""
        own, shape = self.components[e], (len(points), positions.size, self.n_outputs)
        coefficients, spread = coefficients_at(Field(own.kernels, own.coefficients), points)
        loadings, centre, truncation = self._tables(own, positions)
        mean = coefficients.swapaxes(0, 1) @ loadings.transpose(1, 2, 0)
        variance = truncation + spread.mT * ((loadings * own.sd) ** 2).sum(axis=-1)
        return centre + mean.transpose(1, 2, 0), np.broadcast_to(variance, shape)

    def _tables(self, own: Components, positions: np.ndarray) -> list[np.ndarray]:
        return [
            read(v, positions, self.n_outputs) for v in (own.loadings, own.centre, own.truncation)
        ]

    def _evaluate(self, points: np.ndarray, slopes: bool) -> list[np.ndarray]:
        (size, width), p = points.shape, self.n_outputs
        out = [np.zeros((size, p, width)[: 2 + (k > 1)]) for k in range(2 + 2 * slopes)]
        for e, rows in experiments_in(points[:, -1]):
            own = self.components[e]
            cost = rows.size * p * own.size * (width if slopes else 1)
            for where in np.array_split(rows, min(-(-cost // BATCH), rows.size)):
                distinct, index = _distinct(points[where, :-2])
                found = coefficients_at(Field(own.kernels, own.coefficients), distinct, slopes)
                loadings, centre, truncation = self._tables(own, points[where, -2])
                load = ((loadings * own.sd) ** 2).sum(axis=-1)
                out[0][where] = centre + (loadings * found[0][index]).sum(axis=-1)
                out[1][where] = truncation + load * found[1][index, :, 0]
                if slopes:
                    out[2][where, :, :-2] = (loadings[:, :, None] @ found[2][index])[:, :, 0]
                    out[3][where, :, :-2] = load[..., None] * found[3][index, :, 0]
        return out


@dataclass(frozen=True, eq=False)
class SimulatedCurves:
    """`Simulated.simulate` for rows: one run serves all those that share a point."""

    simulators: tuple[Vectorised, ...]

    def __call__(self, points: np.ndarray, further: np.ndarray) -> np.ndarray:
        out = np.empty((len(points), len(self.simulators[0].problem.output_names)))
        for e, where in experiments_in(further[:, 1]):
            distinct, index = _distinct(points[where])
            number, first = segments_of(distinct)
            index, (lower, upper, share) = number[index], neighbours(further[where, 0])
            for start, curves in self.batches(e, distinct[first]):
                own = np.flatnonzero((index >= start) & (index < start + len(curves)))
                low, high = (curves[index[own] - start, side[own]] for side in (lower, upper))
                out[where[own]] = low + share[own, None] * (high - low)
        return out

    def along(self, e: int, points: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """NaN where a curve does not reach, and all along one that does not serve the data."""
        lower, upper, share = neighbours(positions)
        return np.concatenate(
            [
                curves[:, lower] + share[:, None] * (curves[:, upper] - curves[:, lower])
                for _, curves in self.batches(e, points, fill=False)
            ]
        )

    def batches(
        self, e: int, points: np.ndarray, fill: bool = True
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Where each batch starts, and its curves (runs, grid, p); all NaN for a failed run.

        With `fill`, a curve that serves the data is finite even where it does not reach.
        """
        simulator = self.simulators[e]
        problem = simulator.problem
        step = max(BATCH // int(np.prod(problem.run_shape)), 1)
        for start in range(0, len(points), step):
            curves = simulator(points[start : start + step])
            curves = curves.reshape(len(curves), -1, len(problem.output_names))
            good = np.isfinite(curves).all(axis=(1, 2))
            if not good.all() and problem.along is not None:
                good = problem.curve_grid.is_good(curves)
                curves = problem.curve_grid.filled(curves) if fill else curves
            yield start, curves if good.all() else np.where(good[:, None, None], curves, np.nan)
