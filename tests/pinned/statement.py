"""The model as the manual states it, in SciPy. It knows nothing of sites or compression."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import pymc_inverse as pmi
from tests.pinned.table import GRID


class Errors(NamedTuple):
    """H at each measurement, in the order of y. Its error is `root` times N(0, I)."""

    mean: np.ndarray
    root: np.ndarray  # (measurements, outputs, segments, coefficients)
    truncation: np.ndarray


def priors(problem):
    """Of each global unknown."""
    law, found = problem.noise_law, {}
    stated = {
        "noise_sd": problem.noise_prior,
        "relative_noise": law and law.relative_prior,
        "noise_length": problem.noise_length_prior,
    }
    for name, prior in stated.items():
        if prior:
            found[name] = stats.lognorm(prior.log_sd, scale=prior.median)
    if problem.shared_names:
        low, high, mean, sd = (getattr(problem.shared, k) for k in ("low", "high", "mean", "sd"))
        found["shared"] = stats.uniform(low, high - low)
        if not problem.shared.uniform.all():
            found["shared"] = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
    if problem.covariates is not None:
        width = np.ptp(problem.input_box, axis=0)[0]
        found["effect"] = stats.norm(0, width / np.ptp(problem.covariates.design, axis=0))
    if problem.discrepancy is not None:
        found["discrepancy_weights"] = stats.norm(np.zeros((2, problem.discrepancy.size)))
    return found


def log_prior(problem, m, C):
    prior, width = problem.prior, np.ptp(problem.input_box, axis=0)
    if isinstance(prior, pmi.NIWPrior):
        centre = stats.multivariate_normal(prior.mu, C / prior.a)
        return stats.invwishart(prior.nu, prior.scale).logpdf(C) + centre.logpdf(m)
    if not prior.correlated:
        return (
            stats.f(1, 2, scale=(width / 4) ** 2).logpdf(C.diagonal()).sum() - np.log(width).sum()
        )
    # p(C) = p(C | rates) p(rates) / p(rates | C), at any rates.
    rates = np.ones(m.size)
    value = stats.invwishart(m.size + 1, np.diag(4 * rates)).logpdf(C)
    value += stats.gamma(0.5, scale=(width / 4) ** 2).logpdf(rates).sum()
    return value - log_rates(problem, rates, C) - np.log(width).sum()


def log_rates(problem, rates, C):
    """Of the weak prior's auxiliary variables, given C."""
    rate = 2 * np.linalg.inv(C).diagonal() + (np.ptp(problem.input_box, axis=0) / 4) ** -2
    return stats.gamma((2 + len(C)) / 2, scale=1 / rate).logpdf(rates).sum()


def log_population(problem, values):
    X, law = values["X"].copy(), stats.multivariate_normal(values["m"], values["C"], seed=0)
    if "effect" in values:
        X[:, 0] -= problem.covariates.design @ values["effect"]
    low, high = problem.input_box
    mass = law.cdf(high, lower_limit=low) if problem.truncated else 1
    return law.logpdf(X).sum() - len(X) * np.log(mass)


class Measurements:
    """The law of y given everything else. Vectors list the measured values row by row."""

    def __init__(self, study, simulators, values):
        self.problem = problem = study.problem
        self.row, self.output = self.where = np.nonzero(~np.isnan(problem.observed))
        self.y, law = problem.observed[self.where], problem.noise_law
        self.segment = problem.segments[0] if study.by_segment else np.arange(len(problem.observed))
        self.mean, root, self.truncation = self._response(study, simulators, values)
        self.root = root.reshape(self.y.size, -1)
        self.sd = np.broadcast_to(values.get("noise_sd", problem.noise_sd), (12, 2))[self.where]
        self.length = values.get("noise_length", problem.noise_length)
        self.added = np.zeros(self.y.size)
        if "discrepancy_weights" in values:
            columns = problem.discrepancy.columns(problem.settings[:, :-1])
            self.added = (columns * values["discrepancy_weights"]).sum(axis=-1)[self.where]
        if law is not None:
            self.relative = values.get("relative_noise", law.relative)[self.output]
            self.below, self.above = law.limits[:, self.row, self.output]
            self.errors = values.get("errors")

    def normal(self):
        problem, segment = self.problem, self.segment[self.row]
        # What the components leave out widens the stated noise by a fixed factor.
        sd = self.sd * np.sqrt(1 + self.truncation / problem.noise_sd[self.where] ** 2)
        correlation = np.eye(sd.size)
        if self.length is not None:
            along = problem.along[self.row]
            same = (segment == segment[:, None]) & (self.output == self.output[:, None])
            correlation = same * np.exp(-np.abs(along - along[:, None]) / self.length)
        cov = self.root @ self.root.T + correlation * np.outer(sd, sd)
        return stats.multivariate_normal(self.mean + self.added, cov)

    def one_by_one(self):
        """Under a noise law: given the emulator's errors if they are joint, or else pooled."""
        mean, variance = self.mean, self.truncation + (self.root**2).sum(axis=1)
        if self.errors is not None:
            mean, variance = mean + self.root @ self.errors.ravel(), self.truncation
        scale = np.sqrt(self.sd**2 + variance + (self.relative * mean) ** 2)
        if "noise_df" in self.problem.extensions:
            return stats.t(4, mean + self.added, scale)
        return stats.norm(mean + self.added, scale)

    def log_density(self):
        if self.problem.noise_law is None:
            return self.normal().logpdf(self.y)
        law = self.one_by_one()
        terms = np.where(self.y <= self.below, law.logcdf(self.below), law.logpdf(self.y))
        return np.where(self.y >= self.above, law.logsf(self.above), terms).sum()

    def standardised(self, draws, rng):
        """If the draws follow this law, these are independent and standard normal."""
        if self.problem.noise_law is None:
            law = self.normal()
            return np.linalg.solve(np.linalg.cholesky(law.cov), (draws - law.mean).T).T
        assert ((draws >= self.below) & (draws <= self.above)).all()
        level = self.one_by_one().cdf(draws)
        low = np.where(draws <= self.below, 0, level)
        high = np.where(draws >= self.above, 1, level)
        return stats.norm.ppf(rng.uniform(low, high))

    def _response(self, study, simulators, values):
        problem, n = self.problem, len(self.segment)
        x = np.column_stack([values["X"], np.tile(values.get("shared", []), (len(values["X"]), 1))])
        logarithm = np.array(problem.input_scales) == "log"
        runs = np.hstack(
            [np.where(logarithm, np.exp(x), x)[problem.case_index], problem.conditions]
        )
        between = np.ones((n, 1))
        if problem.along is not None:
            between = np.array([np.interp(problem.along, GRID, one) for one in np.eye(GRID.size)]).T

        size = max((one.components_.size for one in study.emulators), default=1)
        mean, truncation = np.zeros((2, n, 2))
        root = np.zeros((n, 2, 2, self.segment.max() + 1, size))
        for e, simulator in enumerate(simulators):
            rows = np.flatnonzero(problem.experiment_index == e)
            own = runs[rows]
            curves = study.emulators[e].predict(own) if study.emulators else None
            curves = simulator(own[:, :3], own[:, 3:]) if curves is None else curves
            mean[rows] = np.einsum("ig,igj->ij", between[rows], curves.reshape(rows.size, -1, 2))
            if not study.emulators:
                continue
            emulator, parts = study.emulators[e], study.emulators[e].components_
            segments, first, place = np.unique(self.segment[rows], True, True)
            cov = emulator.predict(own[first], return_cov=True)[1]
            cov = cov.reshape(first.size, first.size, -1, 2)[:, :, -1] / emulator.variance_[-2:]
            for j in range(2):
                kernel = cov[..., j] * (1 if study.joint else np.eye(first.size))
                loadings = between[rows] @ parts.loadings[j].T * parts.sd[j]
                each = np.linalg.cholesky(kernel)[place, :, None] * loadings[:, None]
                root[rows[:, None], j, j, segments, : parts.size] = each
                truncation[rows, j] = between[rows] @ parts.truncation[j]
        if study.emulators and problem.along is not None:
            # The components drop a little of each curve, which the truncation's variance covers.
            kept = study.response.moments(study.row_points(x)).mean
            np.testing.assert_allclose(kept, mean, atol=0.02)
            mean = kept
        return Errors(mean[self.where], root[self.where], truncation[self.where])
