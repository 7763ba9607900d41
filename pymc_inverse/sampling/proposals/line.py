"""The likelihood with H linearised about each case, as a function of the inputs and of the noise.

Output j of case i then has the log-likelihood f_j (pull_ij'x - x'info_ij x / 2), and all its cases
together the further term (counts_j log f_j - f_j squares_j) / 2. Unknown noise enters through

    f_j = 1 / (1 - share_j + share_j (σ_j / σ⁰_j)²).

Where the noise is known or not normal, all outputs are one group with f = 1.
"""

from typing import NamedTuple

import numpy as np

from ..._compiled import internal
from ..._compiled.numerics import padded
from ...problem.unknowns import LogNormal
from ..target import Part, State, Target


class LineNoise(NamedTuple):
    """A value for each output; none unless the noise is carried."""

    counts: np.ndarray
    squares: np.ndarray
    share: np.ndarray  # the noise's, of the variance at σ⁰
    rest_counts: np.ndarray  # as in `Leftover`
    rest_squares: np.ndarray
    log_sd: np.ndarray  # of σ under its prior
    typical: np.ndarray  # σ⁰, as a standard value


class Line(NamedTuple):
    """The cases are on the last axis, which is padded. x is the inputs less their shift."""

    info: np.ndarray  # (groups, q, q, cases)
    pull: np.ndarray  # (groups, q, cases)
    noise: LineNoise


NOT_CARRIED = LineNoise(*np.empty((len(LineNoise._fields), 0)))


def carried_noise(target: Target) -> np.ndarray:
    """The positions of the globals that a `Line` follows."""
    return target.unknowns.positions(Part.NOISE if target.noise.is_normal else Part(0))


class Linearisation:
    """In the inputs and in the globals, averaged over some states."""

    def __init__(self, target: Target, states: list[State]) -> None:
        self.data, self.n_cases, self.carried = target.data, target.n_cases, carried_noise(target)
        data, each = target.data, [target.linearise(state) for state in states]
        self.slope = np.mean([local.slope for local in each], axis=0)
        first, self.positions = target.unknowns.columns(each[0])
        total = sum((target.unknowns.columns(local).slope for local in each[1:]), first)
        self.columns = total / len(each)

        # What the data would be, to first order, were the inputs and the globals 0.
        intercepts = [
            local.gap + self._explained(state.x, state.values)
            for local, state in zip(each, states, strict=True)
        ]
        self.intercept = np.mean(intercepts, axis=0)
        self.typical = np.mean([state.values for state in states], axis=0)
        noise = target.given(self.typical).noise
        precision = np.mean([local.precision for local in each], axis=0)
        if self.carried.size:
            error = np.mean([local.at.variance for local in each], axis=0)
            precision = (precision > 0) / (error + noise.variance)
        # What the line misses counts as noise, so that the true likelihood is the narrower.
        self.precision = precision / (1 + precision * np.var(intercepts, axis=0))
        self.counts = data.output_sums(self.precision > 0)
        self.share = data.output_sums(self.precision * noise.variance) / np.maximum(self.counts, 1)

        weighted = data.by_output(self.slope * self.precision[..., None])
        self.info = self._by_lane(weighted.mT @ data.by_output(self.slope))
        pulls = np.einsum("jnpq,jnp->jnq", weighted, data.by_output(self.intercept))
        self.pull = self._by_lane(pulls)
        self.link = self._link(target, weighted)

    def given(self, target: Target, shift: np.ndarray, values: np.ndarray) -> Line:
        """For these values of the globals that move a mean."""
        pull = self.pull - (values @ self.link).reshape(self.pull.shape)
        if not self.carried.size:
            return Line(self.info, pull, NOT_CARRIED)
        gap = self.intercept - self._explained(shift, values)
        prior, rest = target.unknowns.rows["noise_sd"].prior, target.noise.leftover
        assert isinstance(prior, LogNormal)
        ones = np.ones(self.carried.size)  # to give each output its own
        noise = LineNoise(
            counts=ones * self.counts,
            squares=self.data.output_sums(self.precision * gap**2),
            share=self.share,
            rest_counts=ones * rest.counts.sum(axis=0),
            rest_squares=ones * rest.squares.sum(axis=0),
            log_sd=ones * prior.log_sd,
            typical=self.typical[self.carried],
        )
        return Line(self.info, pull, noise)

    def _explained(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The entries' mean on the line, less the intercept."""
        of_inputs = np.einsum("npq,nq->np", self.slope, x[self.data.case])
        of_globals = np.einsum("jknp,jk->njp", self.columns, values[self.positions])
        return of_inputs + of_globals.reshape(of_inputs.shape)

    def _link(self, target: Target, weighted: np.ndarray) -> np.ndarray:
        """What each global takes from `pull`, (globals, its size)."""
        link = np.zeros((target.unknowns.size, *self.pull.shape))
        for j, (columns, positions) in enumerate(zip(self.columns, self.positions, strict=True)):
            by_case = self.data.by_case(np.einsum("npq,knp->nkq", weighted[j], columns))
            group = j if self.carried.size else 0
            link[positions, group, :, : self.n_cases] += np.moveaxis(by_case, 0, -1)
        effects, info = target.unknowns.positions(Part.EFFECTS), self.info[..., : self.n_cases]
        of_effects = np.einsum("jkhg,egh->ejkg", info, target.population.design)
        link[effects, ..., : self.n_cases] = of_effects
        return link.reshape(len(link), self.pull.size)

    def _by_lane(self, by_site: np.ndarray) -> np.ndarray:
        """From (outputs, sites, ...) to (groups, ..., padded cases)."""
        grouped = by_site if self.carried.size else by_site.sum(axis=0, keepdims=True)
        by_case = np.moveaxis(self.data.by_case(grouped.swapaxes(0, 1)), 0, -1)
        out = np.zeros((*by_case.shape[:-1], padded(self.n_cases)))
        out[..., : self.n_cases] = by_case
        return out


@internal
def at_noise(line: Line, normal: np.ndarray, info: np.ndarray, pull: np.ndarray) -> float:
    """Fill `info` and `pull`, summed over the groups, at these standard values of the noise.

    Returns the terms that no input changes, with the noise's prior.
    """
    flat_info, flat_pull, noise, value = info.ravel(), pull.ravel(), line.noise, 0.0
    for j in range(len(line.info)):
        factor = 1.0
        if normal.size:
            growth = np.exp(2 * noise.log_sd[j] * (normal[j] - noise.typical[j]))
            factor = 1 / (1 - noise.share[j] + noise.share[j] * growth)
            value += (noise.counts[j] * np.log(factor) - factor * noise.squares[j]) / 2
            log_size = noise.log_sd[j] * normal[j]
            value -= noise.rest_counts[j] * log_size
            value -= (noise.rest_squares[j] * np.exp(-2 * log_size) + normal[j] ** 2) / 2
        own_info, own_pull = line.info[j].ravel(), line.pull[j].ravel()
        for i in range(flat_info.size):
            flat_info[i] = factor * own_info[i] + (flat_info[i] if j else 0.0)
        for i in range(flat_pull.size):
            flat_pull[i] = factor * own_pull[i] + (flat_pull[i] if j else 0.0)
    return value
