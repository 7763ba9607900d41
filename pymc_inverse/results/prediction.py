"""New cases from the fitted population, and their outputs."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import Seed, as_floats, by_name, fraction
from ..diagnostics.checks.impossible import MAX_IMPOSSIBLE
from ..propagation.effects import effects_of
from ..propagation.ensemble import Ensemble, Entry
from ..propagation.estimators import Estimate
from ..propagation.fitted import case_population, farthest_case
from ..propagation.question import Question, flag, level_of
from ..trace.draws import Draws
from ..trace.new_cases import warn_if_pushed_out
from .risk_summary import Context, doubts_of, summarise
from .settings import Request, as_frame
from .study_outputs import StudyOutputs, plain_draws
from .summary import Summary

N_POPULATIONS = 200
DEFAULT_CASES = 500  # that of `Result.predict`
# The most draws that a prediction holds unasked, which take 800 MB, and as much again without the
# emulator's error.
MAX_VALUES = 10**8
# The conditions worked on at a time.
BLOCK = 200
DIMS = "population", "case", "condition", "output"


@dataclass(frozen=True)
class Prediction:
    """The outputs of new cases, without measurement noise: what `predict` and `propagate` return.

    Answers describe the scatter between cases, averaged over the posterior of the population.
    Their intervals hold the doubt about that population, the emulator's error, and any cases whose
    output is unknown, because they lie outside the bounds or where runs failed. For a rare event,
    the methods draw further cases from its tail, so they reach far beyond `draws`.

    Attributes
    ----------
    draws : xarray.DataArray, (population, case, condition, output)
        Each population is a posterior draw of (m, C) with one drawn function for the emulator's
        error, and each case a draw of X from it. For an observed case there is one population, and
        each `case` is a posterior draw of its inputs. Outside the bounds they are extrapolated.
        They are NaN where a true simulator is not finite.
    conditions : DataFrame
        A row for each `condition`, with its place along the curve and its experiment.
    """

    draws: xr.DataArray
    conditions: pd.DataFrame
    _ensemble: Ensemble | None = field(default=None, init=False, repr=False, compare=False)
    _context: Context = field(default=Context(), init=False, repr=False, compare=False)

    @classmethod
    def _of(
        cls, ensemble: Ensemble, outputs: Sequence[str], conditions: pd.DataFrame, context: Context
    ) -> "Prediction":
        draws = xr.DataArray(ensemble.drawn, dims=DIMS, coords={"output": list(outputs)})
        prediction = cls(draws, conditions)
        vars(prediction).update(_ensemble=ensemble, _context=context)
        return prediction

    @property
    def runs(self) -> pd.DataFrame:
        """Those that `propagate` made, as in `Result.runs`. `predict` makes none."""
        return pd.DataFrame() if self._context.runs is None else self._context.runs

    @property
    def history(self) -> pd.DataFrame:
        """By the number of good runs: a rough `answer`, and the `error` that `tolerance` bounds."""
        table = pd.DataFrame(list(self._context.rounds), columns=["runs", "answer", "error"])
        return table.drop_duplicates("runs", keep="last").set_index("runs").sort_index()

    def quantile(self, levels: float | Sequence[float] = (0.05, 0.5, 0.95)) -> pd.DataFrame:
        """Predictive quantiles: a row per condition and output, and a column per level."""
        chosen = np.atleast_1d(as_floats(levels, "levels"))
        if chosen.ndim != 1 or ((chosen < 0) | (chosen > 1)).any():
            raise ValueError(f"levels={levels!r} is not valid; pass numbers between 0 and 1.")
        ensemble, columns, found = self._answers(), {}, []
        for level in chosen.tolist():
            own = [(entry, ensemble.quantile(entry, level, None)) for entry in ensemble.entries]
            columns[level] = [estimate.value for _, estimate in own]
            found += own
        self._warn_of_doubts(found)
        return pd.DataFrame(columns, self._index(ensemble.entries))

    def quantile_interval(self, level: float, *, prob: float = 0.9) -> pd.DataFrame:
        """The `quantile` at one level, and the `low` and `high` ends of a `prob` credible interval.

        An end is infinite if the cases whose output is unknown could fill the whole tail.
        """
        level, prob = level_of(level, "level"), fraction(prob, "prob")
        ensemble = self._answers()
        return self._table(
            "quantile", ensemble.entries, lambda entry: ensemble.quantile(entry, level, prob)
        )

    def exceedance(self, threshold: Any, *, below: bool = False, prob: float = 0.9) -> pd.DataFrame:
        """The chance that a new case's output tops `threshold`, or with `below` falls short of it.

        That is one number, one per output, or a dict for some of them.
        `low` and `high` bound a `prob` credible interval, which shows how well it is known.
        """
        limits, prob = self._thresholds(threshold, "threshold"), fraction(prob, "prob")
        ensemble, below = self._answers(), flag(below, "below")
        entries = [Entry(row, j) for row in range(len(self.conditions)) for j in limits]
        return self._table(
            "probability",
            entries,
            lambda entry: ensemble.exceedance(entry, limits[entry.output], below, prob),
        )

    def sensitivity(self, *, prob: float = 0.9, random_seed: Seed = None) -> pd.DataFrame:
        """Shapley effects: each varying input's and random condition's share of the variance.

        The shares add up to 1, even for correlated inputs. `low` and `high` bound a `prob` credible
        interval. It takes no further run. A population that is not normal, such as one case's
        posterior, is replaced by the normal with its mean and covariance.
        """
        ensemble, prob = self._answers(), fraction(prob, "prob")
        if ensemble.source is None:
            raise ValueError("This prediction has only draws; use one from predict or propagate.")
        rng = np.random.default_rng(ensemble.seed if random_seed is None else random_seed)
        tables = [effects_of(ensemble.source(entry), prob, rng) for entry in ensemble.entries]
        if len(tables) == 1:
            return tables[0]
        index = self._index(ensemble.entries)
        return pd.concat(tables, keys=list(index), names=list(index.names))

    def summary(
        self, *, above: Any = None, below: Any = None, quantile: float | None = None
    ) -> Summary:
        """The answer, what would narrow its interval, and in plain words whether to trust it.

        The question is by default the one that `propagate` was asked, or else three quantiles.
        """
        ensemble, questions = self._answers(), self._questions(above, below, quantile)
        asked = [
            (entry, question)
            for entry in ensemble.entries
            for question in questions.get(entry.output, [])
        ]
        return summarise(ensemble, asked, self._label, self._context)

    def _questions(self, above: Any, below: Any, quantile: Any) -> dict[int, list[Question]]:
        """By output."""
        outputs = range(self.draws.sizes["output"])
        name = Question.name_among(above=above, below=below, quantile=quantile)
        if name is None:
            return dict.fromkeys(outputs, self._context.question.parts())
        if name == "quantile":
            return {j: [Question.read(quantile=quantile)] for j in outputs}
        limits = self._thresholds(above if name == "above" else below, name)
        return {j: [Question(name, limit)] for j, limit in limits.items()}

    def _answers(self) -> Ensemble:
        if self._ensemble is not None:
            return self._ensemble
        values = self.draws.transpose(*DIMS).to_numpy()
        return Ensemble(values, values)

    def _thresholds(self, given: Any, name: str) -> dict[int, float]:
        """By the position of the output."""
        outputs = names = self.draws["output"].to_numpy().tolist()
        if isinstance(given, Mapping) and given and set(given) < set(outputs):
            names = list(given)
        values = as_floats(by_name(given, names, name), name)
        if values.shape not in ((), (len(names),)):
            raise ValueError(f"{name}={given!r} is not valid; pass 1 or {len(names)} values.")
        positions = map(outputs.index, names)
        return dict(zip(positions, np.broadcast_to(values, len(names)).tolist(), strict=True))

    def _table(
        self, name: str, entries: list[Entry], estimate: Callable[[Entry], Estimate]
    ) -> pd.DataFrame:
        found = [(entry, estimate(entry)) for entry in entries]
        self._warn_of_doubts(found, stacklevel=4)
        rows = [(each.value, *each.interval) for _, each in found]
        return pd.DataFrame(rows, self._index(entries), [name, "low", "high"])

    def _index(self, entries: list[Entry]) -> pd.MultiIndex:
        rows, outputs = np.transpose(entries)
        labels = self.conditions.iloc[rows].assign(output=self.draws["output"].to_numpy()[outputs])
        return pd.MultiIndex.from_frame(labels)

    def _label(self, entry: Entry) -> tuple[str, str]:
        """The output's name, and its conditions if there are several."""
        name = str(self.draws["output"].to_numpy()[entry.output])
        if len(self.conditions) == 1:
            return name, ""
        row = self.conditions.iloc[entry.row]
        return name, " at " + ", ".join(f"{column} = {value}" for column, value in row.items())

    def _warn_of_doubts(self, found: list[tuple[Entry, Estimate]], stacklevel: int = 3) -> None:
        for text in doubts_of(self._answers(), found):
            warnings.warn(text, stacklevel=stacklevel)


def predict(
    draws: Draws,
    request: Request,
    design: np.ndarray,
    n_cases: int,
    discrepancy: bool,
    rng: np.random.Generator,
    runs: pd.DataFrame | None = None,
) -> Prediction:
    warn_if_pushed_out(draws, design)
    outputs = StudyOutputs(draws, request.settings, design, discrepancy, runs)
    n_populations = min(outputs.population(0).size, N_POPULATIONS)
    n_values = len(request.settings) * len(draws.problem.output_names)
    n_cases = _affordable(n_cases, n_populations * n_values)
    ensemble = plain_draws(outputs, n_populations, n_cases, BLOCK, rng)
    return _prediction(draws, ensemble, request, Context(farthest=farthest_case(draws)))


def predict_case(
    draws: Draws,
    case: int,
    request: Request,
    discrepancy: bool,
    rng: np.random.Generator,
    runs: pd.DataFrame | None = None,
) -> Prediction:
    settings = request.settings
    most = max(MAX_VALUES // (len(settings) * len(draws.problem.output_names)), 1)
    population = case_population(draws, case, most)
    design = np.empty((len(settings), 0))
    outputs = StudyOutputs(draws, settings, design, discrepancy, runs, population)
    ensemble = plain_draws(outputs, 1, population.n_atoms, BLOCK, rng)
    return _prediction(draws, ensemble, request, Context("one case"))


def _affordable(n_cases: int, values_per_case: int) -> int:
    """The default number of cases gives way to memory; any other was asked for on purpose."""
    if n_cases != DEFAULT_CASES or n_cases * values_per_case <= MAX_VALUES:
        return n_cases
    fewer = max(MAX_VALUES // values_per_case, 1)
    warnings.warn(
        f"n_cases={n_cases} would take {8e-9 * n_cases * values_per_case:.1f} GB at this many "
        f"conditions, so each population has {fewer} cases. Quantiles are rougher for it, and "
        "their intervals wider. Predict fewer conditions at a time, or pass another "
        "n_cases.",
        stacklevel=4,
    )
    return fewer


def _prediction(draws: Draws, ensemble: Ensemble, request: Request, context: Context) -> Prediction:
    problem, rows = draws.problem, range(len(request.settings))
    share = max(np.isnan(ensemble.best[:, :, row]).mean() for row in rows)
    if share > MAX_IMPOSSIBLE:
        warnings.warn(
            f"The simulator is not finite for up to {share:.0%} of the cases predicted; the "
            "prediction describes only the rest.",
            stacklevel=4,
        )
    _warn_if_unreached(draws, request.settings)
    return Prediction._of(ensemble, problem.output_names, as_frame(problem, request), context)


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
