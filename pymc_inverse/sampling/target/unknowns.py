"""How each global unknown enters the target, a class each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...likelihood.error_basis import ErrorBasis
from ...problem.unknowns import LogNormal, Normal, Unknown, WithinBounds
from .core import Columns, Global, Local, Part, Pulls, Target


class NoiseSd(Global):
    """The target's noise is that at the prior's median, which this multiplies."""

    part, start_sd = Part.NOISE, 1.0
    prior: LogNormal

    def given(self, target: Target, normal: np.ndarray) -> Target:
        return replace(target, noise=target.noise.scaled(np.exp(self.prior.log_sd * normal)))

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        entries = given.data.output_sums(pulls.likelihood.variance * given.noise.variance)
        return self.prior.log_sd * (2 * entries + given.noise.leftover.slope())

    def information(self, local: Local) -> np.ndarray:
        data, noise = local.given.data, local.given.noise
        counts = data.output_sums((local.precision * noise.variance) ** 2)
        return 2 * self.prior.log_sd**2 * (counts + noise.leftover.counts.sum(axis=0))


class RelativeNoise(Global):
    part = Part.NOISE
    prior: LogNormal

    def given(self, target: Target, normal: np.ndarray) -> Target:
        return replace(target, noise=target.noise.with_relative(self.prior.from_normal(normal)))

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        variance = (given.noise.relative * pulls.likelihood.response) ** 2
        return 2 * self.prior.log_sd * given.data.output_sums(pulls.likelihood.variance * variance)

    def information(self, local: Local) -> np.ndarray:
        variance = (local.given.noise.relative * np.nan_to_num(local.at.mean)) ** 2
        counts = local.given.data.output_sums((local.precision * variance) ** 2)
        return 2 * self.prior.log_sd**2 * counts


class NoiseLength(Global):
    """It changes the sites themselves, so each chain holds it in its target, not in its state."""

    part = Part.LENGTH
    prior: LogNormal

    def __init__(self, unknown: Unknown) -> None:
        super().__init__(unknown._replace(shape=(0,)))

    def given(self, target: Target, normal: np.ndarray) -> Target:
        return target

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        return normal

    def reported(self, target: Target, normal: np.ndarray) -> np.ndarray:
        return np.array(target.data.table.noise_length)


class SharedInputs(Global):
    start_sd = 0.5
    prior: WithinBounds

    def given(self, target: Target, normal: np.ndarray) -> Target:
        conditions = target.data.conditions.copy()
        conditions[:, : self.size] = self.prior.from_normal(normal)
        return replace(target, data=replace(target.data, conditions=conditions))

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        on_shared = pulls.likelihood.points[:, given.q : given.q + self.size].sum(axis=0)
        return on_shared * self.prior.slope(normal)

    def columns(self, local: Local, normal: np.ndarray) -> Columns:
        q, data = local.given.q, local.given.data
        slope = local.at.slope[..., q : q + self.size] * self.prior.slope(normal)
        positions = np.tile(np.arange(self.size), (data.n_outputs, 1))
        return Columns(np.moveaxis(data.by_output(slope), -1, 1), positions)


class Effects(Global):
    part = Part.EFFECTS

    def given(self, target: Target, normal: np.ndarray) -> Target:
        shift = np.einsum("e,egk->gk", normal, target.population.design)
        return replace(target, population=replace(target.population, shift=shift))

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        return np.einsum("gk,egk->e", pulls.means, given.population.design)


class DiscrepancyWeights(Global):
    """Taken from the data, not added to the response, so that relative noise ignores it."""

    part = Part.WEIGHTS

    def given(self, target: Target, normal: np.ndarray) -> Target:
        data = target.data
        added = data.discrepancy @ normal.reshape(*self.shape, 1)
        observed = data.observed - added.reshape(data.observed.shape)
        return replace(target, data=replace(data, observed=observed))

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        pull = given.data.by_output(pulls.likelihood.gap)
        return np.einsum("jnp,njpr->jr", pull, given.data.discrepancy).ravel()

    def columns(self, local: Local, normal: np.ndarray) -> Columns:
        slope = local.given.data.discrepancy.transpose(1, 3, 0, 2)
        return Columns(slope, np.arange(self.size).reshape(self.shape))


class Block(NamedTuple):
    """One experiment's share of `ErrorWeights`: r weights for each of its K coefficients."""

    basis: ErrorBasis
    n_coefficients: int

    @property
    def size(self) -> int:
        return self.n_coefficients * self.basis.rank


class ErrorWeights(Global):
    """Those of the emulator's joint error, (J, rank). They are the sampler's own device."""

    part, in_trace = Part.WEIGHTS, False

    def __init__(self, blocks: dict[int, Block], n_outputs: int) -> None:
        self.blocks, self.rank = blocks, 0
        self._spans: list[tuple[int, Block, slice]] = []  # of each experiment's weights
        for experiment, block in blocks.items():
            self._spans.append((experiment, block, slice(self.rank, self.rank + block.size)))
            self.rank += block.size
        super().__init__(Unknown((n_outputs, self.rank), Normal(1.0)))

    def given(self, target: Target, normal: np.ndarray) -> Target:
        weights, errors = normal.reshape(self.shape), {}
        for experiment, (basis, _), span in self._spans:
            errors[experiment] = basis.given(weights[:, span].reshape(len(weights), -1, basis.rank))
        return replace(target, response=target.response.given_error(errors))

    def gradient(self, given: Target, pulls: Pulls, normal: np.ndarray) -> np.ndarray:
        out = np.empty(self.shape)
        for experiment, (basis, _), span in self._spans:
            source = given.response.source(experiment, given.data.n_sites)
            on_weights = basis.pull_back(source, pulls.points, pulls.likelihood.mean)
            out[:, span] = on_weights.reshape(len(out), -1)
        return out.ravel()

    def columns(self, local: Local, normal: np.ndarray) -> Columns:
        data = local.given.data
        slope = np.zeros((*self.shape, data.n_sites, data.discrepancy.shape[2]))
        for experiment, (basis, _), span in self._spans:
            source = local.given.response.source(experiment, data.n_sites)
            functions = basis.columns_at(source.points(local.points))
            each = np.einsum("njpk,jrn->jkrnp", source.root, functions)
            slope[:, span, source.sites] = each.reshape(len(each), -1, *each.shape[3:])
        return Columns(slope, np.arange(self.size).reshape(self.shape))


# By the names of `problem.unknowns.KINDS`.
GLOBALS: dict[str, type[Global]] = {
    "shared": SharedInputs,
    "effect": Effects,
    "noise_sd": NoiseSd,
    "relative_noise": RelativeNoise,
    "noise_length": NoiseLength,
    "discrepancy_weights": DiscrepancyWeights,
}
