"""What a simulator takes and returns, for runs that are not made to explain observations."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._tables.grid import Grid
from .inverse_problem import InverseProblem
from .names import RESERVED_NAMES
from .space import Space


@dataclass(frozen=True, eq=False)
class Setup:
    """Stands in for a problem with one experiment, wherever runs are made, told or stored."""

    input_names: tuple[str, ...]
    condition_names: tuple[str, ...]
    output_names: tuple[str, ...]
    space: Space  # the yardstick of distances between points
    curve: Grid | None = None  # if a run returns curves
    bounded: bool = False  # whether runs must stay within `space`

    experiment_labels = None

    def __post_init__(self) -> None:
        names = [*self.point_names, *self.output_names]
        for name in names:
            if name in RESERVED_NAMES or names.count(name) > 1:
                raise ValueError(
                    f"The name {name!r} is taken; give every input, condition and output its own "
                    f"name, other than {', '.join(RESERVED_NAMES)}."
                )

    @property
    def parts(self) -> tuple["Setup", ...]:
        return (self,)

    @property
    def point_names(self) -> tuple[str, ...]:
        return self.input_names + self.condition_names

    @property
    def lower(self) -> np.ndarray:
        return self.space.lower

    @property
    def upper(self) -> np.ndarray:
        return self.space.upper

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        return self.space.to_unit(points)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        return self.space.from_unit(unit)

    @property
    def grid(self) -> np.ndarray | None:
        return None if self.curve is None else self.curve.places

    @property
    def along(self) -> np.ndarray | None:
        """Nothing was measured, so every place of the grid is of interest."""
        return self.grid

    @property
    def along_name(self) -> str | None:
        return None if self.curve is None else self.curve.name

    @property
    def curve_grid(self) -> Grid:
        assert self.curve is not None
        return self.curve

    @property
    def run_shape(self) -> tuple[int, ...]:
        p = len(self.output_names)
        if self.curve is None:
            return (p,)
        return self.curve.shape if p > 1 else self.curve.shape[:1]


# What a directory's runs are of.
Subject: TypeAlias = InverseProblem | Setup
