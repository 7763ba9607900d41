"""Take the emulator's error out of the residuals.

It is smooth, so nearby rows share it and it would pass for a pattern, whichever `emulator_error`
was sampled with. Written as Φ w with w ~ N(0, I), it can be drawn given the data and subtracted.
What is left is distributed as if the simulator itself had been used.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ...emulator.predictor.moments import covariance
from ...likelihood.segment_sites import EmulatedSites
from ...likelihood.sites import Table
from ...likelihood.study import Study
from .split import M_WEIGHT, Parameters, Refit, Split
from .tangents import Tangents, innovations

# The rows on which Φ is built, per output; fewer where Φ would hold more numbers than this.
N_LANDMARKS, MAX_NUMBERS = (8, 64), 4_000_000
# A column of Φ is dropped if its squares sum to less than this, in units of the noise.
NEGLIGIBLE = 0.01
N_REDRAWS = 8


def without_shared_error(
    study: Study, kept: Tangents, refit: Refit, joint: bool, rng: np.random.Generator
) -> Split:
    """The refit of the residuals less a draw of the emulator's error."""
    if study.emulators and study.by_segment:
        return refit(_less_error_of_curves(study, kept, refit.start.noise_factor, rng))
    if not study.emulators or not (features := _features(study, kept, rng)).size:
        return refit(kept)
    rest = replace(kept, error=(kept.error - (features**2).sum(axis=-1)).clip(0))
    # X drawn under `joint` error already fits one w; otherwise it must be integrated out.
    given = replace(rest, slope=np.zeros_like(rest.slope)) if joint else rest
    w = _draw(features, Split(given, refit.start), rng)
    return refit(replace(rest, gap=rest.gap - features @ w))


def refitted_discrepancy(
    tangents: Tangents,
    columns: np.ndarray,
    weights: np.ndarray,
    refit: Refit,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Parameters]:
    """Draw its weights again under the refit's C. Under a wider one, a draw is itself a pattern.

    `tangents` are less the discrepancy with these `weights`. Returns their change.
    """
    size = columns.shape[1]
    features = (columns[:, :, None] * np.eye(size)[..., None]).reshape(len(columns), size, -1)
    whole, drawn = replace(tangents, gap=tangents.gap + features @ weights.ravel()), weights
    parameters = refit(tangents).parameters
    for _ in range(N_REDRAWS):
        drawn = _draw(features, Split(whole, parameters), rng)
        rest = replace(whole, gap=whole.gap - features @ drawn)
        parameters = refit._replace(start=parameters)(rest).parameters
    return drawn.reshape(weights.shape) - weights, parameters


def _less_error_of_curves(
    study: Study, kept: Tangents, noise_factor: np.ndarray, rng: np.random.Generator
) -> Tangents:
    """Each curve's own rows show its error, given its inputs."""
    problem, make = study.problem, study.sites_of(kept.used)
    assert isinstance(make, EmulatedSites)
    sites = make(Table(problem.observed, np.sqrt(kept.noise * noise_factor), kept.length))
    points = study.points(kept.x[problem.case_index[sites.rows]], sites.conditions)
    response = make.draw_response(sites.observed, sites.noise.variance, sites.response, points, rng)
    where = make.measured.row, make.measured.output
    gap, inflation = np.zeros((2, *kept.gap.shape))
    gap[where] = problem.observed[where] - response
    inflation[where] = make.inflation**2 - 1
    gap = innovations(problem, gap, kept.noise, kept.length)
    return replace(kept, gap=gap, error=kept.noise * inflation)


def _draw(features: np.ndarray, rest: Split, rng: np.random.Generator) -> np.ndarray:
    n, p, size = features.shape
    # A shift of m is left free, since it can stand in for part of the error.
    columns = np.concatenate([features, rest.tangents.slope @ rest.parameters.root], axis=-1)
    columns *= rest.weight[..., None]
    flat = columns.reshape(n * p, -1)
    precision = flat.T @ rest.solve(columns).reshape(n * p, -1)
    values, vectors = np.linalg.eigh(precision)
    precision = (vectors * values.clip(1e-12 * values[-1])) @ vectors.T
    root = np.linalg.cholesky(
        precision + np.diag(np.where(np.arange(len(values)) < size, 1, M_WEIGHT))
    )
    half = solve_triangular(root, flat.T @ rest.residual.ravel(), lower=True)
    return solve_triangular(root.T, half + rng.standard_normal(half.size))[:size]


def _features(study: Study, tangents: Tangents, rng: np.random.Generator) -> np.ndarray:
    """Φ, (n, p, columns), by Nyström's method."""
    n, p = tangents.used.shape
    points = study.row_points(tangents.x)
    landmarks = rng.permutation(n)[: np.clip(MAX_NUMBERS // (n * p * p), *N_LANDMARKS)]
    blocks = []
    for j, cross in enumerate(covariance(study.predictor, points[landmarks], points)):
        values, vectors = np.linalg.eigh(cross[:, landmarks])
        # Negative eigenvalues show how large the rounding error is.
        real = values > max(1e-8 * values[-1], -10 * values[0], 0)
        columns = cross.T @ (vectors[:, real] / np.sqrt(values[real]))
        columns = columns[:, (tangents.used[:, j] / tangents.noise[:, j]) @ columns**2 > NEGLIGIBLE]
        blocks.append(columns[:, None] * np.eye(p)[j, :, None])
    return np.concatenate(blocks, axis=-1)
