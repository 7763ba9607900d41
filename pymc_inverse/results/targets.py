"""The sampler's target at each draw of a trace."""

from dataclasses import replace

import numpy as np

from ..likelihood.study import Study
from ..sampling.target import Target, build_target
from ..trace.draws import NOISE_NAMES, Draws, length_draws
from ..trace.noise import noise_draws


class Targets:
    """Call it with a draw's number, or None for the middle of the posterior.

    The target that it returns has marginal error, and has been given its globals.
    """

    def __init__(self, study: Study, draws: Draws, beside_X: bool = False) -> None:
        self.noise_sd = noise_draws(draws.idata, draws.problem, beside_X)
        self.lengths = length_draws(draws.idata, draws.problem, beside_X)
        self.globals = draws.globals(beside_X)
        self.noise_varies = len(self.noise_sd) > 1 or draws.problem.noise_length_prior is not None
        target = build_target(study)
        self.target = replace(target, unknowns=target.unknowns.without(*NOISE_NAMES))
        self.target = self._with_noise(None)

    @property
    def vary(self) -> bool:
        return bool(self.globals) or self.noise_varies

    def __call__(self, draw: int | None) -> Target:
        target = self._with_noise(draw) if self.noise_varies else self.target
        reported = {name: _pick(values, draw) for name, values in self.globals.items()}
        return target.given(target.unknowns.restored(reported))

    def _with_noise(self, draw: int | None) -> Target:
        length = None if self.lengths is None else float(_pick(self.lengths, draw))
        table = self.target.data.table
        table = table._replace(noise_sd=_pick(self.noise_sd, draw), noise_length=length)
        return self.target.with_table(table)


def _pick(values: np.ndarray, draw: int | None) -> np.ndarray:
    return np.median(values, axis=0) if draw is None else values[draw % len(values)]
