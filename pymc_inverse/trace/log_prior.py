"""The prior's log-density at each draw of a trace.

Power scaling depends on the coordinates of a density. Those here are the ones in which a prior
without an opinion is nearly flat: m, each sd, the correlations, and the logarithm of the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._compat import Trace
from ..problem import InverseProblem
from ..problem.prior import NIWPrior
from ..problem.unknowns import unknowns_of
from ..problem.weak_prior import DF, SCALE
from .draws import draws_of, posterior_of

# The name of the joint density of the sds and the correlations.
SPREAD = "sd_and_corr"
# A correlation matrix's eigenvalues below this are rounding error.
LEAST_EIGENVALUE = 1e-15


class Covariances(NamedTuple):
    """Draws of C, in the forms that its densities read."""

    sd: np.ndarray
    precision: np.ndarray
    log_det: np.ndarray

    @classmethod
    def of(cls, C: np.ndarray) -> "Covariances":
        """By way of the correlations, so that neither units nor a thin ridge can upset it."""
        sd = np.sqrt(np.einsum("skk->sk", C))
        units = sd[:, :, None] * sd[:, None]
        values, vectors = np.linalg.eigh(C / units)
        values = values.clip(LEAST_EIGENVALUE)
        precision = (vectors / values[:, None]) @ vectors.mT / units
        return cls(sd, precision, np.log(values * sd**2).sum(axis=1))

    @property
    def log_jacobian(self) -> np.ndarray:
        """From C to the sds and the correlations: 2^q ∏ sd^q."""
        return self.sd.shape[1] * (np.log(2) + np.log(self.sd).sum(axis=1))


def log_prior(idata: Trace, problem: InverseProblem) -> dict[str, np.ndarray]:
    """A term for each variable, chains stacked. Their sum is the joint log-density."""
    terms = _population(idata, problem) if problem.varying.size else {}
    for name, unknown in unknowns_of(problem).items():
        if name not in posterior_of(idata):
            continue  # a hand-written model may state the noise in another way
        densities = unknown.prior.log_density(draws_of(idata, problem, name))
        terms[name] = densities.reshape(len(densities), -1).sum(axis=1)
    return terms


def _population(idata: Trace, problem: InverseProblem) -> dict[str, np.ndarray]:
    m, C = draws_of(idata, problem, "m"), Covariances.of(draws_of(idata, problem, "C"))
    prior, widths = problem.prior, np.ptp(problem.input_box, axis=0)
    if isinstance(prior, NIWPrior):
        return {"m": _normal(m, C, prior), SPREAD: _inverse_wishart(C, prior)}
    uniform = np.full(len(m), -np.log(widths).sum())
    return {"m": uniform, SPREAD: weak_log_density(C, widths, prior.correlated)}


def _normal(m: np.ndarray, C: Covariances, prior: NIWPrior) -> np.ndarray:
    """m | C ~ N(mu, C / a)."""
    gap = m - prior.mu
    squares = prior.a * np.einsum("sk,skh,sh->s", gap, C.precision, gap)
    return -(squares + C.log_det + prior.mu.size * np.log(2 * np.pi / prior.a)) / 2


def _inverse_wishart(C: Covariances, prior: NIWPrior) -> np.ndarray:
    q, nu = prior.mu.size, prior.nu
    constant = nu / 2 * np.linalg.slogdet(prior.scale / 2)[1] - special.multigammaln(nu / 2, q)
    trace = np.einsum("kh,skh->s", prior.scale, C.precision)
    return constant - ((nu + q + 1) * C.log_det + trace) / 2 + C.log_jacobian


def weak_log_density(C: Covariances, widths: np.ndarray, correlated: bool) -> np.ndarray:
    """Of the sds and the correlations, in a box of these widths (Huang and Wand, 2013).

    With A the half-t scales and n = ν + q - 1, p(C) ∝ |C|^-(n + q + 1)/2 ∏ (ν (C⁻¹)_kk +
    A_k⁻²)^-(n + 1)/2.
    """
    scales, q = SCALE * widths, widths.size
    if not correlated:
        return (np.log(2) + stats.t.logpdf(C.sd, DF, scale=scales)).sum(axis=1)
    n = DF + q - 1
    each = n / 2 * np.log(DF) + special.gammaln((n + 1) / 2) - special.gammaln(0.5)
    constant = q * each - np.log(scales).sum() - special.multigammaln(n / 2, q)
    rates = DF * np.einsum("skk->sk", C.precision) + scales**-2
    kernel = -((n + q + 1) * C.log_det + (n + 1) * np.log(rates).sum(axis=1)) / 2
    return constant + kernel + C.log_jacobian
