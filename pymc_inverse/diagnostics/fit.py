"""What the checks judge."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._compat import Trace
from ..design.failures import success_chance
from ..likelihood.study import Study
from ..problem.runs import label_of, rows_of, runs_frame
from ..sampling.stopping import Convergence
from ..trace.draws import Draws, draws_of, has_inputs, own_parameters
from ..trace.modes import Mode, modes_of
from .accuracy import Accuracy, estimate_accuracy
from .convergence import check_convergence
from .residuals import Residuals
from .sensitivity import prior_sensitivity

# A mode with a smaller share has too few draws to judge the emulator by.
LARGE_MODE = 0.05


class Finding(NamedTuple):
    fine: bool
    text: str


Check = Callable[["Fit"], list[Finding]]


class Fit:
    """A posterior with its study and its runs. What is costly to derive from them is kept."""

    def __init__(self, study: Study, idata: Trace) -> None:
        problem = study.problem
        draws_of(idata, problem, "C")
        self.study, self.problem, self.idata = study, problem, idata
        emulators = study.emulators
        labels = [label_of(problem, e) for e, one in enumerate(emulators) for _ in one.X_train_]
        points = [point for one in emulators for point in one.X_train_]
        outputs = [run for one in emulators for run in one.y_train_]
        self.runs = runs_frame(problem, labels, points, outputs).assign(
            status="done", origin="imported", message="", seconds=np.nan, attempts=1
        )
        self.verification = pd.DataFrame(
            columns=["run", "output", "predicted", "sd", "actual", "z"]
        )
        self._found: dict[Check, list[Finding]] = {}

    @cached_property
    def draws(self) -> Draws:
        return Draws(self.study, self.idata)

    @cached_property
    def modes(self) -> list[Mode]:
        return modes_of(self.draws)

    @property
    def main_mode(self) -> Draws:
        """For a check that reads means or correlations, which mean nothing across modes."""
        return self.modes[0].draws

    @cached_property
    def convergence(self) -> Convergence:
        return check_convergence(self.idata)

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """The emulator's estimated effect on the posterior; None without an emulator, or X."""
        if not self.study.emulators or not has_inputs(self.idata):
            return None
        # It is the worst of any mode's, since the gap between them would hide any error.
        large = [mode.draws for mode in self.modes if mode.share >= LARGE_MODE]
        judged = [draws for draws in large if has_inputs(draws.idata)] or [self.draws]
        found = [estimate_accuracy(draws, self.convergence.ess_bulk) for draws in judged]
        return max(found, key=lambda accuracy: accuracy.bound)

    @cached_property
    def prior_sensitivity(self) -> pd.DataFrame | None:
        """What each parameter owes to the prior; None for your own model.

        `shift` is how far the prior moves it, in posterior sds, and `share` is the prior's part of
        its precision, both to first order. `swing` is about how far an end of its 90% interval
        would move without the prior, and `swing_error` is its Monte Carlo error. With several
        modes, the figures are those of the largest.
        """
        if own_parameters(self.idata):
            return None
        return prior_sensitivity(self.main_mode, self.convergence.ess_bulk * self.modes[0].share)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.main_mode)

    def findings(self, checks: Iterable[Check]) -> list[Finding]:
        found = []
        for check in checks:
            if check not in self._found:
                self._found[check] = check(self)
            found += self._found[check]
        return found


def chance_of_success(fit: Fit, points: np.ndarray, e: int) -> np.ndarray:
    """That a run of the experiment at position `e` would succeed at each natural point."""
    part, runs = fit.problem.parts[e], rows_of(fit.runs, fit.problem, e)
    made = part.to_unit(runs[list(part.point_names)].to_numpy())
    good, failed = (made[runs["status"] == status] for status in ("done", "failed"))
    return success_chance(part.to_unit(points), good, failed)
