"""A smooth function that is added to the simulator, for what it misses."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc
from sklearn.gaussian_process.kernels import Matern

from .._checks import Immutable, positive_number
from .noise import per_output
from .space import Space

# The default sd, as a share of the observations'.
SHARE = 0.1
N_LANDMARKS, MAX_FUNCTIONS, KEPT_VARIANCE = 256, 40, 0.998


class Discrepancy(Immutable):
    """A Gaussian process over the conditions and the place on the curve, one for each output.

    It is the same for every case and experiment.

    Parameters
    ----------
    sd : float, (p,) array, or a mapping from output names, optional
        Its likely size; by default a tenth of the observations' sd.
    length : float
        How far it stays alike, as a share of each axis's range on its scale.
    over : names, optional
        The conditions, or the name of `along`, that it depends on; by default all that vary.
    """

    def __init__(
        self,
        sd: ArrayLike | Mapping | None = None,
        length: float = 0.3,
        over: str | Iterable[str] | None = None,
    ) -> None:
        self.sd: Any = copy.deepcopy(sd)
        self.length = positive_number(length, "length")
        self.over = None if over is None else (over,) if isinstance(over, str) else tuple(over)

    def __repr__(self) -> str:
        return f"Discrepancy(sd={self.sd!r}, length={self.length}, over={self.over})"


@dataclass(frozen=True, eq=False)
class DiscrepancyBasis:
    """The leading eigenfunctions of a Matérn 5/2 kernel, which get standard normal weights."""

    sd: np.ndarray  # (p,)
    space: Space  # of the conditions, and then the place
    axes: list[int]
    length: float
    landmarks: np.ndarray
    projection: np.ndarray  # (landmarks, functions)

    @property
    def size(self) -> int:
        return self.projection.shape[1]

    def columns(self, settings: np.ndarray) -> np.ndarray:
        """At rows of natural conditions and a place: (rows, p, functions)."""
        unit = self.space.to_unit(settings)[:, self.axes]
        unit, index = np.unique(unit, axis=0, return_inverse=True)
        functions = Matern(self.length, nu=2.5)(unit, self.landmarks) @ self.projection
        return self.sd[:, None] * functions[index.ravel(), None]


def read_discrepancy(
    given: Any,
    space: Space,
    names: Sequence[str | None],
    observed: np.ndarray,
    outputs: Sequence[str],
) -> DiscrepancyBasis | None:
    """`space` and `names` are those of the conditions and the place."""
    if given is None or given is False:
        return None
    if not isinstance(given := Discrepancy() if given is True else given, Discrepancy):
        raise TypeError(f"discrepancy={given!r} is not valid; pass True or a pmi.Discrepancy.")
    varying = [name for name, own in zip(names, space.lower < space.upper, strict=True) if own]
    over = varying if given.over is None else list(given.over)
    if not over or not set(over) <= set(varying):
        raise ValueError(
            f"discrepancy={given!r} needs conditions or an along= that vary, and the problem has "
            f"{varying}; name some of those, or drop it."
        )
    stated = SHARE * np.nanstd(observed, axis=0) if given.sd is None else given.sd
    sd = per_output(stated, outputs, "discrepancy.sd")
    landmarks = qmc.Sobol(len(over), rng=0).random(N_LANDMARKS)
    values, vectors = np.linalg.eigh(Matern(given.length, nu=2.5)(landmarks))
    values, vectors = values[::-1], vectors[:, ::-1]
    size = min(int((values.cumsum() < KEPT_VARIANCE * N_LANDMARKS).sum()) + 1, MAX_FUNCTIONS)
    # An eigenvector's sign is arbitrary, and a stored trace must mean the same on any machine.
    projection = vectors[:, :size] * np.sign(vectors[0, :size]) / np.sqrt(values[:size])
    axes = [list(names).index(name) for name in over]
    return DiscrepancyBasis(sd, space, axes, given.length, landmarks, projection)
