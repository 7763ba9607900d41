"""Draw measurements from the density that `density` states."""

import numpy as np

from ..emulator.predictor.moments import covariance
from ..likelihood.noise import draw_tables, noise_of
from ..likelihood.response import Moments
from ..likelihood.segment_sites import EmulatedSites
from ..likelihood.study import Study
from ..trace.draws import with_shared
from .density import JITTER, Parameters, discrepancy, error_shape


def draw_measurements(study: Study, given: Parameters, rng: np.random.Generator) -> np.ndarray:
    """A table, (n, p)."""
    problem = study.problem
    variance = np.ones(problem.observed.shape)
    variance[~np.isnan(problem.observed)] = given.noise_sd**2
    noise = noise_of(problem, variance, relative=given.further.get("relative_noise"))
    at = _response(study, given, variance, rng)
    lengths = given.further.get("noise_length")
    return draw_tables(problem, noise, at, discrepancy(study, given), lengths, rng)


def _response(
    study: Study, given: Parameters, noise_variance: np.ndarray, rng: np.random.Generator
) -> Moments:
    """With the error that rows share drawn into the mean, and the variance of the rest."""
    problem, sites, joint = study.problem, study.sites, study.couples_sites
    shared = given.further.get("shared", np.empty(0))
    points = study.row_points(
        with_shared(given.X[None, :, : problem.varying.size], shared[None])[0]
    )
    mean, variance = study.response.moments(points)
    if isinstance(sites, EmulatedSites) and (joint or problem.noise_law is None):
        coefficients, spread = sites.coefficients(points[sites.rows, :-2], joint)
        coefficients += sites.sd * _errors(study, spread, given, rng).swapaxes(0, 1)
        where = sites.measured.row, sites.measured.output
        mean[where], variance[where] = sites.values(coefficients), sites.truncation
        if problem.noise_law is None:
            variance[where] = noise_variance[where] * (sites.inflation**2 - 1)
    elif joint:
        mean += _errors(study, covariance(study.predictor, points, points), given, rng)[..., 0].T
        variance[:] = 0
    return Moments(mean, variance)


def _errors(
    study: Study, spread: np.ndarray, given: Parameters, rng: np.random.Generator
) -> np.ndarray:
    """(J, sites, K), with the sites' variance or covariance: the model's own, or fresh ones."""
    shape, standard = error_shape(study), given.further["errors"]
    if standard.size:
        largest = spread.max(axis=(1, 2), keepdims=True)
        factor = np.linalg.cholesky(spread + (JITTER * largest + 1e-30) * np.eye(shape[1]))
        return factor @ standard.reshape(shape)
    if spread.ndim == 2:
        return np.sqrt(spread)[..., None] * rng.standard_normal(shape)
    values, vectors = np.linalg.eigh(spread)
    return vectors @ (np.sqrt(values.clip(0))[..., None] * rng.standard_normal(shape))
