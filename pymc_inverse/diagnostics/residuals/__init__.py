"""The residuals that the checks of the model's fit share."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...likelihood.sites import discrepancy_columns
from ...trace.draws import Draws, global_names, has_population
from ...trace.noise import noise_draws
from .inputs import draw_inputs
from .plain import plain_draw
from .replicates import Replicates
from .screening import emulator_share, screen
from .shared_error import refitted_discrepancy, without_shared_error
from .split import CutOff, Parameters, Refit, Split
from .tangents import Given, Tangents, innovations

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
    problem, stated : InverseProblem
        The plain problem that the checks judge, and the user's.
    outliers : list of Outlier, or None if the data are too few to tell
    split : Split
        The residuals of the other data, refitted without the outliers and the emulator's error.
    emulator_share : (n, p) array
        The part of each residual's variance that was the emulator's error.
    """

    def __init__(self, draws: Draws) -> None:
        rng, length = np.random.default_rng(0), draws.noise_length
        study, prior, m, C, x, shift, noise = plain_draw(draws, rng)
        self.study, self.problem, self.stated = study, study.problem, draws.problem
        self.normal_population = has_population(draws.idata, draws.problem)
        measured, traced = ~np.isnan(self.problem.observed), x is not None
        start = Parameters(m, np.linalg.cholesky(C), np.ones(measured.shape[1]))
        noise_known = len(noise_draws(draws.idata, draws.problem)) == 1
        noise_known &= "relative_noise" not in global_names(draws.problem)
        self.refit = Refit(start, prior, CutOff.of(self.problem, start, rng), noise_known)

        given = Given(noise, length, shift)
        x = draw_inputs(study, start, given, measured, rng) if x is None else x
        tangents = Tangents.at(study, x, given, measured)
        if draws.problem.discrepancy is not None:
            columns = discrepancy_columns(draws.problem)
            weights = draws.globals(beside_X=traced)["discrepancy_weights"][-1]
            own = innovations(study.problem, columns, noise, length)
            change, start = refitted_discrepancy(tangents, own, weights, self.refit, rng)
            self.problem = study.problem.changed(
                observed=study.problem.observed - np.vecdot(columns, change)
            )
            self.study = study = study.for_problem(self.problem)
            self.refit, traced = self.refit._replace(start=start), False
            tangents = Tangents.at(
                study, draw_inputs(study, start, given, measured, rng), given, measured
            )
        self.outliers, kept = screen(study, self.refit(tangents), self.refit)
        self.emulator_share = emulator_share(kept)

        start = start._replace(noise_factor=kept.parameters.noise_factor)
        if self.outliers:
            start = kept.parameters._replace(m=_corrected(start.m, kept))
            x = draw_inputs(study, start, given, kept.used, rng)
            tangents = Tangents.at(study, x, given, kept.used)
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
