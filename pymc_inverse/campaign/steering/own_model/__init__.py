"""Steer a campaign by the user's own PyMC model, and sample it at the end.

building   call the user's function, and find in its model what the package reads
rehearsal  find the model's mistakes on made-up runs, before any real one
steps      PyMC's steps for the model, with a metric that does not depend on its units
chains     the short chains of a round, which go on from those of the last
final      the final posterior, by `pm.sample`
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm

from ...._compat import Trace
from ....emulator.kriging import Kriging
from ....likelihood.study import Study
from ....model.live import Live
from ....model.new_cases import with_new_cases
from ....problem import InverseProblem
from ....sampling.settings import Settings
from ....sampling.stopping import Convergence
from .building import built_model
from .chains import Compiled, Ends, compile_model, ends_of, short_chains
from .final import check_settings, sample_to_convergence
from .rehearsal import made_up_emulator, rehearse

__all__ = ["ModelBuilder", "OwnModel", "check_settings", "ends_of"]

ModelBuilder: TypeAlias = Callable[[InverseProblem, Any], pm.Model]


class OwnModel:
    """The model is built twice: once on an emulator that is refitted in place, and once at the end.

    The first is built here, on made-up runs, so that a mistake in it costs no real one.
    """

    def __init__(
        self, problem: InverseProblem, build: Any, template: Kriging, coarse: bool = False
    ) -> None:
        if not callable(build) or isinstance(build, pm.Model):
            raise TypeError(
                f"model is a {type(build).__name__}; pass a function (problem, emulator) that "
                "returns a pm.Model."
            )
        self.problem = problem
        self.build = build
        self.template = template
        self.coarse = coarse
        self._live = Live([made_up_emulator(part, template, coarse) for part in problem.parts])
        self._built = built_model(problem, build, self._live.emulators)
        rehearse(self._built, self._live)
        self._compiled: Compiled | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnModel, (self.problem, self.build, self.template, self.coarse)

    def steer(
        self, emulators: Sequence[Kriging], rng: np.random.Generator, start: Ends | None = None
    ) -> Trace:
        """Short chains of what the criteria and the accuracy estimate read.

        `start` is `ends_of` the last round's trace.
        """
        self._live.update(emulators)
        if self._compiled is None:
            self._compiled = compile_model(self._built)
        return short_chains(self._built, self._compiled, rng, start)

    def sample(
        self,
        emulators: Sequence[Kriging],
        settings: Settings,
        rng: np.random.Generator,
        progressbar: bool,
    ) -> tuple[Trace, Convergence, Study]:
        """The final posterior, and the study of the model's `Measurements`."""
        built = built_model(self.problem, self.build, emulators)
        idata, convergence = sample_to_convergence(built, settings, rng, progressbar)
        if "X" in built.known:
            idata = with_new_cases(idata, built.model, built.known["X"], self.problem, rng)
        return idata, convergence, built.study
