"""The sampler's target at each draw of a trace."""

from dataclasses import replace

import numpy as np

from ..emulator.study import Study
from ..sampling.state import restored
from ..sampling.target import Target
from ..trace.draws import Draws, length_draws
from ..trace.noise import noise_draws


class Targets:
    """Call it with a draw's number, or None for the middle of the posterior.

    The target has been `given` its globals, and its noise needs a `log_noise` of 0.
    """

    def __init__(self, study: Study, draws: Draws, beside_X: bool = False) -> None:
        self.target, idata, problem = Target(study), draws.idata, draws.problem
        lengths = length_draws(idata, problem, beside_X)
        self.noise = (
            noise_draws(idata, problem, beside_X),
            np.zeros(1) if lengths is None else lengths,
        )
        self.globals, self.log_noise = draws.globals(beside_X), np.zeros(self.target.n_outputs)
        self._noise_set = False

    @property
    def vary(self) -> bool:
        return bool(self.globals) or max(map(len, self.noise)) > 1

    def __call__(self, s: int | None) -> Target:
        def pick(values: np.ndarray) -> np.ndarray:
            return np.median(values, axis=0) if s is None else values[s % len(values)]

        target = self.target
        if not self._noise_set or max(map(len, self.noise)) > 1:
            target.set_noise(pick(self.noise[0]), float(pick(self.noise[1])))
            self._noise_set = True
        fields = restored(target.problem, {k: pick(v) for k, v in self.globals.items()})
        state = target.state_of(np.empty(0), None, None, 0 * target.global_precision)
        return target.given(replace(state, **fields))
