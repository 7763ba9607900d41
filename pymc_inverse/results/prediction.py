"""New cases from the fitted population, and their outputs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import as_floats, by_name, fraction
from .._compat import Trace, groups_of, make_trace
from ..diagnostics.checks.impossible import MAX_IMPOSSIBLE
from ..emulator.study import Study
from ..problem import InverseProblem
from ..problem.box import draw_within
from ..trace.draws import Draws, draws_of, evenly, length_draws, posterior_of
from ..trace.layout import dataset, measured, observed_dims
from ..trace.noise import noise_draws
from .settings import as_frame, as_working

N_POPULATIONS = 200
# The most replicated measurements that a result carries.
MAX_REPLICATES = 2_000_000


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


def draw_cases(
    idata: Trace, problem: InverseProblem, which: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """`size` inputs within the bounds from each of the draws `which`: (len(which), size, q)."""
    m, C = (draws_of(idata, problem, name)[which].repeat(size, axis=0) for name in ("m", "C"))
    return draw_within(m, C, *problem.input_box, rng).reshape(which.size, size, -1)


def predict(
    idata: Trace, study: Study, settings: np.ndarray, n_cases: int, rng: np.random.Generator
) -> Prediction:
    problem = study.problem
    which = evenly(len(draws_of(idata, problem, "m")), N_POPULATIONS)
    x = draw_cases(idata, problem, which, n_cases, rng)
    # The emulator's error does not average out over cases, so a population shares one draw of it.
    error = rng.standard_normal((which.size, 1, len(problem.output_names)))
    return _push(study, x, settings, error)


def predict_case(
    draws: Draws, case: int, settings: np.ndarray, rng: np.random.Generator
) -> Prediction:
    x = draws.X[None, :, case]
    error = rng.standard_normal((*x.shape[:2], len(draws.problem.output_names)))
    return _push(draws.study, x, settings, error)


def predictive_quantiles(
    draws: Draws,
    working: np.ndarray,
    noise_sd: np.ndarray,
    levels: Sequence[float],
    rng: np.random.Generator,
) -> np.ndarray:
    """Of a new case's measurements at rows like `study.conditions`: (levels, rows, p).

    All rows share their random numbers, so that the quantiles are smooth in the conditions.
    """
    study, (n, p) = draws.study, noise_sd.shape
    size = int(np.clip(MAX_REPLICATES // n, 1000, 4000))
    x = draw_cases(draws.idata, draws.problem, rng.integers(len(draws.m), size=size), 1, rng)
    normal, found = rng.standard_normal((size, 1, p)), []
    for rows in np.array_split(np.arange(n), -(-n * size // 200_000)):
        mean, variance = study.moments_at(x[:, 0], working[rows])
        y = mean + np.sqrt(variance + noise_sd[rows] ** 2) * normal
        finite = np.isfinite(y)
        quantile: Any = np.quantile if finite.all() else np.nanquantile
        found.append(quantile(np.where(finite, y, np.nan), levels, axis=0))
    return np.concatenate(found, axis=1)


def _push(study: Study, x: np.ndarray, settings: np.ndarray, error: np.ndarray) -> Prediction:
    """The outputs of the inputs (population, case, q), with the emulator `error` sds off."""
    problem, working = study.problem, as_working(study, settings)
    outputs = np.empty((*x.shape[:2], len(settings), error.shape[-1]))
    for own, inputs, normal in zip(outputs, x, error, strict=True):
        mean, variance = study.moments_at(inputs, working)
        own[...] = mean + np.sqrt(variance) * normal[:, None]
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


def with_replicates(idata: Trace, study: Study, rng: np.random.Generator) -> Trace:
    """Add a posterior predictive group: the same measurements, made on new cases.

    Keeping each X_i, as `pm.sample_posterior_predictive` does, would only return the data.
    """
    problem = study.problem
    n_chains, n_draws = (posterior_of(idata).sizes[dim] for dim in ("chain", "draw"))
    kept = int(np.clip(MAX_REPLICATES // (n_chains * problem.observed.size), 1, n_draws))
    which = (np.arange(n_chains)[:, None] * n_draws + np.arange(kept)).ravel()
    points = study.row_points(draw_cases(idata, problem, which, len(problem.case_labels), rng))
    shape = (n_chains, kept, *problem.observed.shape)
    mean, variance = (
        v.reshape(shape) for v in study.response.moments(points.reshape(-1, points.shape[-1]))
    )
    noise = noise_draws(idata, problem)
    if len(noise) > 1:
        noise = noise[which].reshape(n_chains, kept, *noise.shape[1:])
    normal = rng.standard_normal(shape)
    if (lengths := length_draws(idata, problem)) is not None:
        where = problem.measured.row, problem.measured.output
        for table, s in zip(normal.reshape(-1, *shape[2:]), which, strict=True):
            table[where] = problem.measured.colour(table[where], lengths[s % lengths.size])
    y = measured(problem, mean + np.sqrt(variance + noise**2) * normal)
    group = dataset(problem, {"y": y}, {"y": observed_dims(problem)})
    return make_trace(groups_of(idata) | {"posterior_predictive": group})
