"""The checks of a fit, a file each: `check(fit)` gives its findings, or none if it cannot apply."""

import warnings
from collections.abc import Iterable

from ...sampling.stopping import ConvergenceWarning
from ..fit import Check, Fit
from . import (
    bounds,
    chains,
    correlations,
    discrepancy,
    divergences,
    emulator,
    failed_runs,
    impossible,
    joint_error,
    mimicry,
    model,
    modes,
    noise_split,
    prior,
    reach,
    search,
    suspect_runs,
    verification,
)

# In the order of the summary.
CHECKS: list[Check] = [
    chains.check,
    divergences.check,
    modes.check,
    search.check,
    emulator.check,
    joint_error.check,
    mimicry.check,
    verification.check,
    model.check,
    discrepancy.check,
    prior.check,
    correlations.check,
    bounds.check,
    impossible.check,
    noise_split.check,
    reach.check,
    failed_runs.check,
    suspect_runs.check,
]
# Those whose objections are also warnings.
SAMPLE_WARNS: list[Check] = [
    chains.check,
    modes.check,
    search.check,
    joint_error.check,
    bounds.check,
    impossible.check,
    noise_split.check,
    suspect_runs.check,
]
CAMPAIGN_WARNS: list[Check] = [
    *SAMPLE_WARNS,
    reach.check,
    failed_runs.check,
    model.serious,
]


def warn(fit: Fit, checks: Iterable[Check], stacklevel: int) -> None:
    for check in checks:
        for fine, text in fit.findings([check]):
            if not fine:
                kind = ConvergenceWarning if check is chains.check else UserWarning
                warnings.warn(text, kind, stacklevel=stacklevel + 1)
