"""A posterior with what is needed to judge it and to use it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._checks import Seed, count
from ._compat import Trace, groups_of, make_trace
from .cautions import cautions, share_outside
from .convergence import Convergence, check_convergence
from .design.context import Draws
from .design.failures import success_chance
from .diagnostics.accuracy import GOOD_ENOUGH, Accuracy, estimate_accuracy
from .diagnostics.pointwise import pointwise_log_likelihood
from .diagnostics.prior_checks import compare_with_prior
from .diagnostics.reweighting import reweight
from .emulator.kriging import Kriging
from .prediction import Prediction, draw_cases, predict
from .problem import InverseProblem
from .report import Summary, parameter_table
from .response import (
    Simulator,
    is_joint,
    matched,
    response_of,
    unreachable,
    unreachable_message,
)
from .scales import to_natural
from .trace import dataset, draws_of, has_inputs, posterior_of

# The share of the posterior's inputs that may lie nearer a failed run than a good one.
MAX_NEAR_FAILURES = 0.05


class Result:
    """What `calibrate` returns. Wrap your own trace in one to use the same summary and plots.

    Parameters
    ----------
    problem, emulator, emulator_error
        As given to `build_model` or `sample`.
    idata : trace

    Attributes
    ----------
    runs : DataFrame
        A row per run, in order: inputs, conditions, outputs, `status`, `origin`, `message`,
        `seconds` and `attempts`.
    history : DataFrame
        By the number of good runs: the estimated `distance` and its `bound`, and `q2`.
    verification : DataFrame
        A row per verification run and output: `predicted`, `sd`, `actual`, and the standardised
        error `z`.
    """

    def __init__(
        self,
        problem: InverseProblem,
        emulator: Kriging | Simulator,
        idata: Trace,
        *,
        emulator_error: str = "joint",
    ) -> None:
        self.emulator = matched(problem, emulator) if isinstance(emulator, Kriging) else emulator
        self._response = response_of(problem, self.emulator)
        self._joint = is_joint(problem, emulator_error, isinstance(emulator, Kriging))
        draws_of(idata, problem, "C")
        self.problem, self.idata, self.emulator_error = problem, idata, emulator_error
        columns = [*problem.point_names, *problem.output_names]
        table = np.empty((0, len(columns)))
        if isinstance(emulator, Kriging):
            table = np.hstack([emulator.X_train_, emulator.y_train_])
        self.runs = pd.DataFrame(table, columns=columns).assign(
            status="done", origin="imported", message="", seconds=np.nan, attempts=1
        )
        self.history = pd.DataFrame(columns=["distance", "bound", "q2"]).rename_axis("runs")
        self.verification = pd.DataFrame(
            columns=["run", "output", "predicted", "sd", "actual", "z"]
        )

    @cached_property
    def convergence(self) -> Convergence:
        return check_convergence(self.idata)

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """The emulator's estimated effect on the posterior; None without an emulator, or X."""
        if not (isinstance(self.emulator, Kriging) and has_inputs(self.idata)):
            return None
        return estimate_accuracy(self.idata, self._response.problem, self.emulator)

    def summary(self) -> Summary:
        """The parameters, and in plain words whether to trust them."""
        problem = self.problem
        findings = [(self.convergence.converged, str(self.convergence))]
        if self.accuracy is not None:
            findings.append((self.accuracy.bound <= GOOD_ENOUGH, str(self.accuracy)))
        if len(self.verification):
            rms = float(np.sqrt((self.verification["z"] ** 2).mean()))
            verdict = "as it claims" if rms < 2 else "more than it claims, so add runs"
            findings.append(
                (
                    rms < 2,
                    f"At the verification runs the emulator erred by {rms:.1f} sds, {verdict}.",
                )
            )
        uninformed, conflicting = compare_with_prior(self.idata, problem)
        findings.append(
            (False, f"The data hardly informed {', '.join(uninformed)}, which rest on the prior.")
            if uninformed
            else (True, "The data informed every m and sd.")
        )
        findings.append(
            (False, f"The data conflict with the prior of {', '.join(conflicting)}; check both.")
            if conflicting
            else (True, "The prior and the data agree.")
        )
        troubles = self._troubles()
        if not any("outside the bounds" in trouble for trouble in troubles):
            outside = share_outside(self.idata, problem)
            verb = "cut off" if problem.truncated else "leave out"
            findings.append((True, f"The bounds {verb} {outside:.1%} of N(m, C)."))
        findings += [(False, trouble) for trouble in troubles]
        counts = self.runs["status"].value_counts()
        others = "".join(f", {counts[s]} {s}" for s in ("failed", "pending") if s in counts)
        source = (
            f"{counts.get('done', 0)} good runs{others}" if len(self.runs) else "true simulator"
        )
        title = f"Population of {len(problem.case_labels)} cases ({source})"
        return Summary(title, parameter_table(self.idata, problem), findings)

    def draw_inputs(self, size: int = 1000, *, random_seed: Seed = None) -> pd.DataFrame:
        """Inputs of new cases in natural units, within the bounds, each from its own (m, C)."""
        rng, problem = np.random.default_rng(random_seed), self.problem
        which = rng.integers(len(draws_of(self.idata, problem, "m")), size=count(size, "size"))
        x = to_natural(draw_cases(self.idata, problem, which, 1, rng)[:, 0], problem.input_scales)
        return pd.DataFrame(x, columns=list(problem.input_names))

    def predict(
        self, conditions: Any = None, *, n_cases: int = 500, random_seed: Seed = None
    ) -> Prediction:
        """Push `n_cases` new cases from each of 200 populations through the emulator.

        `conditions` is a table with the problem's condition columns, or None if it has none.
        """
        rng, n_cases = np.random.default_rng(random_seed), count(n_cases, "n_cases")
        return predict(self.idata, self.problem, self._response, conditions, n_cases, rng)

    def log_likelihood(self, *, random_seed: Seed = None) -> Trace:
        """The trace with a `log_likelihood` group for `az.loo`: log p(y_i | m, C) for each case.

        X_i is integrated out by importance sampling, and the emulator's error is taken as marginal.
        """
        rng, sizes = np.random.default_rng(random_seed), posterior_of(self.idata).sizes
        values = pointwise_log_likelihood(self.idata, self.problem, self._response, rng)
        values = values.reshape(sizes["chain"], sizes["draw"], -1)
        group = dataset(self.problem, {"y": values}, {"y": ("case",)})
        return make_trace(groups_of(self.idata) | {"log_likelihood": group})

    def reweight(
        self, simulator: Simulator, *, n_draws: int = 1000, random_seed: Seed = None
    ) -> Trace:
        """Resample the trace to the posterior of a vectorised `simulator`, at `n_draws` × n runs.

        The new posterior has the attributes `pareto_k` and `importance_ess`. Raises
        `diagnostics.UnreliableWeightsError` if k-hat is above 0.7, or less with few draws.
        """
        exact, rng = response_of(self.problem, simulator), np.random.default_rng(random_seed)
        n_draws = count(n_draws, "n_draws", 100)
        return reweight(self.idata, self.problem, self._response, exact, self._joint, n_draws, rng)

    def _troubles(self) -> list[str]:
        """What `calibrate` warns of, besides convergence."""
        problem, found = self.problem, cautions(self.idata, self.problem)
        if names := unreachable(problem, self._response):
            found.append(unreachable_message(problem, names))
        good, failed = (
            problem.to_unit(
                self.runs.loc[self.runs["status"] == s, list(problem.point_names)].to_numpy()
            )
            for s in ("done", "failed")
        )
        if len(failed) and has_inputs(self.idata):
            points = Draws(problem, self.idata).natural_points(4000, np.random.default_rng(0))
            share = (success_chance(problem.to_unit(points), good, failed) < 0.5).mean()
            if share > MAX_NEAR_FAILURES:
                found.append(
                    f"About {share:.0%} of the posterior's inputs lie where runs failed, so the "
                    "emulator is guessing there. Mend the simulator, or narrow the bounds."
                )
        return found

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
