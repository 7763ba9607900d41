"""Keep the emulators' error from standing in for a misfit of the simulator.

If the simulator misses the data, a corner of the box where the emulators know nothing explains them
better than the true solution does. One emulator is soon refuted there by a run. But many would
need a run each in every corner. So their error is left out of the likelihood.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...likelihood.study import Study
from ..target import build_target
from ..target.core import Local
from .search import Hint, Peaks, search

# From this many experiments, a campaign cannot afford to refute such a corner.
MANY = 6
# The mean square of a typical experiment's gaps, in their sds, from which they are a misfit.
MISFIT = 2.5


def peaks_of_means(
    study: Study, rng: np.random.Generator, hints: Sequence[Hint] = ()
) -> Peaks | None:
    """Those of the emulators' means alone, if the highest leaves a misfit."""
    if len(study.emulators) < MANY:
        return None
    peaks = search(build_target(study.without_error()), rng, hints)
    if not peaks.found:
        return None
    state = peaks.found[0].state
    local = Local.without_slopes(build_target(study).given(state.values), state)
    experiment = study.problem.experiment_index[study.sites.rows]
    squares = np.bincount(experiment, (local.precision * local.gap**2).sum(axis=1))
    counts = np.bincount(experiment, (local.precision > 0).sum(axis=1))
    misfit = float(np.median(squares / np.maximum(counts, 1)))
    return replace(peaks, misfit=misfit) if misfit > MISFIT else None
