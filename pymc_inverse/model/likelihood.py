"""The log-density of the measurements given the inputs, as a graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import Normal, StudentT
from pymc.logprob import logcdf, logp

from ..emulator.response import Exact
from ..emulator.segment_sites import CompressedSites
from ..emulator.sites import discrepancy_columns
from ..emulator.study import Study
from ..problem import InverseProblem
from ..trace.layout import measured
from .fields import FieldsOp
from .gaussian import Chained, dense, independent, of_curves
from .inverse_wishart import cholesky
from .live import tensor_of
from .ops import predict
from .simulator import SimulatorOp

# Added to the emulator's covariance before it is factorised, as a share of its largest variance.
JITTER = 1e-4


def log_density(
    study: Study, y: Any, X: Any, sd: Any, given: dict[str, Any], pointwise: bool
) -> Any:
    """`y` and `sd` are flat, and `given` is what `further.unpacked` gives."""
    problem, joint, sites = study.problem, study.couples_sites, study.sites
    length = given["noise_length"][0] if "noise_length" in given else None
    added: Any = 0.0
    if problem.discrepancy is not None:
        weights = given["discrepancy_weights"].reshape((len(problem.output_names), -1))
        added = measured(problem, (discrepancy_columns(problem) * weights).sum(axis=-1)).ravel()
    if isinstance(sites, CompressedSites):
        points = _points(study, X, given, sites.rows)[:, :-2]
        coefficients, spread = FieldsOp(study, joint)(points)
        own, back = (
            (sites.measured.segment, sites.output),
            np.argsort(Chained(problem, sd, None).order),
        )
        loadings, centre, scales, inflation, truncation = (
            tensor_of(study.emulators[0], lambda name=name: getattr(study.sites, name), 1)  # type: ignore[misc]
            for name in ("loadings", "centre", "sd", "inflation", "truncation")
        )
        errors = loadings * scales[own]
        mean = centre + (loadings * coefficients[own]).sum(axis=1)
        if problem.noise_law is None:
            noise = Chained(problem, sd * inflation[back], length)
            return of_curves(sites, noise, y - added - mean[back], errors, spread, pointwise)
        if joint:
            drawn = _drawn(spread, given["errors"]).swapaxes(0, 1)
            mean, variance = mean + (errors * drawn[own]).sum(axis=1), truncation
        else:
            variance = truncation + (errors**2).sum(axis=1) * spread.T[own]
        return _by_law(problem, y, added, mean[back], variance[back] + sd**2, given, pointwise)

    points = _points(study, X, given, np.arange(len(problem.observed)))
    if isinstance(study.response, Exact):
        mean, spread = SimulatorOp(study.response)(points)
    else:
        mean, spread = predict(study.emulators[0], points, joint)
    if joint and problem.noise_law is not None:
        mean, spread, joint = mean + _drawn(spread, given["errors"])[..., 0].T, 0 * mean, False
    mean = measured(problem, mean).ravel()
    if joint:
        return dense(problem, y - added - mean, spread, sd**2, pointwise)
    variance = measured(problem, spread).ravel() + sd**2
    if problem.noise_law is not None:
        return _by_law(problem, y, added, mean, variance, given, pointwise)
    if length is None:
        return independent(y - added - mean, variance, pointwise)
    return Chained(problem, pt.sqrt(variance), length).logp(y - added - mean, pointwise)


def error_shape(study: Study) -> tuple[int, int, int]:
    """Of the emulator's errors at the sites: (J, sites, K)."""
    sites = study.sites
    if isinstance(sites, CompressedSites):
        return sites.shape[1], sites.shape[0], sites.sd.shape[2]
    return len(study.problem.output_names), sites.rows.size, 1


def _points(study: Study, X: Any, given: dict[str, Any], rows: np.ndarray) -> Any:
    problem = study.problem
    known = study.points(np.zeros((rows.size, problem.free.size)), study.conditions[rows])
    points = pt.as_tensor_variable(known)
    if problem.varying.size:
        points = points[:, problem.varying].set(X[problem.case_index[rows]])
    if problem.shared_names:
        points = points[:, problem.shared.columns].set(given["shared"] * np.ones((rows.size, 1)))
    return points


def _drawn(cov: Any, standard: Any) -> Any:
    """Errors (J, sites, K) with this covariance between the sites."""
    identity = pt.eye(cov.shape[1], dtype="float64")
    largest = (cov * identity).max(axis=(1, 2), keepdims=True)
    factor = cholesky(cov + (JITTER * largest + 1e-30) * identity)
    return factor @ standard.reshape((cov.shape[0], cov.shape[1], -1))


def _by_law(
    problem: InverseProblem,
    y: Any,
    added: Any,
    mean: Any,
    variance: Any,
    given: dict[str, Any],
    pointwise: bool,
) -> Any:
    law = problem.noise_law
    assert law is not None
    relative = given["relative_noise"][np.nonzero(~np.isnan(problem.observed))[1]]
    scale = pt.sqrt(variance + (relative * mean) ** 2)
    z, standard = (
        (y - added - mean) / scale,
        Normal.dist() if law.df is None else StudentT.dist(law.df),
    )
    terms = logp(standard, z) - pt.log(scale)
    for sign, limit in zip((1, -1), measured(problem, law.limits).reshape(2, -1), strict=True):
        if np.isfinite(limit).any():
            terms = pt.switch(sign * y <= sign * limit, logcdf(standard, sign * z), terms)
    return terms if pointwise else terms.sum()
