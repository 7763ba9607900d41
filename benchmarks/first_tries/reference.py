"""The true simulator's posterior, by a plain Gibbs sampler that shares no code with the package's.

Its chains start from the true inputs and stay on their branch, so it neither searches the box nor
weighs modes. They advance together, along the first axis of every array.
"""

import numpy as np

from pymc_inverse._compat import bulk_ess, rhat
from pymc_inverse.problem.weak_prior import DF, SCALE

from .problems import NOISE_LOG_SD, TRIES

N_CHAINS, BURN_IN, BATCH, MOST_BATCHES = 16, 200, 500, 10
# The draws stop here, where Monte Carlo error adds about 0.03 to a distance.
ENOUGH_ESS, MOST_RHAT = 2000, 1.02
N_KEPT = 4000


def reference(name, seed):
    """Draws of m and log sd, on the true branch."""
    chains, draws = Chains(TRIES[name], seed), []
    for _ in range(BURN_IN):
        chains.sweep()
    for _ in range(MOST_BATCHES):
        draws += [chains.sweep() for _ in range(BATCH)]
        columns = np.transpose(draws)
        if sound := all(bulk_ess(c) > ENOUGH_ESS and rhat(c) < MOST_RHAT for c in columns):
            break
    kept = np.concatenate(draws[:: len(draws) * N_CHAINS // N_KEPT])
    return {"sound": sound, "draws": kept.tolist()}


class Chains:
    def __init__(self, study, seed):
        self.simulator, self.data = study.simulator, study.simulate(seed)
        self.low, self.high, _, sd = np.transpose(list(study.inputs.values()))
        self.rng = np.random.default_rng(seed)
        # A curve's places share one noise, and outputs have one each.
        self.noise_axes = (1, 2) if study.places is None else (1, 2, 3)

        truth = self.data.inputs
        self.x = np.tile(truth, (N_CHAINS, 1, 1))
        self.gaps = self._gaps(self.x)
        self.m = self.x.mean(axis=1)
        self.precision = np.tile(np.linalg.inv(np.cov(truth.T)), (N_CHAINS, 1, 1))
        self.noise = np.ones((N_CHAINS, 1, 1, 1)) * study.noise

        # The proposals replace H by its tangent at the truth.
        steps, self.gaps_at_truth = 1e-5 * sd, self._gaps(truth)
        changes = self.gaps_at_truth - self._gaps(truth + np.diag(steps)[:, None])
        self.slopes = np.moveaxis(changes, 0, -1) / steps  # (cases, repeats, values, q)

    def sweep(self):
        self._move_inputs()
        self._draw_population()
        self._move_noise()
        variances = np.einsum("ckk->ck", np.linalg.inv(self.precision))
        return np.hstack([self.m, np.log(variances) / 2])

    def _gaps(self, x):
        return self.data.observed - self.simulator(x[..., None, :], self.data.conditions)

    def _move_inputs(self):
        """A draw of each case's normal approximation, and then a small step, each by Metropolis."""
        truth, weighted = self.data.inputs, self.slopes / self.noise[..., None] ** 2
        precision = self.precision[:, None] + (weighted.mT @ self.slopes).sum(axis=2)
        pull = np.einsum("cnrpk,nrp->cnk", weighted, self.gaps_at_truth)
        pull += (self.m[:, None] - truth) @ self.precision
        covariance = np.linalg.inv(precision)
        centre, root = truth + _times(covariance, pull), np.linalg.cholesky(covariance)

        drawn = centre + _times(root, self.rng.standard_normal(self.x.shape))
        squares = _squares(precision, drawn - centre) - _squares(precision, self.x - centre)
        self._accept(drawn, squares / 2)
        self._accept(self.x + _times(root, self.rng.standard_normal(self.x.shape)), 0)

    def _accept(self, proposed, correction):
        inside = ((proposed > self.low) & (proposed < self.high)).all(axis=-1)
        proposed = np.where(inside[..., None], proposed, self.x)
        gaps = self._gaps(proposed)
        gain = self._log_density(proposed, gaps) - self._log_density(self.x, self.gaps)
        taken = gain + correction > -self.rng.exponential(size=gain.shape)  # never where it is NaN
        self.x[taken], self.gaps[taken] = proposed[taken], gaps[taken]

    def _log_density(self, x, gaps):
        misfit = ((gaps / self.noise) ** 2).sum(axis=(2, 3))
        return -(misfit + _squares(self.precision[:, None], x - self.m[:, None])) / 2

    def _draw_population(self):
        """Huang and Wand's (2013) rates, then the Wishart precision, then m under a flat prior."""
        _, n, q = self.x.shape
        inverse_scales = DF * np.einsum("ckk->ck", self.precision)
        inverse_scales += (SCALE * (self.high - self.low)) ** -2
        rates = self.rng.gamma((DF + q) / 2, 1 / inverse_scales)
        centred = self.x - self.m[:, None]
        scatter = centred.mT @ centred + 2 * DF * rates[..., None] * np.eye(q)
        normals = self.rng.standard_normal((N_CHAINS, q, int(DF) + q - 1 + n))
        factor = np.linalg.cholesky(np.linalg.inv(scatter)) @ normals
        self.precision = factor @ factor.mT

        root = np.linalg.cholesky(np.linalg.inv(n * self.precision))
        m = self.x.mean(axis=1) + _times(root, self.rng.standard_normal(self.m.shape))
        inside = ((m > self.low) & (m < self.high)).all(axis=1)
        self.m[inside] = m[inside]

    def _move_noise(self):
        """Propose from the conditional under a flat prior of its logarithm; accept by the prior."""
        squares = (self.gaps**2).sum(axis=self.noise_axes, keepdims=True)
        proposed = np.sqrt(
            squares / self.rng.chisquare(self.gaps.size / squares.size, squares.shape)
        )
        before, after = (np.log(sd / self.data.noise_guess) for sd in (self.noise, proposed))
        gain = (before**2 - after**2) / (2 * NOISE_LOG_SD**2)
        self.noise = np.where(gain > -self.rng.exponential(size=gain.shape), proposed, self.noise)


def _times(matrices, vectors):
    return np.einsum("...kh,...h->...k", matrices, vectors)


def _squares(precision, gaps):
    return (gaps * _times(precision, gaps)).sum(axis=-1)
