"""How far the emulator's posterior may be from the true simulator's, without further runs."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..emulator.fitting.system import JITTER
from ..emulator.kriging import Kriging
from ..emulator.predictor.moments import covariance
from ..likelihood.study import Study
from ..sampling.stopping import MIN_ESS
from ..trace.draws import Draws, evenly, misfit_of
from ..trace.influence import influence_of, quantities
from .refits import refit_shifts

# The first-order sd leaves out higher orders. On the benchmarks' tuning problems, these factors
# take it to the median distance, and then past its 9th decile.
EXPECTED_FACTOR, BOUND_FACTOR = 1.3, 2.2
# The same for emulators with transforms, whose variance allows for their hyperparameters' error.
LEARNED_FACTORS = 1.0, 2.0
# n normal draws lie about 1.3 / √n sds from their law, and rarely twice as far.
MONTE_CARLO = 2.6
GOOD_ENOUGH = 0.5
MAX_POINTS = 2000
# The emulator's error, as a share of the observations' spread, from which it drowns them. The
# posterior then falls back on the prior, where no small change of the error would move it.
DROWNING = 0.5
MAX_SHIFT = 10.0


@dataclass(frozen=True)
class Accuracy:
    """The emulator's effect on the posterior, in posterior standard deviations.

    Attributes
    ----------
    distance : float
        The expected shift, averaged over each m and log sd, and any shared input and effect.
    bound : float
        What that average is unlikely to exceed. It allows for the Monte Carlo error of a converged
        trace, which `tolerance` is not asked to cover.
    by_parameter : dict
        The expected shift of each.
    leave_one_out : float
        The root-mean-square leave-one-out error of the runs near the posterior, in the emulator's
        own sds, for the worst output. Well above 1, it has raised the figures above.
    """

    distance: float
    bound: float
    by_parameter: dict[str, float]
    leave_one_out: float = 1.0

    def __str__(self) -> str:
        verdict = "is good enough" if self.bound <= GOOD_ENOUGH else "could use more runs"
        worst = max(self.by_parameter, key=self.by_parameter.__getitem__)
        if self.distance >= MAX_SHIFT:
            return "The emulator is of no use yet: its error drowns the observations."
        text = (
            f"The emulator {verdict}: its error moves the estimates by about {self.distance:.2f} "
            f"posterior sds (likely under {self.bound:.2f}), most of all {worst}."
        )
        if self.leave_one_out >= 2:
            text += (
                f" That allows for leave-one-out errors near the posterior of "
                f"{self.leave_one_out:.1f} times what it claims."
            )
        return text


def estimate_accuracy(draws: Draws, ess: float = np.inf, refit: bool = True) -> Accuracy:
    """Given the trace's `ess`, the bound allows for Monte Carlo error, up to a converged one's.

    To `refit` takes several fits, and can only raise the estimate.
    """
    study, rng = draws.study, np.random.default_rng(0)
    influence = influence_of(draws)
    learned = all(emulator.transforms for emulator in study.emulators)
    usual, margin = LEARNED_FACTORS if learned else (EXPECTED_FACTOR, BOUND_FACTOR)
    squares, refitted, left_outs = 0.0, 0.0, []
    for e, (source, emulator) in enumerate(zip(draws.sources, study.emulators, strict=True)):
        points, effect = influence.on_errors(draws, e, MAX_POINTS, rng)
        error = covariance(source.kernels, points, points)[:, None]
        left_outs.append(leave_one_out_near(study, emulator, points))
        # The usual factor already allows for some overconfidence.
        factor = np.maximum(left_outs[-1], usual)
        squares += factor**2 @ ((effect @ error) * effect).sum(axis=(1, 3))
        if refit:
            # `effect` is for an error in the kernels' units, which may not be the outputs'.
            unit = np.sqrt(emulator.variance_[: len(effect)] / source.kernels.variance)
            of_outputs = effect[:, 0] / unit[:, None, None]
            refitted += refit_shifts(draws.problem.parts[e], emulator, points, of_outputs) ** 2
    shifts, left_out = np.sqrt(np.maximum(squares, 0)), np.array(left_outs)
    # An error in the slopes acts through the gaps to the data, so a misfit amplifies it.
    shifts *= np.sqrt(misfit_of(draws.idata) or 1)
    # A fit to fewer runs overstates the error, so the two meet half-way.
    shifts = np.maximum(shifts, np.sqrt(shifts * np.sqrt(refitted)))
    share = _share_of_spread(draws, np.maximum(left_out, 1), rng)
    if share > DROWNING:
        shifts = np.maximum(shifts, min(share, MAX_SHIFT))

    names = quantities(draws.problem)
    distance, by_parameter = float(shifts.mean()), dict(zip(names, shifts.tolist(), strict=True))
    worst = float(np.sqrt((left_out**2).mean(axis=0)).max())
    bound = np.hypot(margin * distance, MONTE_CARLO / np.sqrt(np.fmax(ess, MIN_ESS)))
    return Accuracy(distance, float(bound), by_parameter, worst)


def _share_of_spread(draws: Draws, left_out: np.ndarray, rng: np.random.Generator) -> float:
    """The emulator's error over the observations' spread, for the worst output."""
    problem, study = draws.problem, draws.study
    rows = evenly(len(problem.observed), MAX_POINTS)
    x = draws.some_inputs(MAX_POINTS // rows.size, rng)[:, problem.case_index[rows]]
    variance = study.response.moments(np.concatenate(study.points(x, study.conditions[rows])))[1]
    variance = (
        variance.reshape(len(x), rows.size, -1) * left_out[problem.experiment_index[rows]] ** 2
    )
    noise = np.nanmean(np.where(np.isnan(problem.observed), np.nan, draws.noise_sd**2), axis=0)
    spread = np.nanvar(problem.observed, axis=0) + noise
    return float(np.sqrt(variance.mean(axis=(0, 1)) / spread).max())


def leave_one_out_near(study: Study, emulator: Kriging, points: np.ndarray) -> np.ndarray:
    """For each kernel, the rms standardised leave-one-out error of the runs near these points."""
    runs, actual = study.space.to_working(emulator.X_train_), emulator.y_train_
    mean, sd = (values.reshape(actual.shape) for values in emulator.leave_one_out())
    # Predictions claim none of the jitter, so it excuses no error.
    jitter = JITTER * emulator.variance_ * emulator.gain(mean, emulator.X_train_) ** 2
    sd = np.sqrt(np.maximum(sd**2 - jitter, 1e-3 * sd**2))
    # Rounding is no error, though the sd of an output that the trend fits exactly is smaller yet.
    sd += 1e-12 * np.abs(actual).max(axis=0) + 1e-100
    size, squares = emulator.kernels_.variance.size, []
    for j, length in enumerate(emulator.length_scale_[:size]):
        weight = emulator.output_weight_[j::size]
        z2 = (actual - mean)[:, j::size] ** 2 @ weight / (sd[:, j::size] ** 2 @ weight)
        closeness = 1 / (cdist(points / length, runs / length, "sqeuclidean") ** 2 + 1e-24)
        squares.append((closeness @ z2 / closeness.sum(axis=1)).mean())
    return np.sqrt(squares)
