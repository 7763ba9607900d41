"""From a campaign's records to its `Result`."""

import warnings

import numpy as np
from rich.progress import Progress

from .._compat import Trace
from ..likelihood.study import Study
from ..results.densities import with_densities
from ..results.predictive import with_replicates
from ..results.result import Result
from ..sampling.joint.reduction import JointErrorTooCostly
from ..sampling.run import Run
from ..sampling.settings import Settings
from ..sampling.stopping import Convergence
from ..trace.draws import Draws
from .running.loop import too_few_runs
from .steering.planning import Planner
from .steering.rounds import mean_q2
from .storing.record import (
    Record,
    by_part,
    history_table,
    n_good,
    n_points,
    rounds_of,
    runs_table,
    verification_table,
)


def conclude(
    planner: Planner,
    records: list[Record],
    emulator_error: str,
    settings: Settings,
    progress: Progress,
) -> Result:
    """Fit the emulator to the good runs, and sample until converged."""
    problem, records = planner.problem, planner.judged(records)
    parts = by_part(records, problem)
    for e, own in enumerate(parts):
        if (good := n_points(own)) < (needed := planner.min_runs):
            what = f"The emulator needs {needed} good runs and has {good}."
            raise too_few_runs(problem, e, own, what)
    emulator, rng = planner.emulator(records, is_final=True), planner.rng("final")
    study = Study(problem, emulator, emulator_error)
    if planner.model is None:
        idata, convergence, study = _sampled(study, settings, rng, progress)
    else:
        progress.stop()  # PyMC shows its own
        shown = not progress.disable
        idata, convergence, study = planner.model.sample(study.emulators, settings, rng, shown)
    idata = with_replicates(Draws(study, idata), rng)
    if planner.model is None:
        idata = with_densities(Draws(study, idata))
    emulator_error = "joint" if study.joint else "marginal"
    result = Result(problem, emulator, idata, emulator_error=emulator_error)
    result.convergence = convergence
    # An earlier fit may have counted runs that have since been set aside or withdrawn.
    good = n_good(records)
    rounds = [facts for facts in rounds_of(records) if facts["runs"] <= good]
    if (accuracy := result.accuracy) is not None:
        figures = {"distance": accuracy.distance, "bound": accuracy.bound, "q2": mean_q2(study)}
        rounds.append({"runs": good, **figures})
    result.runs, result.history = runs_table(records, problem), history_table(rounds)
    result.verification = verification_table(
        [r for own in parts for r in own if r.status == "done"], problem
    )
    return result


def _sampled(
    study: Study, settings: Settings, rng: np.random.Generator, progress: Progress
) -> tuple[Trace, Convergence, Study]:
    try:
        return *Run(study, settings, rng).converge(progress), study
    except JointErrorTooCostly as error:
        # Raising would lose the runs of a campaign that has no directory.
        warnings.warn(f"{error} This result has marginal error instead.", stacklevel=5)
        study = Study(study.problem, study.emulators[0], "marginal")
        return *Run(study, settings, rng).converge(progress), study
