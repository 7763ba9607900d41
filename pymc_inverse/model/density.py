"""The log-density of the measurements given the inputs, as a graph."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ..likelihood.segment_sites import EmulatedSites
from ..likelihood.simulated import Simulated
from ..likelihood.sites import discrepancy_columns
from ..likelihood.study import Study
from ..trace.layout import measured
from .fields import FieldsOp
from .gaussian import Chained, dense, independent, of_curves, place_in_y
from .inverse_wishart import cholesky
from .live import tensor_of
from .noise_law import log_terms
from .ops import predict
from .simulator import SimulatorOp

# Added to the emulator's covariance before it is factorised, as a share of its largest variance.
JITTER = 1e-4


class Parameters(NamedTuple):
    """Those of `Measurements`, as graphs or as arrays."""

    X: Any
    noise_sd: Any  # in the order of y
    further: dict[str, Any]  # what `further.unpacked` gives

    @property
    def noise_length(self) -> Any:
        return self.further["noise_length"][0] if "noise_length" in self.further else None


def log_density(study: Study, y: Any, given: Parameters, pointwise: bool) -> Any:
    """Of the flat `y`. With `pointwise`, that of each value given all the others."""
    if isinstance(study.sites, EmulatedSites):
        return _of_emulated_curves(study, study.sites, y, given, pointwise)
    return _of_rows(study, y, given, pointwise)


def discrepancy(study: Study, given: Parameters) -> Any:
    """At each row, (n, p)."""
    problem = study.problem
    if problem.discrepancy is None:
        return np.zeros(problem.observed.shape)
    weights = given.further["discrepancy_weights"].reshape((len(problem.output_names), -1))
    return (discrepancy_columns(problem) * weights).sum(axis=-1)


def error_shape(study: Study) -> tuple[int, int, int]:
    """Of the emulator's errors at the sites: (J, sites, K)."""
    sites = study.sites
    if isinstance(sites, EmulatedSites):
        return sites.shape[1], sites.shape[0], sites.sd.shape[2]
    return len(study.problem.output_names), sites.rows.size, 1


def _of_rows(study: Study, y: Any, given: Parameters, pointwise: bool) -> Any:
    """Where H gives each row's outputs directly."""
    problem, joint = study.problem, study.couples_sites
    points = _points(study, given, np.arange(len(problem.observed)))
    if isinstance(study.response, Simulated):
        mean, spread = SimulatorOp(study.response)(points)
    else:
        mean, spread = predict(study.emulators[0], points, joint)
    if joint and problem.noise_law is None:
        gap = y - measured(problem, mean + discrepancy(study, given)).ravel()
        return dense(problem, gap, spread, given.noise_sd**2, pointwise)
    if joint:
        mean += _errors(spread, given.further["errors"])[..., 0].T
        spread = pt.zeros_like(mean)
    mean, variance = measured(problem, mean).ravel(), measured(problem, spread).ravel()
    return _around(study, y, mean, variance, given, pointwise)


def _of_emulated_curves(
    study: Study, sites: EmulatedSites, y: Any, given: Parameters, pointwise: bool
) -> Any:
    """Where each curve is linear in a few coefficients. Vectors here are in the curves' order."""

    def table(name: str) -> Any:
        return tensor_of(study.emulators[0], lambda: getattr(study.sites, name), 1)

    problem, joint = study.problem, study.couples_sites
    to_y, curve = np.argsort(place_in_y(problem)), (sites.measured.segment, sites.output)
    coefficients, spread = FieldsOp(study, joint)(_points(study, given, sites.rows)[:, :-2])
    loadings = table("loadings")
    mean = table("centre") + (loadings * coefficients[curve]).sum(axis=1)
    error_loadings = loadings * table("sd")[curve]
    if problem.noise_law is None:
        noise = Chained(problem, given.noise_sd * table("inflation")[to_y], given.noise_length)
        gap = y - measured(problem, discrepancy(study, given)).ravel() - mean[to_y]
        return of_curves(sites, noise, gap, error_loadings, spread, pointwise)
    variance = table("truncation")
    if joint:
        errors = _errors(spread, given.further["errors"]).swapaxes(0, 1)
        mean += (error_loadings * errors[curve]).sum(axis=1)
    else:
        variance += (error_loadings**2).sum(axis=1) * spread.T[curve]
    return _around(study, y, mean[to_y], variance[to_y], given, pointwise)


def _around(
    study: Study, y: Any, mean: Any, variance: Any, given: Parameters, pointwise: bool
) -> Any:
    """Given H's mean, and the `variance` of errors that are independent between measurements."""
    problem = study.problem
    gap = y - measured(problem, discrepancy(study, given)).ravel() - mean
    variance = variance + given.noise_sd**2
    if given.noise_length is not None:
        return Chained(problem, pt.sqrt(variance), given.noise_length).logp(gap, pointwise)
    if problem.noise_law is None:
        return independent(gap, variance, pointwise)
    terms = log_terms(problem, y, gap, mean, variance, given.further["relative_noise"])
    return terms if pointwise else terms.sum()


def _points(study: Study, given: Parameters, rows: np.ndarray) -> Any:
    problem = study.problem
    known = study.points(np.zeros((rows.size, problem.free.size)), study.conditions[rows])
    points = pt.as_tensor_variable(known)
    if problem.varying.size:
        points = points[:, problem.varying].set(given.X[problem.case_index[rows]])
    if problem.shared_names:
        shared = given.further["shared"] * np.ones((rows.size, 1))
        points = points[:, problem.shared.columns].set(shared)
    return points


def _errors(cov: Any, standard: Any) -> Any:
    """(J, sites, K), with this covariance between the sites."""
    identity = pt.eye(cov.shape[1], dtype="float64")
    largest = (cov * identity).max(axis=(1, 2), keepdims=True)
    factor = cholesky(cov + (JITTER * largest + 1e-30) * identity)
    return factor @ standard.reshape((cov.shape[0], cov.shape[1], -1))
