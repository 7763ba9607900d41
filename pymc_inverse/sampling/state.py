"""A chain's state, and how its global unknowns are reported."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..problem import InverseProblem


def _nothing() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True)
class State:
    """In the target's coordinates. From `log_noise` on, the priors are normal with mean 0."""

    x: np.ndarray  # (G, q), one row per case
    m: np.ndarray
    C: np.ndarray
    log_noise: np.ndarray  # (J,): the logarithm of the factor on the target's noise_sd
    # (J, rank): those of the discrepancy, and then of the basis of the emulator's error
    weights: np.ndarray = field(default_factory=_nothing)
    log_relative: np.ndarray = field(default_factory=_nothing)  # as `log_noise`, if it is sampled
    shared: np.ndarray = field(default_factory=_nothing)  # as `Shared.from_normal` takes them
    effects: np.ndarray = field(default_factory=_nothing)  # in their prior sds


def reported(problem: InverseProblem, state: State) -> dict[str, np.ndarray]:
    """The global unknowns as a trace has them."""
    values, law = {}, problem.noise_law
    if problem.noise_prior is not None:
        values["noise_sd"] = problem.noise_prior.median * np.exp(state.log_noise)
    if law is not None and law.relative_prior is not None:
        values["relative_noise"] = law.relative * np.exp(state.log_relative)
    if state.shared.size:
        values["shared"] = problem.shared.from_normal(state.shared)[0]
    if problem.covariates is not None:
        values["effect"] = problem.covariates.scale * state.effects
    if problem.discrepancy is not None:
        values["discrepancy_weights"] = state.weights[:, : problem.discrepancy.size]
    return values


def restored(problem: InverseProblem, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fields of a state from what was `reported`, apart from the noise's sd."""
    fields, law = {}, problem.noise_law
    if law is not None and law.relative_prior is not None:
        fields["log_relative"] = np.log(values["relative_noise"] / law.relative)
    if problem.shared.columns.size:
        fields["shared"] = problem.shared.to_normal(values["shared"])
    if problem.covariates is not None:
        fields["effects"] = values["effect"] / problem.covariates.scale
    if problem.discrepancy is not None:
        fields["weights"] = values["discrepancy_weights"]
    return fields
