"""How well hyperparameters explain one output's runs, in the units of `fitting`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.stats import qmc

from .bends import away_from_zero, bent_inputs, bent_output
from .fitting import Hyperparameters, correlations, inverse_root, with_prior

# Log-normal priors: (median, sd of the logarithm, lower limit, upper limit).
LENGTH = (0.7, 1.0, 0.01, 100.0)
# Transforms straighten a response, which lengthens its correlations.
WARPED_LENGTH = (1.6, 1.6, 0.01, 300.0)
NUGGET = (1e-3, 3.0, 1e-9, 10.0)
# For the sd of a coarse model's coefficient: of its own output, of another, around the value that
# would copy it, and where it is not used.
SHRINKAGE = {
    "own": (5.0, 2.0, 1e-3, 1e5),
    "other": (0.5, 2.0, 1e-3, 1e5),
    "copy": (0.3, 1.5, 1e-3, 1e5),
    "unused": (1e-7, 1.0, 1e-8, 1e-6),
}
# Normal priors around 0: (sd, limit).
INPUT_BEND, OUTPUT_BEND, MIXING = (2.0, 8.0), (1.5, 6.0), (0.3, 3.0)
# The independent outputs that a pooled curve is worth, against the priors.
POOLED_WEIGHT = 2.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log-posterior of one kind of model, as a function of its hyperparameters.

    The variance is profiled out, and several columns of `y` pool it. With `restricted`, the trend's
    coefficients are integrated out, and the lengths and the nugget get their priors.
    """

    z: np.ndarray  # (Q, N)
    y: np.ndarray  # (N, columns)
    trend: np.ndarray  # (N, T)
    kernel: str
    restricted: bool = True
    length: np.ndarray | None = None  # if it is fixed
    nugget: bool = False
    own_nugget: tuple[float, ...] = ()
    warped: bool = False  # whether the inputs are bent and mixed
    output_bend: float | None = 0.0  # None learns it
    # For each of the last trend terms, a coarse model's, its prior's name in `SHRINKAGE`.
    groups: tuple[str, ...] = ()
    expected: tuple[float, ...] = ()
    log_prior: float = 0.0  # of this kind of model

    @property
    def weight(self) -> float:
        return POOLED_WEIGHT if self.y.shape[1] > 1 else 1.0

    @cached_property
    def _priors(self) -> dict[str, list[tuple[float, ...]]]:
        """(centre, sd, lower, upper) of each value, on the scale that is searched."""

        def logged(median: float, sd: float, low: float, high: float) -> tuple[float, ...]:
            return np.log(median), sd, np.log(low), np.log(high)

        def centred(sd: float, limit: float) -> tuple[float, ...]:
            return 0.0, sd, -limit, limit

        # Points lie further apart in more dimensions, so the typical length grows with them.
        width, varying = len(self.z), max(np.ptp(self.z, axis=1).astype(bool).sum(), 1)
        median, *rest = WARPED_LENGTH if self.warped else LENGTH
        length = logged(median * np.sqrt(varying / 2), *rest)
        return {
            "length": [length] * width * (self.length is None),
            "nugget": [logged(*NUGGET)] * self.nugget,
            "input_bends": [centred(*INPUT_BEND)] * width * self.warped,
            "mixing": [centred(*MIXING)] * width * (width - 1) * self.warped,
            "output_bend": [centred(*OUTPUT_BEND)] * (self.output_bend is None),
            "shrinkage": [logged(*SHRINKAGE[name]) for name in sorted(set(self.groups))],
        }

    @cached_property
    def _table(self) -> np.ndarray:
        return np.reshape([row for rows in self._priors.values() for row in rows], (-1, 4)).T

    @cached_property
    def _at(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(len, self._priors.values())]).tolist()
        return dict(zip(self._priors, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def _mixed(self) -> np.ndarray:
        return ~np.eye(len(self.z), dtype=bool)

    @cached_property
    def _group(self) -> np.ndarray:
        return np.unique(self.groups, return_inverse=True)[1]

    @cached_property
    def _span(self) -> tuple[float, float]:
        return self.y.min(), max(np.ptp(self.y), 1e-100)

    @property
    def size(self) -> int:
        return self._table.shape[1]

    @property
    def dof(self) -> int:
        return len(self.y) - self.restricted * (self.trend.shape[1] - len(self.groups))

    def unpack(self, scores: np.ndarray) -> Hyperparameters:
        """From each value's distance to its prior's centre, in sds."""
        values, at = self._table[0] + self._table[1] * scores, self._at
        bends = mixing = None
        if self.warped:
            bends, mixing = away_from_zero(values[at["input_bends"]]), np.eye(len(self.z))
            mixing[self._mixed] = values[at["mixing"]]
        bend = self.output_bend
        if bend is None:
            # As for an input, over the runs' range; so every run stays short of the asymptote.
            growth, (low, span) = np.expm1(away_from_zero(values[at["output_bend"]])[0]), self._span
            bend = growth / (span - growth * low)
        return Hyperparameters(
            self.kernel,
            np.exp(values[at["length"]]) if self.length is None else self.length,
            float(np.exp(values[at["nugget"].start])) if self.nugget else 0.0,
            own_nugget=self.own_nugget,
            input_bends=bends,
            mixing=mixing,
            output_bend=bend,
            expected=self.expected,
            shrinkage=tuple(np.exp(values[at["shrinkage"]][self._group]).tolist()),
        )

    def __call__(self, scores: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Minus the log-posterior, its gradient, and the profiled variance."""
        hyper, at, n, dof = self.unpack(scores), self._at, len(self.y), self.dof
        bent, metric, bend = self.z, hyper.metric, hyper.output_bend
        if hyper.input_bends is not None:
            bent, bending = bent_inputs(self.z, hyper.input_bends)
        points, latent = metric @ bent, bent_output(self.y, bend)
        matrix, slope = correlations(self.kernel, points)
        root = inverse_root(hyper, matrix)
        packed, reflectors = linalg.lapack.dgeqrf(with_prior(root @ self.trend, hyper))[:2]
        basis = linalg.lapack.dorgqr(packed, reflectors)[0]
        white = np.zeros((len(basis), latent.shape[1]))
        white[:n] = root @ latent
        if self.expected:
            white[n:, 0] = np.divide(self.expected, hyper.shrinkage)
        residual = white - basis @ (basis.T @ white)
        variance = max(np.vdot(residual, residual) / dof, 1e-24)
        value = 0.5 * dof * np.log(variance) - np.log(root.diagonal()).sum()
        alpha = root.T @ residual[:n]
        sensitivity = root.T @ root - alpha @ alpha.T / variance
        if self.restricted:
            value += np.log(np.abs(packed.diagonal())).sum()
            explained = root.T @ basis[:n]
            sensitivity -= explained @ explained.T

        gradient, pull = np.zeros(scores.size), sensitivity * slope
        d_points = points * pull.sum(axis=0) - points @ pull
        d_metric = d_points @ bent.T
        if self.length is None:
            gradient[at["length"]] = -(d_metric * metric).sum(axis=0)
        if self.nugget:
            gradient[at["nugget"]] = 0.5 * hyper.nugget * sensitivity.trace()
        if self.warped:
            gradient[at["input_bends"]] = (metric.T @ d_points * bending).sum(axis=1)
            gradient[at["mixing"]] = (d_metric / hyper.length)[self._mixed]
        if bend:
            # The Jacobian, weighed so that the latent values' scale does not matter.
            value += dof / n * bend * latent.sum()
        if self.output_bend is None:
            ratio, (low, span) = self.y / (1 + bend * self.y), self._span
            d_bend = np.vdot(alpha, ratio - latent) / (bend * variance) + dof / n * ratio.sum()
            gradient[at["output_bend"]] = (
                d_bend * (1 + bend * low) * (1 + bend * (low + span)) / span
            )
        if self.groups:
            value += np.log(hyper.shrinkage).sum()
            each = 1 - (basis[n:] ** 2).sum(axis=1) - (residual[n:] ** 2).sum(axis=1) / variance
            gradient[at["shrinkage"]] = np.bincount(self._group, each)

        held = scores.copy()
        held[: at["nugget"].stop] *= self.restricted
        total = self.weight * gradient * self._table[1] + held
        return self.weight * value + 0.5 * held @ held, total, variance

    def maximise(self, n_starts: int = 1, start: np.ndarray | None = None) -> "Fit":
        """The best of searches from fixed, spread-out starts."""
        best = np.zeros(self.size) if start is None else start
        if best.size:
            starts, (centre, sd, *limits) = np.tile(best, (n_starts, 1)), self._table
            if n_starts > 1:
                # Equal offsets for all lengths keep the fit independent of the inputs' order.
                offsets = 2 * qmc.Halton(2, scramble=False).random(n_starts + 1)[2:] - 1
                starts[1:, self._at["length"]] += 2.5 * offsets[:, :1]
                starts[1:, self._at["nugget"]] += 5 / 3 * offsets[:, 1:]
            bounds = optimize.Bounds(*(np.array(limits) - centre) / sd)
            fits = [
                optimize.minimize(
                    lambda scores: self(scores)[:2],
                    np.clip(start, bounds.lb, bounds.ub),
                    jac=True,
                    method="L-BFGS-B",
                    bounds=bounds,
                    options={"maxiter": 100, "maxls": 8, "ftol": 3e-4 if self.warped else 1e-8},
                )
                for start in starts
            ]
            best = min(fits, key=lambda fit: fit.fun).x
        value, _, variance = self(best)
        return Fit(
            self, best, replace(self.unpack(best), variance=variance), self.log_prior - value
        )


@dataclass(frozen=True, eq=False)
class Fit:
    evidence: Evidence
    scores: np.ndarray
    hyper: Hyperparameters
    log_posterior: float

    @cached_property
    def spread(self) -> np.ndarray:
        """Rows whose products sum to the scores' covariance, by Laplace's approximation."""
        size, step = self.scores.size, 3e-3
        slopes = [self.evidence(self.scores + step * move)[1] for move in np.eye(size)]
        hessian = (np.reshape(slopes, (size, size)) - self.evidence(self.scores)[1]) / step
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        # No value is less certain than its prior.
        return (vectors / np.sqrt(values.clip(1))).T

    @property
    def log_evidence(self) -> float:
        return self.log_posterior + np.linalg.slogdet(self.spread)[1]
