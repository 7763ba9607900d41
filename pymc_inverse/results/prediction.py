"""New cases from the fitted population, and their outputs."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import as_floats, by_name, fraction
from ..diagnostics.checks.impossible import MAX_IMPOSSIBLE
from ..trace.draws import Draws, evenly
from ..trace.new_cases import warn_if_pushed_out
from .predictive import discrepancy_at, new_outputs
from .settings import Request, as_frame, as_working

N_POPULATIONS = 200
DEFAULT_CASES = 500  # that of `Result.predict`
# The most draws that a prediction holds unasked, which take 800 MB.
MAX_VALUES = 10**8
# The conditions worked on at a time.
BLOCK = 200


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
        values = np.concatenate([np.nanquantile(b, chosen, (0, 1)) for b in self._in_blocks()], 1)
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
        tail = (1 - fraction(prob, "prob")) / 2
        with np.errstate(invalid="ignore"):
            shares = [
                (b > level).sum(axis=1) / (~np.isnan(b)).sum(axis=1) for b in self._in_blocks()
            ]
        chance = np.concatenate(shares, axis=1)
        low, high = np.nanquantile(chance, [tail, 1 - tail], axis=0)
        return self._table({"probability": np.nanmean(chance, axis=0), "low": low, "high": high})

    def _in_blocks(self) -> list[np.ndarray]:
        draws = self.draws.to_numpy()
        return [draws[:, :, block] for block in _blocks(draws.shape[2])]

    def _table(self, columns: dict[Any, np.ndarray]) -> pd.DataFrame:
        outputs = self.draws["output"].to_numpy()
        index = self.conditions.iloc[np.arange(len(self.conditions)).repeat(outputs.size)]
        index = index.assign(output=np.tile(outputs, len(self.conditions)))
        values = {name: column.ravel() for name, column in columns.items()}
        return pd.DataFrame(values, pd.MultiIndex.from_frame(index))


def predict(
    draws: Draws,
    request: Request,
    design: np.ndarray,
    n_cases: int,
    discrepancy: bool,
    rng: np.random.Generator,
) -> Prediction:
    settings = request.settings
    which, p = evenly(len(draws.m), N_POPULATIONS), len(draws.problem.output_names)
    warn_if_pushed_out(draws, design)
    n_cases = _affordable(n_cases, which.size * len(settings) * p)
    outputs = _allocated((which.size, n_cases, len(settings), p))
    # The emulator's error does not average out over cases, so a population shares one draw of it.
    error = rng.standard_normal((which.size, 1, 1, p))
    for block in _blocks(len(settings)):
        # Every block has the same new cases. Only the last moves the caller's generator on.
        own_rng = rng if block.stop >= len(settings) else copy.deepcopy(rng)
        batches = new_outputs(draws, which, n_cases, settings[block], design[block], own_rng)
        for s, rows, mean, variance in batches:
            outputs[s][:, :, block.start + rows] = mean + np.sqrt(variance) * error[s]
        if discrepancy:
            outputs[:, :, block] += discrepancy_at(draws, which, settings[block])[:, None]
    return _prediction(draws, outputs, request)


def predict_case(
    draws: Draws, case: int, request: Request, discrepancy: bool, rng: np.random.Generator
) -> Prediction:
    settings, p = request.settings, len(draws.problem.output_names)
    which = evenly(len(draws.inputs), max(MAX_VALUES // (len(settings) * p), 1))
    outputs = _allocated((1, which.size, len(settings), p))
    error = rng.standard_normal((which.size, 1, p))
    for block in _blocks(len(settings)):
        working = as_working(draws.study, settings[block])
        mean, variance = draws.study.moments_at(draws.inputs[which, case], working)
        outputs[0, :, block] = mean + np.sqrt(variance) * error
        if discrepancy:
            outputs[0, :, block] += discrepancy_at(draws, which, settings[block], beside_X=True)
    return _prediction(draws, outputs, request)


def _blocks(size: int) -> list[slice]:
    """Of the conditions, so that no working copy is as large as the draws."""
    return [slice(start, start + BLOCK) for start in range(0, size, BLOCK)]


def _affordable(n_cases: int, values_per_case: int) -> int:
    """The default number of cases gives way to memory; any other was asked for on purpose."""
    if n_cases != DEFAULT_CASES or n_cases * values_per_case <= MAX_VALUES:
        return n_cases
    fewer = max(MAX_VALUES // values_per_case, 1)
    warnings.warn(
        f"n_cases={n_cases} would take {8e-9 * n_cases * values_per_case:.1f} GB at this many "
        f"conditions, so each population has {fewer} cases. Far quantiles are rougher for it, and "
        "the intervals of exceedance wider. Predict fewer conditions at a time, or pass another "
        "n_cases.",
        stacklevel=4,
    )
    return fewer


def _allocated(shape: tuple[int, ...]) -> np.ndarray:
    try:
        return np.empty(shape)
    except MemoryError as error:
        error.add_note("Pass a smaller n_cases, or predict fewer conditions at a time.")
        raise


def _prediction(draws: Draws, outputs: np.ndarray, request: Request) -> Prediction:
    problem, blocks = draws.problem, _blocks(len(request.settings))
    share = max(np.isnan(outputs[:, :, block]).mean(axis=(0, 1, 3)).max() for block in blocks)
    if share > MAX_IMPOSSIBLE:
        warnings.warn(
            f"The simulator is not finite for up to {share:.0%} of the cases predicted; the "
            "prediction describes only the rest.",
            stacklevel=4,
        )
    _warn_if_unreached(draws, request.settings)
    array = xr.DataArray(
        outputs,
        dims=("population", "case", "condition", "output"),
        coords={"output": list(problem.output_names)},
    )
    return Prediction(array, as_frame(problem, request))


def _warn_if_unreached(draws: Draws, settings: np.ndarray) -> None:
    """Of places beyond the end of some runs' curves, where the emulator learned a stand-in."""
    for e, emulator in enumerate(draws.study.emulators):
        if emulator.reached_ is None:
            continue
        grid, places = draws.problem.parts[e].curve_grid, settings[settings[:, -1] == e, -2]
        lacking = ~emulator.reached_.reshape(grid.shape).all(axis=1)
        if (unreached := places[np.interp(places, grid.places, lacking) > 1e-6]).size:
            warnings.warn(
                f"Some runs have no value at {unreached.size} of the places predicted, such as "
                f"{grid.shown(unreached[0])}. The emulator holds their nearest value there, so "
                "that prediction is not the simulator's. Pass along= within the runs' curves, or "
                "let the simulator cover the grid.",
                stacklevel=5,
            )
            return
