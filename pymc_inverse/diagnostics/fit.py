"""What the checks judge."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._compat import Trace
from ..emulator.study import Study
from ..sampling.stopping import Convergence
from ..trace.draws import Draws, draws_of, has_inputs
from .accuracy import Accuracy, estimate_accuracy
from .convergence import check_convergence
from .residuals import Residuals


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
        columns = [*problem.point_names, *problem.output_names]
        table = np.empty((0, len(columns)))
        if study.emulator is not None:
            table = np.hstack([study.emulator.X_train_, study.emulator.y_train_])
        self.runs = pd.DataFrame(table, columns=columns).assign(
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
    def convergence(self) -> Convergence:
        return check_convergence(self.idata)

    @cached_property
    def accuracy(self) -> Accuracy | None:
        """The emulator's estimated effect on the posterior; None without an emulator, or X."""
        if self.study.emulator is None or not has_inputs(self.idata):
            return None
        return estimate_accuracy(self.draws)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.draws)

    def findings(self, checks: Iterable[Check]) -> list[Finding]:
        found = []
        for check in checks:
            if check not in self._found:
                self._found[check] = check(self)
            found += self._found[check]
        return found
