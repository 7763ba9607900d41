"""Which units the calibration does not describe, and why."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri_exp

from ...diagnostics.fit import Finding
from ...diagnostics.residuals.wording import listed
from ...problem import InverseProblem
from ...sampling.target import Target
from .reading import beyond_box

# For each of the two p-values. Being posterior means, they fall below it less often than that.
LEVEL = 0.005
# The emulator's error may then move a unit's inputs by as much as their posterior sd.
MAX_EMULATOR_ERROR = 1.0
MIN_EFFECTIVE = 200
# A normal that is cut at 2 sds has this share of its draws within this many sds of the cut.
EDGE_SHARE, EDGE_SDS = 0.015, 0.25

# By the columns of `Fleet.flags`: what is said if no unit is flagged, and of those that are.
WORDING = {
    "unlike_population": (
        "Every unit's inputs are like the population's.",
        "Unlike the population: {}. The population pulls such a unit's inputs towards its own, so "
        "the unit may be more extreme than reported. Check its measurements, and measure it again.",
    ),
    "misfit": (
        "The simulator fits every unit's measurements within their noise.",
        "Not fitted within the noise: {}. Check those measurements and their units. If they are "
        "right, the model or its bounds do not describe such a unit, so do not rely on its inputs.",
    ),
    "outside_emulator": (
        "Every unit is within the reach of the runs.",
        "Outside the emulator's reach: {}. The conditions lie beyond those of the runs, or the "
        "emulator's error there exceeds the noise. Add runs near those inputs and conditions.",
    ),
    "at_bounds": (
        "No unit's inputs press against the bounds.",
        "Pressing against the bounds: {}. Inputs beyond them are ruled out, so the intervals may "
        "be too short on that side. Widen the bounds and calibrate again.",
    ),
    "rough": (
        "Every unit's posterior rests on enough draws.",
        "Only roughly sampled: {}. Few of the calibration's draws suit such a unit. If its "
        "measurements are right, add them to the problem and sample it again.",
    ),
}


class Scores(NamedTuple):
    """Of each unit at one draw, or of one unit on average."""

    p_population: np.ndarray  # that a new case lies further from m, in the metric of C
    p_fit: np.ndarray  # that fresh noise is larger than the unit's residuals
    emulator_share: np.ndarray  # the emulator's error variance over the noise's, summed


def scores_at(target: Target, m: np.ndarray, C: np.ndarray, x: np.ndarray) -> Scores:
    """At one candidate for each unit.

    At a posterior draw, X's squared distance from m is χ², and so is the sum of the residuals'
    squared normal scores (Johnson, 2007). A censored value counts only if the fit is on the wrong
    side of its limit.
    """
    data, noise = target.data, target.noise
    distance = -2 * target.population.log_density(x, m, C)[:, 0]

    at, is_seen = target.response.moments(data.points(x)), ~np.isnan(data.observed)
    z = (data.observed - at.mean) / np.sqrt(noise.squared_scale(at))
    counts = is_seen & (noise.side * z >= 0)
    normal_scores = ndtri_exp(noise.family.log_cdf(-np.abs(z)))
    squares = np.where(counts, normal_scores**2, 0).sum(axis=1) + noise.leftover.squares.sum(axis=1)
    n_squares = data.by_case(counts.sum(axis=1) + noise.leftover.counts.sum(axis=1))
    p_fit = np.where(n_squares > 0, chdtrc(n_squares.clip(1), data.by_case(squares)), 1.0)

    share = np.where(is_seen, at.variance / noise.rough_variance(data.observed), 0).sum(axis=1)
    return Scores(chdtrc(target.q, distance), p_fit, data.by_case(share))


def flag_table(
    units: InverseProblem, X: np.ndarray, scores: pd.DataFrame, is_evened: np.ndarray
) -> pd.DataFrame:
    """X is (draws, units, q), and `scores` is `Fleet.scores`."""
    is_beyond = beyond_box(units, units.conditions, units.experiment_index).any(axis=1)
    is_extrapolated = np.bincount(units.case_index, is_beyond) > 0
    low, high = units.input_box
    room = np.stack([X - low, high - X])
    at_edge = (room < EDGE_SDS * X.std(axis=0)).mean(axis=1).max(axis=0)
    columns = {
        "unlike_population": scores["p_population"] < LEVEL,
        "misfit": scores["p_fit"] < LEVEL,
        "outside_emulator": (scores["emulator_error"] > MAX_EMULATOR_ERROR) | is_extrapolated,
        "at_bounds": (at_edge > EDGE_SHARE).any(axis=1) & (not units.truncated),
        "rough": (scores["effective_draws"] < MIN_EFFECTIVE) | is_evened,
    }
    return pd.DataFrame(columns, scores.index)


def flag_findings(flags: pd.DataFrame) -> list[Finding]:
    findings = []
    for name, (fine, flagged) in WORDING.items():
        labels = [repr(label) for label in flags.index[flags[name]].tolist()]
        findings.append(Finding(not labels, flagged.format(listed(labels)) if labels else fine))
    return findings
