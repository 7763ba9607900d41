"""Update the distance over which the noise is correlated, and with it the noise's size.

Given the inputs and a draw of the emulator's error, what is left of the data is pure noise, so a
trial costs one pass over the rows. The sites are made again only once, at the end.
"""

from typing import NamedTuple, Self

import numpy as np

from ...likelihood.segment_sites import SegmentSites
from ...problem.segments import Measured
from ...problem.unknowns import LogNormal
from ..chain import Chain
from ..costs import Cost, Costs
from ..target import Part
from ..tuning.window import Window
from .base import Move

N_TRIALS = 6
LEAST_SHARE = 0.1
# The work of a step: a constant, for each measurement, and for each entry of the new sites.
FIXED_WORK, ROW_WORK, ENTRY_WORK = 600, 0.4, 8


class Trial(NamedTuple):
    log_length: float
    log_factor: np.ndarray  # on each output's noise sd
    squares: np.ndarray  # of each output's innovations, at a factor of 1


class NoiseLength(Move):
    name, parts = "noise_length", Part.LENGTH | Part.NOISE

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        """It gets about half of the time."""
        if Part.LENGTH not in window.target.unknowns.parts:
            return None
        move = cls()
        others = [own.share * window.work(own) for own in window.moves if own.name != cls.name]
        if others:
            move.share = float(np.clip(sum(others) / window.work(move), LEAST_SHARE, 1))
        return move

    def step(self, chain: Chain) -> float:
        target, rng = chain.target, chain.rng
        table, positions = target.data.table, target.unknowns.positions(Part.NOISE)
        priors = {name: row.prior for name, row in target.unknowns.rows.items()}
        length_prior, noise_prior = priors["noise_length"], priors.get("noise_sd")
        assert isinstance(length_prior, LogNormal) and table.noise_length is not None
        measured, noise = _pure_noise(chain)
        counts = np.bincount(measured.output, minlength=target.data.n_outputs)

        def squares_at(log_length: float) -> np.ndarray:
            white = measured.whiten(noise, np.exp(log_length))
            return np.bincount(measured.output, white**2, counts.size) + 1e-300

        def log_density(trial: Trial) -> float:
            length = np.exp(trial.log_length)
            twice = np.log1p(-(measured.correlation(length) ** 2)).sum()
            twice += trial.squares @ np.exp(-2 * trial.log_factor) + 2 * counts @ trial.log_factor
            twice += length_prior.to_normal(length) ** 2
            if isinstance(noise_prior, LogNormal):
                twice += ((trial.log_factor / noise_prior.log_sd) ** 2).sum()
            return -twice / 2

        log_length, log_factor = np.log(table.noise_length), np.zeros(counts.size)
        if isinstance(noise_prior, LogNormal):
            log_factor = noise_prior.log_sd * chain.state.values[positions]
        now, accepted = Trial(log_length, log_factor, squares_at(log_length)), 0
        value, wide = log_density(now), length_prior.log_sd
        narrow = min(2 / np.sqrt(noise.size), float(wide))
        for _ in range(N_TRIALS):
            step = 2 * narrow * (wide / narrow) ** (rng.random() ** 2)
            log_length = now.log_length + step * rng.standard_normal()
            squares = squares_at(log_length)
            # The data fix the size of the innovations, so unknown noise follows to keep that.
            follows = (noise_prior is not None) * np.log(squares / now.squares) / 2
            trial = Trial(log_length, now.log_factor + follows, squares)
            trial_value = log_density(trial)
            if -rng.exponential() < trial_value - value:
                now, value, accepted = trial, trial_value, accepted + 1

        if accepted:
            length = float(np.exp(now.log_length))
            chain.target = target.with_table(table._replace(noise_length=length))
            if isinstance(noise_prior, LogNormal):
                chain.set_values(positions, now.log_factor / noise_prior.log_sd)
        return accepted / N_TRIALS

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        data = chain.target.data
        rows, entries = data.table.observed.size, data.observed.size
        return Cost(FIXED_WORK + ROW_WORK * rows + ENTRY_WORK * entries)


def _pure_noise(chain: Chain) -> tuple[Measured, np.ndarray]:
    """The measurements, and each one's noise in units of its stated sd."""
    given, table, sites = chain.given, chain.target.data.table, chain.target.data.make_sites
    assert isinstance(sites, SegmentSites)
    measured, points = sites.measured, given.data.points_at(chain.state.x)
    mean = sites.draw_response(
        given.data.observed, given.noise.variance, given.response, points, chain.rng
    )
    weights = chain.target.reported(chain.state.values).get("discrepancy_weights")
    if weights is not None:
        mean += np.vecdot(sites.discrepancy, weights[measured.output])
    sd = measured.of_table(table.noise_sd) * sites.inflation
    return measured, (measured.of_table(table.observed) - mean) / sd
