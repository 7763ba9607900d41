"""The residuals that the checks of the model's fit share."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...trace.draws import Draws, has_inputs
from ...trace.noise import noise_draws
from .inputs import draw_inputs
from .replicates import Replicates
from .screening import emulator_share, screen
from .shared_error import without_shared_error
from .split import CutOff, Parameters, Refit, Split
from .tangents import Tangents

# The share of the inputs' variance in some direction that the average case reveals.
WELL_REVEALED = 0.3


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

        noise, length = draws.noise_sd**2, draws.noise_length
        traced = has_inputs(draws.idata)
        x = draws.X[-1] if traced else draw_inputs(study, start, noise, length, measured, rng)
        tangents = Tangents.at(study, x, noise, measured, length)
        self.outliers, kept = screen(study, self.refit(tangents), self.refit)
        self.emulator_share = emulator_share(kept)

        start = start._replace(noise_factor=kept.parameters.noise_factor)
        if self.outliers:
            start = kept.parameters._replace(m=_corrected(start.m, kept))
            x = draw_inputs(study, start, noise, length, kept.used, rng)
            tangents = Tangents.at(study, x, noise, kept.used, length)
        anchored = self.refit._replace(start=start, moves_m=False)
        joint = study.joint and traced and not self.outliers
        self.split = without_shared_error(study, tangents, anchored, joint, rng)

    @cached_property
    def replicates(self) -> Replicates:
        # Unlike a refit, the posterior allows for curvature and bounds; but outliers distort it.
        m, root, _ = self.split.parameters if self.outliers else self.refit.start
        return Replicates.of(self.study, self.split, m, root @ root.T, np.random.default_rng(1))


def _corrected(m: np.ndarray, fitted: Split) -> np.ndarray:
    """`m`, moved to the refit's where the data say much. Elsewhere curvature biases a refit."""
    revealed, directions = np.linalg.eigh(fitted.information.mean(axis=0))
    known, root = directions[:, revealed > WELL_REVEALED], fitted.parameters.root
    return m + root @ known @ known.T @ np.linalg.solve(root, fitted.parameters.m - m)
