"""A posterior with what is needed to judge it and to use it."""

import copy
import pickle
import warnings
from typing import Any, NoReturn

import cloudpickle
import numpy as np
import pandas as pd

from .._checks import Seed, choice, count, fraction
from .._compat import Trace, groups_of, make_trace
from ..diagnostics.checks import CHECKS
from ..diagnostics.fit import Finding, Fit
from ..likelihood.study import Emulator, Study, as_given
from ..problem import InverseProblem
from ..problem.series import shown
from ..trace.draws import posterior_of
from ..trace.layout import dataset
from ..trace.new_cases import new_cases
from .cases import case_position, case_table
from .loo_trace import loo_trace
from .pointwise import pointwise_log_likelihood
from .prediction import Prediction, predict, predict_case
from .reweighting import reweight
from .settings import chosen_design, chosen_settings
from .summary import Summary, parameter_table
from .units.flags import flag_findings
from .units.reading import read_units
from .units.record import Record, UnitDraws, check_has_population, record_of

# The units whose inputs a fleet's summary lists.
MAX_LISTED = 12


class Result(Fit):
    """What `calibrate` returns. Wrap your own trace in one to use the same summary and plots.

    Parameters
    ----------
    problem, emulator, emulator_error
        As given to `build_model` or `sample`.
    idata : trace

    Attributes
    ----------
    convergence : diagnostics.Convergence
    accuracy : diagnostics.Accuracy
        The emulator's estimated effect on the posterior; None without an emulator, or X.
    runs : DataFrame
        A row per run, in order: inputs, conditions, any `experiment`, outputs, `status`, `origin`,
        `message`, `seconds` and `attempts`, then any further outputs. A curve is an array in its
        cell.
    history : DataFrame
        By the number of good runs: the estimated `distance` and its `bound`, and `q2`.
    verification : DataFrame
        A row per verification run and output: `predicted`, `sd`, `actual`, and the standardised
        error `z`.

    Notes
    -----
    A result can be copied and pickled. A true simulator is pickled with it, by `cloudpickle`.
    """

    def __init__(
        self,
        problem: InverseProblem,
        emulator: Emulator,
        idata: Trace,
        *,
        emulator_error: str = "joint",
    ) -> None:
        super().__init__(Study(problem, emulator, emulator_error), idata)
        self.emulator = as_given(problem, fitted) if (fitted := self.study.emulators) else emulator
        self.emulator_error = emulator_error
        self.history = pd.DataFrame(columns=["distance", "bound", "q2"]).rename_axis("runs")

    def summary(self) -> Summary:
        """The parameters, and in plain words whether to trust them."""
        problem, findings = self.problem, [(fine, text) for fine, text in self.findings(CHECKS)]
        counts = self.runs["status"].value_counts()
        others = "".join(
            f", {counts[s]} {s}"
            for s in ("failed", "killed", "withdrawn", "pending")
            if s in counts
        )
        source = (
            f"{counts.get('done', 0)} good runs{others}" if len(self.runs) else "true simulator"
        )
        title = f"Population of {len(problem.case_labels)} cases ({source})"
        if not problem.varying.size:
            title = f"Shared inputs, from {len(problem.observed)} observations ({source})"
        return Summary(title, parameter_table(self.idata, problem), findings)

    def draw_inputs(
        self, size: int = 1000, *, covariates: Any = None, random_seed: Seed = None
    ) -> pd.DataFrame:
        """Inputs of new cases in natural units, within the bounds, each from its own (m, C).

        `covariates` is a dict with a value each; by default the cases are like the observed ones.
        """
        rng, problem = np.random.default_rng(random_seed), self.problem
        which = rng.integers(len(self.draws.m), size=count(size, "size"))
        design = chosen_design(problem, covariates, np.empty((1, 0)))
        x = new_cases(self.draws, which, 1, rng, design)[:, 0]
        points = self.study.natural(self.study.points(x, self.study.conditions[0]))
        return pd.DataFrame(
            points[:, : len(problem.input_names)], columns=list(problem.input_names)
        )

    def case_inputs(self, *, prob: float = 0.9) -> pd.DataFrame:
        """Each observed case's inputs in natural units: a row per case and varying input.

        The columns are the posterior `mean`, `sd` and `median`, and the `low` and `high` ends of a
        `prob` credible interval.
        """
        return case_table(self.draws, fraction(prob, "prob"))

    def for_case(self, case: Any) -> "Result":
        """The result to ask about `case`, or about new cases if that is None: this one.

        Whatever takes a `case` calls it first, since the units of a `Fleet` each weigh the
        calibration's draws in their own way.
        """
        return self

    def predict(
        self,
        conditions: Any = None,
        *,
        case: Any = None,
        along: Any = None,
        experiment: Any = None,
        covariates: Any = None,
        discrepancy: bool = True,
        n_cases: int = 500,
        random_seed: Seed = None,
    ) -> Prediction:
        """Push `n_cases` new cases from each of 200 populations through the emulator.

        Rare events are not counted among those cases: `Prediction`'s methods draw their own, aimed
        at the tail.

        `conditions` is a table with the problem's condition columns, or None if it has none.

        With `case`, one of `problem.case_labels`, predict that observed case instead, from the
        posterior of its own inputs, and by default at its own conditions.

        For curves, each row of `conditions` is predicted at the places `along`: by default at up
        to 200 of the grid, or where the `case` was measured. A table may instead have them in a
        column. `experiment` is a label, and by default each that the `case` was in.

        `covariates` is a dict or table with one value each, or one for each row predicted. One that
        is a condition follows it; for any other left out, new cases are like the observed ones.
        `discrepancy=False` predicts the simulator alone.
        """
        rng, n_cases = np.random.default_rng(random_seed), count(n_cases, "n_cases")
        position = None if case is None else case_position(self.problem, case)
        settings = chosen_settings(self.problem, conditions, along, experiment, position)
        if position is None:
            design = chosen_design(self.problem, covariates, settings)
            return predict(self.draws, settings, design, n_cases, discrepancy, rng, self.runs)
        if covariates is not None:
            raise ValueError(
                "covariates cannot be combined with case, which has its own; drop one."
            )
        return predict_case(self.draws, position, settings, discrepancy, rng, self.runs)

    def new_cases(
        self,
        observed: Any,
        *,
        conditions: Any = None,
        groups: Any = None,
        along: Any = None,
        experiments: Any = None,
        covariates: Any = None,
        noise_sd: Any = None,
        censored_below: Any = None,
        censored_above: Any = None,
        random_seed: Seed = None,
    ) -> "Fleet":
        """Infer the inputs of units in service from their measurements, with no run and no refit.

        Each unit gets the posterior that a refit with that unit added would give it. Units that
        the calibration does not describe are flagged, with a warning.

        Parameters
        ----------
        observed, conditions, groups, along, experiments, covariates
            The units' rows, as `InverseProblem` takes them. A labelled `observed` may leave
            outputs out, and `covariates` may also be one table.
        noise_sd, censored_below, censored_above : optional
            By default the calibration's, whether stated or fitted. They are needed if the
            calibration's differ from row to row.
        random_seed : int or Generator, optional
        """
        check_has_population(self.draws)
        units = read_units(
            self.draws,
            covariates,
            observed=observed,
            conditions=conditions,
            groups=groups,
            along=along,
            experiments=experiments,
            noise_sd=noise_sd,
            censored_below=censored_below,
            censored_above=censored_above,
        )
        record = record_of(self.draws, units, self.emulator, np.random.default_rng(random_seed))
        if texts := [text for fine, text in flag_findings(record.flags) if not fine]:
            warnings.warn(" ".join([*texts, "See the result's flags."]), stacklevel=2)
        return Fleet(self, record)

    def log_likelihood(self, *, random_seed: Seed = None) -> Trace:
        """The trace with a `log_likelihood` group for `az.loo`: log p(y_i | m, C) for each case.

        X_i is integrated out by importance sampling, and the emulator's error is taken as marginal.
        For `az.loo_pit` and ArviZ's other predictive checks, use `loo_trace`.
        """
        rng, sizes = np.random.default_rng(random_seed), posterior_of(self.idata).sizes
        values = pointwise_log_likelihood(self.draws, rng)
        values = values.reshape(sizes["chain"], sizes["draw"], -1)
        group = dataset(self.problem, {"y": values}, {"y": ("case",)})
        return make_trace(groups_of(self.idata) | {"log_likelihood": group})

    def loo_trace(self, output: str | None = None, *, random_seed: Seed = None) -> Trace:
        """A trace for ArviZ's predictive checks, such as `loo_pit` and `plot_ppc_interval`.

        Its `observed_data`, `posterior_predictive` and `log_likelihood` each have `y` along one
        dimension, `measurement`: the measured values of one `output`, or of all, row by row. The
        replicates are of new cases, and the `loo` functions predict a value from the other cases.

        Each value carries its whole case's log-likelihood. So where a case has several, that group
        also has the variable `cases`, which is the one for `az.loo` and `az.compare`.
        """
        names = self.problem.output_names
        outputs = list(names) if output is None else [choice(output, "output", names)]
        return loo_trace(self.draws, outputs, np.random.default_rng(random_seed))

    def reweight(
        self, simulator: Emulator, *, n_draws: int = 1000, random_seed: Seed = None
    ) -> Trace:
        """Resample the trace to the posterior of a vectorised `simulator`, at `n_draws` × n runs.

        The new posterior has the attributes `pareto_k` and `importance_ess`. Raises
        `diagnostics.UnreliableWeightsError` if k-hat is above 0.7, or less with few draws.
        """
        exact, rng = Study(self.problem, simulator), np.random.default_rng(random_seed)
        n_draws = count(n_draws, "n_draws", 100)
        return reweight(self.draws, exact, n_draws, rng)

    def __copy__(self) -> "Result":
        return _restored(type(self), self.__dict__)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        return _restored(type(self), copy.deepcopy(self.__dict__, memo))

    def __reduce__(self) -> tuple[Any, ...]:
        if self.study.emulators:
            return _restored, (type(self), self.__dict__)
        try:  # plain pickle refuses a lambda or a local function
            return _restored, (type(self), cloudpickle.dumps(self.__dict__))
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise pickle.PicklingError(
                f"This result holds the simulator {self.emulator!r}, which cannot be pickled "
                f"({error}); store result.idata instead, and wrap it in pmi.Result again."
            ) from error

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Fleet(Result):
    """What `Result.new_cases` returns: units in service, under a calibration's posterior.

    Its `problem` holds the units' rows, and its trace their `X` beside the calibration's draws of
    m, C and the global unknowns. Each unit weighs those draws by its own measurements, so for one
    unit's joint posterior with them, read `for_case(label).idata`.

    Attributes
    ----------
    calibration : Result
    flags : DataFrame
        A row per unit: whether it is `unlike_population`, a `misfit`, `outside_emulator`,
        `at_bounds`, or its posterior only `rough`.
    scores : DataFrame
        What the flags rest on: the number of `measurements`, the p-values `p_population` and
        `p_fit`, the `emulator_error` in noise sds over all of a unit's rows, and the
        `effective_draws`.
    """

    def __init__(self, calibration: Result, record: Record) -> None:
        Fit.__init__(self, record.study, record.trace())
        self.draws = UnitDraws(self.study, self.idata, record)
        self.calibration, self._record = calibration, record
        self.flags, self.scores = record.flags, record.scores
        self.emulator, self.emulator_error = calibration.emulator, calibration.emulator_error
        self.runs, self.history = calibration.runs, calibration.history
        self.verification, self.convergence = calibration.verification, calibration.convergence
        self.accuracy = None

    def summary(self) -> Summary:
        """The units' inputs, and in plain words which units not to trust."""
        n_units, n_inputs = len(self.problem.case_labels), self.problem.varying.size
        table = self.case_inputs().drop(columns="median").iloc[: MAX_LISTED * n_inputs]
        table = table.rename(columns={"low": "5%", "high": "95%"})
        table.index = pd.Index([f"{name}[{case}]" for case, name in table.index])
        title = (
            f"Inputs of {n_units} unit{'s' * (n_units > 1)}, under the population of "
            f"{len(self.calibration.problem.case_labels)} cases"
        )
        if n_units > MAX_LISTED:
            title += f" (the first {MAX_LISTED}; case_inputs() has all)"
        findings = flag_findings(self.flags)
        if not self.convergence.converged:
            findings.append(Finding(False, f"In the calibration: {self.convergence}"))
        return Summary(title, table, [(fine, text) for fine, text in findings])

    def for_case(self, case: Any) -> "Fleet":
        """One unit alone, with the calibration's draws as that unit weighs them."""
        if case is None:
            raise ValueError(
                f"case is missing; pass one of the units, {shown(self.problem.case_labels)}. For "
                "a case that has not been measured, use fleet.calibration."
            )
        position = case_position(self.problem, case)
        return Fleet(self.calibration, self._record.of_unit(position, self.emulator))

    def predict(self, conditions: Any = None, *, case: Any = None, **options: Any) -> Prediction:
        """As `Result.predict`, for the unit `case`."""
        return Result.predict(self.for_case(case), conditions, case=case, **options)

    def new_cases(self, observed: Any, **rows: Any) -> "Fleet":
        """Other units, or the same ones with more measurements, under the same calibration."""
        return self.calibration.new_cases(observed, **rows)

    def draw_inputs(self, *args: Any, **options: Any) -> NoReturn:
        _refuse("draw_inputs")

    def log_likelihood(self, *args: Any, **options: Any) -> NoReturn:
        _refuse("log_likelihood")

    def loo_trace(self, *args: Any, **options: Any) -> NoReturn:
        _refuse("loo_trace")

    def reweight(self, *args: Any, **options: Any) -> NoReturn:
        _refuse("reweight")


def _refuse(method: str) -> NoReturn:
    raise TypeError(
        f"{method} is about the calibration, and this result holds units in service; call "
        f"fleet.calibration.{method}."
    )


def _restored(kind: type[Result], state: dict[str, Any] | bytes) -> Result:
    result = object.__new__(kind)
    result.__dict__.update(pickle.loads(state) if isinstance(state, bytes) else state)
    return result
