"""Whether chains have converged: by R-hat and ESS, and by the paper's rule."""

from dataclasses import dataclass

import numpy as np

from ._checks import count, positive_number
from ._compat import Trace, bulk_ess, rhat
from .trace import posterior_of

MAX_RHAT = 1.01
MIN_ESS = 400


class ConvergenceWarning(UserWarning):
    """The chains did not converge within the draws allowed."""


@dataclass(frozen=True)
class Convergence:
    """The worst rank-normalised R-hat and bulk ESS over m, sd and any noise_sd."""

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


def check_convergence(idata: Trace) -> Convergence:
    """Judge any trace by the standard that `sample` and `calibrate` hold themselves to."""
    return convergence_of(_monitored(idata))


def convergence_of(arrays: dict[str, np.ndarray]) -> Convergence:
    columns = np.moveaxis(_stack(arrays), -1, 0)
    if columns.shape[1] == 1:  # R-hat needs two chains; halves of one are the next best
        half = columns.shape[2] // 2
        columns = columns[:, 0, : 2 * half].reshape(-1, 2, half)
    return Convergence(
        float(np.max([rhat(column) for column in columns])),
        float(np.min([bulk_ess(column) for column in columns])),
    )


def brooks_gelman(
    idata: Trace, *, threshold: float = 1.05, every: int = 50, hold: int = 3000
) -> int | None:
    """The paper's rule: the draw from which the Brooks-Gelman statistic stays below `threshold`.

    The statistic is the width of the pooled 95% interval over the chains' mean width, at its worst
    over m and sd, on the second half of the draws so far. It is checked every `every` draws and
    must hold for `hold` more. Returns None if that never happens.
    """
    threshold, every = positive_number(threshold, "threshold"), count(every, "every", 4)
    hold, draws = count(hold, "hold", 0), _stack(_monitored(idata))
    if len(draws) < 2:
        raise ValueError("idata has 1 chain; the Brooks-Gelman statistic needs at least 2.")
    since = None
    for end in range(every, draws.shape[1] + 1, every):
        recent = draws[:, end // 2 : end]
        pooled = np.ptp(np.quantile(recent, [0.025, 0.975], axis=(0, 1)), axis=0)
        within = np.ptp(np.quantile(recent, [0.025, 0.975], axis=1), axis=0).mean(axis=0)
        since = (since or end) if (pooled < threshold * within).all() else None
        if since is not None and end - since >= hold:
            return since
    return None


def _monitored(idata: Trace) -> dict[str, np.ndarray]:
    posterior = posterior_of(idata)
    arrays = {
        name: posterior[name].transpose("chain", "draw", ...).to_numpy()
        for name in ("m", "sd", "noise_sd")
        if name in posterior
    }
    if "sd" not in arrays and "C" in posterior:
        arrays["sd"] = np.sqrt(np.einsum("...kk->...k", posterior["C"].to_numpy()))
    if not {"m", "sd"} <= set(arrays):
        raise ValueError(f"idata has the variables {list(posterior)}; keep m, and sd or C.")
    return arrays


def _stack(arrays: dict[str, np.ndarray]) -> np.ndarray:
    stacked = np.concatenate([a.reshape(*a.shape[:2], -1) for a in arrays.values()], axis=-1)
    # ArviZ takes a range below 1e-15 for a constant, whatever the units.
    return stacked / np.abs(stacked).max(axis=(0, 1))
