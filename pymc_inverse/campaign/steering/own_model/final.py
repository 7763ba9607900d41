"""The final posterior of the user's model, by `pm.sample`."""

from typing import Any

import numpy as np
import pymc as pm

from ...._compat import Trace, restart_step
from ....sampling.settings import Settings
from ....sampling.stopping import MIN_ESS, Convergence, convergence_of
from ....trace.draws import own_draws, posterior_of
from ...running.signals import Signals
from ...running.spawning import chain_context
from .building import BuiltModel
from .steps import initial_point, steps_for

DEFAULT_DRAWS, DEFAULT_TUNE = 1000, 1000  # PyMC's
# Chains that have not converged are drawn again: long enough for this ESS, within these factors.
AIMED_ESS = 1.5 * MIN_ESS
LEAST_GROWTH, MOST_GROWTH = 2, 5


def check_settings(settings: Settings) -> None:
    for name in ("sweeps", "proposal", "thin_X"):
        if getattr(settings, name) != getattr(Settings, name):
            raise ValueError(
                f"sample_kwargs has {name}, which cannot be combined with model; drop it."
            )


def sample_to_convergence(
    built: BuiltModel, settings: Settings, rng: np.random.Generator, progressbar: bool
) -> tuple[Trace, Convergence]:
    """Sample, at greater length while the chains have not converged."""
    draws = min(settings.draws or DEFAULT_DRAWS, settings.max_draws)
    tune = DEFAULT_TUNE if settings.tune is None else settings.tune
    step, metric = steps_for(built.model, initial_point(built.model))
    metric.plan(tune)
    while True:
        restart_step(step, rng, tune, draws)
        idata = _sample_whole(
            draws,
            settings.chains,
            tune=tune,
            step=step,
            model=built.model,
            cores=settings.cores,
            mp_ctx=chain_context(),
            random_seed=rng,
            progressbar=progressbar,
            compute_convergence_checks=False,
        )
        idata = built.labelled(idata)
        convergence = convergence_of(own_draws(idata))
        if convergence.converged or draws >= settings.max_draws:
            return idata, convergence
        growth = np.nan_to_num(AIMED_ESS / convergence.ess_bulk, nan=MOST_GROWTH)
        draws = min(int(draws * np.clip(growth, LEAST_GROWTH, MOST_GROWTH)), settings.max_draws)


def _sample_whole(draws: int, chains: int, **options: Any) -> Trace:
    """Raise on Ctrl-C, where `pm.sample` goes on to its next chain and returns what it has."""
    signals = Signals()
    signals.listen()
    try:
        # The callback ends each later chain at its first draw.
        idata = pm.sample(
            draws, chains=chains, callback=lambda **_: signals.raise_if_caught(), **options
        )
    finally:
        signals.restore()
        signals.raise_if_caught()
    sizes = posterior_of(idata).sizes
    if (sizes["chain"], sizes["draw"]) != (chains, draws):  # an interrupt that was no signal
        raise KeyboardInterrupt
    return idata
