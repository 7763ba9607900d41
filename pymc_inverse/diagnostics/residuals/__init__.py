"""The residuals that the checks of the model's fit share."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...trace.draws import Draws, noise_of
from ...trace.noise import noise_draws
from .inputs import one_draw
from .replicates import Replicates
from .screening import emulator_share, screen
from .shared_error import without_shared_error
from .split import CutOff, Parameters, Refit
from .tangents import Tangents


class Verdict(NamedTuple):
    """A check's answer: an objection, or a few words for what it did not find."""

    p_value: float  # allowing for all that the check tried
    fine: bool
    text: str


class Residuals:
    """A posterior's residuals, with X integrated out. They depend on the trace alone.

    Attributes
    ----------
    outliers : list of Outlier, or None if the data are too few to tell
    split : Split
        The residuals of the other data, refitted without the outliers and the emulator's error.
    emulator_share : (n, p) array
        The part of each residual's variance that was the emulator's error.
    """

    def __init__(self, draws: Draws) -> None:
        self.study, self.problem = study, problem = draws.study, draws.problem
        rng, measured = np.random.default_rng(0), ~np.isnan(problem.observed)
        root, unchanged = np.linalg.cholesky(draws.C.mean(axis=0)), np.ones(measured.shape[1])
        start = Parameters(draws.m.mean(axis=0), root, unchanged)
        noise_known = len(noise_draws(draws.idata, problem)) == 1
        self.refit = Refit(start, problem.prior, CutOff.of(problem, start, rng), noise_known)

        noise = noise_of(draws.idata, problem) ** 2
        whole = self.refit(Tangents.at(study, one_draw(draws, rng), noise, measured))
        self.outliers, kept = screen(study, whole, self.refit)
        self.emulator_share = emulator_share(kept)
        # Curvature biases a refit of m where the data say little, so it only undoes the outliers.
        m = start.m + kept.parameters.m - whole.parameters.m
        start = start._replace(m=m, noise_factor=kept.parameters.noise_factor)
        anchored = self.refit._replace(start=start, moves_m=False)
        self.split = without_shared_error(study, kept.tangents, anchored, rng)

    @cached_property
    def replicates(self) -> Replicates:
        # Unlike a refit, the posterior allows for curvature and bounds; but outliers distort it.
        m, root, _ = self.split.parameters if self.outliers else self.refit.start
        return Replicates.of(self.study, self.split, m, root @ root.T, np.random.default_rng(1))
