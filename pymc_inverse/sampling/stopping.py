"""When chains have run for long enough."""

from dataclasses import dataclass

import numpy as np

from .._compat import bulk_ess, rhat
from ..problem.unknowns import KINDS

MAX_RHAT = 1.01
MIN_ESS = 400
MONITORED = ("m", "sd", *(name for name, kind in KINDS.items() if kind.reported))


class ConvergenceWarning(UserWarning):
    """The chains did not converge within the draws allowed."""


@dataclass(frozen=True)
class Convergence:
    """The worst rank-normalised R-hat and bulk ESS over m, sd and any global parameters."""

    r_hat: float
    ess_bulk: float

    @property
    def converged(self) -> bool:
        return self.r_hat < MAX_RHAT and self.ess_bulk >= MIN_ESS

    def __str__(self) -> str:
        figures = f"R-hat {self.r_hat:.3f}, bulk ESS {self.ess_bulk:.0f}"
        if self.converged:
            return f"The chains converged ({figures})."
        return (
            f"The chains did NOT converge ({figures}; wanted below {MAX_RHAT} and at least "
            f"{MIN_ESS}). Raise max_draws, add runs, or use emulator_error='marginal'."
        )


def convergence_of(arrays: dict[str, np.ndarray], modes: np.ndarray | None = None) -> Convergence:
    """`modes` says which of the posterior's separate modes each draw is from."""
    draws = stacked(arrays)
    if modes is not None and modes.any():
        draws = np.concatenate([draws, within_modes(draws, modes)], axis=-1)
    columns = np.moveaxis(draws, -1, 0)
    if columns.shape[1] == 1:  # R-hat needs two chains; halves of one are the next best
        half = columns.shape[2] // 2
        columns = columns[:, 0, : 2 * half].reshape(-1, 2, half)
    return Convergence(
        float(np.max([rhat(column) for column in columns])),
        float(np.min([bulk_ess(column) for column in columns])),
    )


def within_modes(draws: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Standardised in each mode. The jumps between modes are independent, and hide slow mixing."""
    standard = np.empty(draws.shape)
    for mode in np.unique(modes):
        own = draws[modes == mode]
        standard[modes == mode] = (own - own.mean(axis=0)) / (own.std(axis=0) + 1e-300)
    return standard


def stacked(arrays: dict[str, np.ndarray]) -> np.ndarray:
    draws = np.concatenate(
        [a.reshape(*a.shape[:2], -1) for a in arrays.values() if a.size], axis=-1
    )
    # ArviZ takes a range below 1e-15 for a constant, whatever the units.
    return draws / (np.abs(draws).max(axis=(0, 1)) + 1e-300)
