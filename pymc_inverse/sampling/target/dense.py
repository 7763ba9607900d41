"""Joint emulator error in full: for each output, y ~ N(mean, kriging covariance + noise).

It costs n³, so it serves only where no basis can.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._compiled.numerics import LOG_2PI
from ...emulator.predictor.gradients import pull_back
from ...emulator.predictor.moments import Predictor, covariance
from ...likelihood.noise import Slopes
from ...likelihood.response import Emulated
from .core import EmulatorError, Target


class Residuals(NamedTuple):
    """Each output's gaps from the emulator's mean, (p, B), and their covariance, (p, B, B).

    An unmeasured entry is independent of the rest, with a gap of 0 and a density of 1 there.
    """

    gap: np.ndarray
    cov: np.ndarray

    @classmethod
    def of(cls, given: Target, points: np.ndarray) -> Self:
        """The points list each site's candidates in turn."""
        n_candidates = len(points) // given.data.n_sites
        observed = given.data.observed.T.repeat(n_candidates, axis=1)
        noise = given.noise.variance.T.repeat(n_candidates, axis=1)
        seen = ~np.isnan(observed)
        cov = covariance(predictor_of(given), points, points) * seen[:, None] * seen[..., None]
        diagonal = np.einsum("jii->ji", cov)
        diagonal[:] = np.where(seen, diagonal.clip(0) + noise, np.exp(-LOG_2PI))
        return cls(np.where(seen, observed - given.response.moments(points).mean.T, 0.0), cov)

    def solved(self) -> tuple[float, np.ndarray]:
        """The log-density, and the precision matrices; NaN if rounding has swamped the noise."""
        try:
            root = np.linalg.inv(np.linalg.cholesky(self.cov))
        except np.linalg.LinAlgError:
            root = np.nan * self.cov
        squares = ((root @ self.gap[..., None]) ** 2).sum()
        value = np.log(np.einsum("jii->ji", root)).sum() - (squares + self.gap.size * LOG_2PI) / 2
        return value, root.mT @ root


class DenseError(EmulatorError):
    """For a plain problem with normal noise, and no globals that move the mean."""

    couples_cases = True

    def log_likelihood(self, given: Target, points: np.ndarray) -> float:
        return Residuals.of(given, points).solved()[0]

    def slopes(self, given: Target, points: np.ndarray) -> Slopes:
        """With α = Σ⁻¹ (y - mean), those in the mean and in Σ are α and (α α' - Σ⁻¹) / 2."""
        residuals, seen = Residuals.of(given, points), ~np.isnan(given.data.observed.T)
        value, precision = residuals.solved()
        on_mean = precision @ residuals.gap[..., None]
        on_cov = (on_mean * on_mean.mT - precision) * seen[..., None] / 2
        on_points = pull_back(predictor_of(given), points, on_mean[..., 0], on_cov)
        unused = np.empty(0)
        return Slopes(value, on_points, unused, unused, np.einsum("jii->ij", on_cov), unused)

    def coupling(self, given: Target, x: np.ndarray) -> float:
        points = given.data.points_at(x)
        return self.log_likelihood(given, points) - super().log_likelihood(given, points)


def predictor_of(given: Target) -> Predictor:
    """Of a target whose response is `Emulated`."""
    assert isinstance(given.response, Emulated)
    return given.response.predictor
