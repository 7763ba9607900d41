"""From a propagation's records to its `Prediction`."""

import copy
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..campaign.storing.record import Record, runs_table
from ..diagnostics.fit import Finding
from ..propagation.ensemble import Ensemble, Entry
from ..propagation.error import N_PIVOTS
from ..propagation.fitted import farthest_case
from ..propagation.outputs import Output, with_error
from ..propagation.samples import plain_cases
from ..results.prediction import DEFAULT_CASES, N_POPULATIONS, Prediction
from ..results.risk_summary import Context
from ..trace.draws import evenly
from .aiming import Round
from .emulation import EmulatedOutput
from .planning import LEAST_RUNS, N_AGREEING, Planner
from .task import Task

# The plain draws of a single population.
N_SINGLE = 2**14
# The share of the runs at one extreme value from which the output is taken to be cut off.
CLIPPED_SHARE = 0.2
# The share of a tail from which an extrapolated discrepancy is pointed out.
NOTABLE_UNOBSERVED = 0.1


@dataclass(frozen=True)
class OnlyOutput:
    """The source of an ensemble that has one entry."""

    output: Output

    def __call__(self, entry: Entry) -> Output:
        return self.output


def conclude(
    planner: Planner, output: EmulatedOutput, records: list[Record], tolerance: float | None
) -> Prediction:
    task = planner.task
    whom, farthest = "known inputs" if task.result is None else "one case", None
    if task.result is not None and task.population.size > 1:
        whom, farthest = "new cases", farthest_case(task.result.draws)
    findings = _findings(planner, output, records, tolerance)
    if clipped := _clipped(output):
        warnings.warn(clipped, stacklevel=4)
        findings.append(Finding(False, clipped))
    context = Context(
        whom,
        farthest,
        question=planner.question,
        runs=runs_table(records, task.setup),
        rounds=tuple(planner.rounds(records, output)),
        findings=tuple(findings),
    )
    if output.is_flat:
        output = _only_among_runs(output)
    ensemble = _plain_draws(output, planner.rng("final"))
    return Prediction._of(ensemble, [task.target.name], _settings(task), context)


def _clipped(output: EmulatedOutput) -> str:
    """What to say if many runs share their least or greatest value; empty if not."""
    values = output.runs.values[np.unique(output.runs.points, axis=0, return_index=True)[1]]
    for end in (values.min(), values.max()):
        if (n_equal := (values == end).sum()) >= max(LEAST_RUNS, CLIPPED_SHARE * len(values)):
            return (
                f"{n_equal} of {len(values)} runs gave exactly {end:g}, so the output seems to be "
                "cut off there, which an emulator cannot follow. Let the simulator return a margin "
                "that goes on varying, such as the level less the crest in place of the overflow."
            )
    return ""


def _only_among_runs(output: EmulatedOutput) -> EmulatedOutput:
    """An emulator of equal runs claims no error, but knows nothing of what lies beyond them."""
    narrowed, good = copy.copy(output), output.reach.good
    cure = "Those bounds are the runs' own, which all gave the same output."
    narrowed.reach = replace(output.reach, low=good.min(axis=0), high=good.max(axis=0), cure=cure)
    return narrowed


def _plain_draws(output: EmulatedOutput, rng: np.random.Generator) -> Ensemble:
    which = evenly(output.population.size, N_POPULATIONS)
    is_single = which.size == 1
    size = N_SINGLE if is_single else DEFAULT_CASES
    size = size if output.n_scores else output.population.n_atoms or 1
    guess = output.guess(plain_cases(output, which, size, rng))
    basis = output.error_basis(guess.points, rng)
    assert basis is not None
    # A population's cases share a function for the error. If it is the only one, each has its own.
    weights = rng.standard_normal((which.size, size if is_single else 1, N_PIVOTS))
    drawn = with_error(guess.mean, guess.sd * np.vecdot(basis(guess.points), weights), guess.growth)
    best, drawn = (values[..., None, None] for values in (guess.mean, drawn))
    seed = int(rng.integers(2**62))
    return Ensemble(best, drawn, guess.unknown[..., None], OnlyOutput(output), seed)


def _settings(task: Task) -> pd.DataFrame:
    """What labels the answer: the conditions that are numbers, and the place on a curve."""
    fixed = {column.name: column.value for column in task.conditions if column.law is None}
    table = pd.DataFrame(fixed, index=range(1))
    if (part := task.target.part) is not None and task.target.curve is not None:
        places = np.array([task.target.place])
        table[part.along_name] = places if part.clock is None else part.clock.times(places)
    return table


def _findings(
    planner: Planner, output: EmulatedOutput, records: list[Record], tolerance: float | None
) -> list[Finding]:
    task, round, findings = planner.task, planner.round(output), []
    if n_earlier := len(task.earlier.values):
        findings.append(
            Finding(True, f"The emulator also has {n_earlier} runs of the calibration.")
        )
    if tolerance is not None:
        if planner.has_converged(records, output, tolerance):
            findings.append(Finding(True, f"The runs met tolerance={tolerance:g}."))
        else:
            text = (
                f"The runs ended before {N_AGREEING} fits in a row met tolerance={tolerance:g}. "
                f"The last has an error of {round.error:.2g}; raise the budget."
            )
            findings.append(Finding(False, text))
    if not round.is_witnessed:
        text = "No run has fallen in this tail, so the answer is extrapolated; raise the budget."
        findings.append(Finding(False, text))
    if task.result is None:
        return findings
    if task.result.problem.discrepancy is not None and not planner.has_discrepancy:
        text = (
            "The calibration has a discrepancy, which this answer leaves out: it is of the "
            "simulator alone. One is added only to a measured output, named as output=."
        )
        findings.append(Finding(False, text))
    if planner.has_discrepancy and (share := _share_unobserved(task, round)) > NOTABLE_UNOBSERVED:
        text = (
            f"{share:.0%} of the cases in question have conditions beyond the observed ones. "
            "The discrepancy is extrapolated there, which the interval does not allow for."
        )
        findings.append(Finding(False, text))
    if not task.result.convergence.converged:
        text = "The calibration's chains had not converged; see its own summary."
        findings.append(Finding(False, text))
    return findings


def _share_unobserved(task: Task, round: Round) -> float:
    """The share of the tails in question whose conditions lie outside the observed range."""
    assert task.result is not None
    sample, observed = round.pool.sample, task.result.problem.conditions
    d = task.points(round.pool.cases)[..., len(task.inputs) :]
    is_outside = ((d < observed.min(axis=0)) | (d > observed.max(axis=0))).any(axis=-1)
    in_tails = np.any([tail.sign * sample.best > tail.threshold for tail in round.tails], axis=0)
    weight = sample.weight * in_tails
    return float((weight * is_outside).sum() / weight.sum()) if weight.any() else 0.0
