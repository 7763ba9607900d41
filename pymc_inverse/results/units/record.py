"""The units' posteriors as one trace, beside the calibration's draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._compat import Trace, make_trace
from ...likelihood.study import Emulator, Study
from ...problem import InverseProblem
from ...problem.unknowns import unknowns_of
from ...trace.draws import Draws, draws_of, has_population, posterior_of
from ...trace.layout import DIMS, OWN_MODEL, dataset, derived, measured, observed_dims
from ...trace.noise import noise_draws
from .flags import flag_table
from .posterior import N_CHAINS, N_POPULATIONS, infer, study_of
from .reading import only


class Record(NamedTuple):
    """What a `Fleet` is made from."""

    study: Study  # of the units
    populations: dict[str, np.ndarray]  # m, C and the globals, a row for each draw used
    X: np.ndarray  # (draws, units, q)
    pairing: np.ndarray  # (draws, units): the row of `populations` that each X goes with
    scores: pd.DataFrame
    flags: pd.DataFrame

    def of_unit(self, position: int, given: Emulator) -> "Record":
        one = np.array([position])
        study = study_of(self.study, only(self.study.problem, one), given)
        tables = self.scores.iloc[one], self.flags.iloc[one]
        return Record(study, self.populations, self.X[:, one], self.pairing[:, one], *tables)

    def trace(self) -> Trace:
        """Several units have the calibration's draws as they were. One has those that it chose."""
        problem, is_alone = self.study.problem, self.pairing.shape[1] == 1
        rows = self.pairing[:, 0] if is_alone else np.arange(len(self.X)) % N_POPULATIONS
        values = {name: draws[rows] for name, draws in self.populations.items()} | {"X": self.X}
        return _trace(problem, values | derived(problem, values), N_CHAINS)


@dataclass(frozen=True)
class UnitDraws(Draws):
    record: Record

    @cached_property
    def inputs(self) -> np.ndarray:
        """Each unit's X with the shared inputs that it goes with."""
        if not self.problem.shared_names:
            return self.X
        shared = self.record.populations["shared"][self.record.pairing]
        return np.concatenate([self.X, shared], axis=2)


def check_has_population(draws: Draws) -> None:
    if not draws.problem.varying.size:
        raise ValueError(
            "new_cases needs inputs that vary between cases, but every input is shared or fixed; "
            "predict() already describes every unit."
        )
    # The user's model may have variables m and C, and still give X another law.
    is_own = OWN_MODEL in posterior_of(draws.idata).attrs
    if is_own or not has_population(draws.idata, draws.problem):
        raise ValueError(
            "new_cases needs the normal population N(m, C), and cannot know the law that your own "
            "model= gives a new case; add the units to the problem and sample that model again."
        )


def record_of(
    draws: Draws, units: InverseProblem, given: Emulator, rng: np.random.Generator
) -> Record:
    """`draws` are the calibration's, and `given` is its H."""
    study, populations = study_of(draws.study, units, given), _populations(draws, units)
    found = infer(Draws(study, _trace(units, populations, 1)), given, rng)
    X = np.stack([unit.X for unit in found], axis=1)
    pairing = np.stack([unit.population for unit in found], axis=1)
    columns = {
        "measurements": np.bincount(units.case_index, (~np.isnan(units.observed)).sum(axis=1)),
        "p_population": [unit.scores.p_population for unit in found],
        "p_fit": [unit.scores.p_fit for unit in found],
        "emulator_error": np.sqrt([unit.scores.emulator_share for unit in found]),
        "effective_draws": [min(unit.effective, len(X)) for unit in found],
    }
    scores = pd.DataFrame(columns, units.case_labels.rename("case"))
    scores = scores.astype({"measurements": int, "effective_draws": int})
    flags = flag_table(units, X, scores, np.array([unit.is_evened for unit in found]))
    return Record(study, populations, X, pairing, scores, flags)


def _populations(draws: Draws, units: InverseProblem) -> dict[str, np.ndarray]:
    """Draws spread over the calibration's trace, of all that the units need from it."""
    values = {"m": draws.m, "C": draws.C} | draws.globals()
    if "noise_sd" in unknowns_of(units):
        values["noise_sd"] = np.broadcast_to(
            noise_draws(draws.idata, draws.problem)[:, 0], (len(draws.m), len(units.output_names))
        )
    if "noise_length" in unknowns_of(units):
        values["noise_length"] = draws_of(draws.idata, draws.problem, "noise_length")
    which = np.linspace(0, len(draws.m) - 1, N_POPULATIONS).round().astype(int)
    return {name: each[which] for name, each in values.items()}


def _trace(units: InverseProblem, values: dict[str, np.ndarray], n_chains: int) -> Trace:
    arrays = {name: each.reshape(n_chains, -1, *each.shape[1:]) for name, each in values.items()}
    observed = dataset(units, {"y": measured(units, units.observed)}, {"y": observed_dims(units)})
    return make_trace({"posterior": dataset(units, arrays, DIMS), "observed_data": observed})
