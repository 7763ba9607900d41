"""New cases from the fitted population, and their outputs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import as_floats, by_name, fraction
from ..diagnostics.checks.impossible import MAX_IMPOSSIBLE
from ..problem import InverseProblem
from ..trace.draws import Draws, evenly
from .predictive import discrepancy_at, new_outputs
from .settings import as_frame, as_working

N_POPULATIONS = 200


@dataclass(frozen=True)
class Prediction:
    """The outputs of new cases, with the emulator's error and without measurement noise.

    Attributes
    ----------
    draws : xarray.DataArray, (population, case, condition, output)
        Each population is a posterior draw of (m, C), and each case a draw of X from it. For an
        observed case there is one population, and each `case` is a posterior draw of its inputs.
        They are NaN where a true simulator is not finite, and the methods leave those out.
    conditions : DataFrame
        A row for each `condition`, with its place along the curve and its experiment.
    """

    draws: xr.DataArray
    conditions: pd.DataFrame

    def quantile(self, levels: float | Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Predictive quantiles: a row per condition and output, and a column per level."""
        chosen = np.atleast_1d(as_floats(levels, "levels"))
        if chosen.ndim != 1 or ((chosen < 0) | (chosen > 1)).any():
            raise ValueError(f"levels={levels!r} is not valid; pass numbers between 0 and 1.")
        values = np.nanquantile(self.draws.to_numpy(), chosen, axis=(0, 1))
        return self._table(dict(zip(chosen.tolist(), values, strict=True)))

    def exceedance(self, threshold: Any, *, prob: float = 0.9) -> pd.DataFrame:
        """The chance that a new case's output tops `threshold`.

        That is one number, one per output, or a dict for some of them.
        `low` and `high` bound a `prob` credible interval, which shows how well it is known.
        """
        names = self.draws["output"].to_numpy().tolist()
        if isinstance(threshold, Mapping) and threshold and set(threshold) < set(names):
            part = replace(self, draws=self.draws.sel(output=list(threshold)))
            return part.exceedance(threshold, prob=prob)
        level = as_floats(by_name(threshold, names, "threshold"), "threshold")
        if level.shape not in ((), (len(names),)):
            raise ValueError(
                f"threshold={threshold!r} is not valid; pass 1 or {len(names)} values."
            )
        draws, tail = self.draws.to_numpy(), (1 - fraction(prob, "prob")) / 2
        with np.errstate(invalid="ignore"):
            chance = (draws > level).sum(axis=1) / (~np.isnan(draws)).sum(axis=1)
        low, high = np.nanquantile(chance, [tail, 1 - tail], axis=0)
        return self._table({"probability": np.nanmean(chance, axis=0), "low": low, "high": high})

    def _table(self, columns: dict[Any, np.ndarray]) -> pd.DataFrame:
        outputs = self.draws["output"].to_numpy()
        index = self.conditions.iloc[np.arange(len(self.conditions)).repeat(outputs.size)]
        index = index.assign(output=np.tile(outputs, len(self.conditions)))
        values = {name: column.ravel() for name, column in columns.items()}
        return pd.DataFrame(values, pd.MultiIndex.from_frame(index))


def predict(
    draws: Draws,
    settings: np.ndarray,
    design: np.ndarray,
    n_cases: int,
    discrepancy: bool,
    rng: np.random.Generator,
) -> Prediction:
    which, p = evenly(len(draws.m), N_POPULATIONS), len(draws.problem.output_names)
    outputs = np.empty((which.size, n_cases, len(settings), p))
    # The emulator's error does not average out over cases, so a population shares one draw of it.
    error = rng.standard_normal((which.size, 1, 1, p))
    for s, rows, mean, variance in new_outputs(draws, which, n_cases, settings, design, rng):
        outputs[s][:, :, rows] = mean + np.sqrt(variance) * error[s]
    if discrepancy:
        outputs += discrepancy_at(draws, which, settings)[:, None]
    return _prediction(draws.problem, outputs, settings)


def predict_case(
    draws: Draws, case: int, settings: np.ndarray, discrepancy: bool, rng: np.random.Generator
) -> Prediction:
    mean, variance = draws.study.moments_at(
        draws.inputs[:, case], as_working(draws.study, settings)
    )
    outputs = mean + np.sqrt(variance) * rng.standard_normal((len(mean), 1, mean.shape[2]))
    if discrepancy:
        outputs += discrepancy_at(draws, np.arange(len(mean)), settings, beside_X=True)
    return _prediction(draws.problem, outputs[None], settings)


def _prediction(problem: InverseProblem, outputs: np.ndarray, settings: np.ndarray) -> Prediction:
    if (share := np.isnan(outputs).mean(axis=(0, 1, 3)).max()) > MAX_IMPOSSIBLE:
        warnings.warn(
            f"The simulator is not finite for up to {share:.0%} of the cases predicted; the "
            "prediction describes only the rest.",
            stacklevel=4,
        )
    draws = xr.DataArray(
        outputs,
        dims=("population", "case", "condition", "output"),
        coords={"output": list(problem.output_names)},
    )
    return Prediction(draws, as_frame(problem, settings))
