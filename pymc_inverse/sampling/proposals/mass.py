"""The Gauss-Newton mass matrix of Hamiltonian moves, whose arrow shape keeps solves linear in n.

Over the cases' inputs and then the global unknowns it is [[blocks, -link'], [-link, corner]], with
a block per case. The first globals are *collapsed*: they have no momentum, and only make some joint
shifts of the inputs cheap, as m does for a shift of the whole population.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..._compiled import internal
from ...emulator.mapped import Mapped
from ..likelihood.exact import dense_precision
from ..target import Local, State, Target

# The information, against a prior's 1, below which a weight's tie to the inputs is ignored.
WEAK = 0.25
# Under dense error, a direction is made cheap if its mass is below this share of the blocks'.
SOFT = 0.7
# The cases that the prior of m is taken to be worth at least, for the mass to have an inverse.
LEAST_WEIGHT = 0.01


class Inverse(NamedTuple):
    blocks: np.ndarray  # (G, q, q), inverted
    carry: np.ndarray  # (K, G q): how the inputs follow each linked global
    linked: np.ndarray  # (K,): their positions among the globals
    corner: np.ndarray  # the inverse of the corner's Schur complement


class Mass:
    def __init__(
        self, blocks: np.ndarray, link: np.ndarray, collapsed: np.ndarray, moved: np.ndarray
    ) -> None:
        """`link` is (globals, G, q); `collapsed` and `moved` are the two blocks of the corner."""
        self.blocks, self.moved, self.n_collapsed = blocks, moved, len(collapsed)
        inverse, linked = np.linalg.inv(blocks), np.flatnonzero(link.any(axis=(1, 2)))
        inverse, flat = (inverse + inverse.mT) / 2, (linked.size, blocks.shape[0] * blocks.shape[1])
        self.link = link[linked].reshape(flat)
        carry = np.ascontiguousarray(
            (link[linked].swapaxes(0, 1) @ inverse).swapaxes(0, 1)
        ).reshape(flat)
        schur, first = np.zeros((len(link), len(link))), self.n_collapsed
        schur[:first, :first], schur[first:, first:] = collapsed, moved
        schur[linked[:, None], linked] -= carry @ self.link.T
        corner = np.linalg.inv(schur)
        self.inverse = Inverse(inverse, carry, linked, (corner + corner.T) / 2)
        self._roots = np.linalg.cholesky(inverse), np.linalg.cholesky(self.inverse.corner)
        self._collapsed_inverse = np.linalg.inv(collapsed)

    @classmethod
    def of(cls, target: Target, states: list[State], precision: np.ndarray) -> "Mass":
        """Averaged over `states`; `precision` averages C⁻¹."""
        return Curvature(target, states).mass(precision)

    def solve(self, on_inputs: np.ndarray, on_globals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step for these gradients."""
        blocks, carry, linked, corner = self.inverse
        push = np.append(np.zeros(self.n_collapsed), on_globals)
        push[linked] += carry @ on_inputs.ravel()
        shift = corner @ push
        step = (blocks @ on_inputs[..., None])[..., 0] + (shift[linked] @ carry).reshape(
            on_inputs.shape
        )
        return step, shift[self.n_collapsed :]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The momenta of the inputs and of the globals, and the inputs' velocity."""
        (_, carry, linked, corner), first = self.inverse, self.n_collapsed
        shift = self._roots[1] @ rng.standard_normal(len(corner))
        velocity = (self._roots[0] @ rng.standard_normal((*self.blocks.shape[:2], 1)))[..., 0]
        velocity += (shift[linked] @ carry).reshape(velocity.shape)
        spin = np.zeros(len(corner))
        spin[linked] = -self.link @ velocity.ravel()
        # The collapsed globals take the velocity at which their momentum is 0.
        shift[:first], spin[:first] = -self._collapsed_inverse @ spin[:first], 0.0
        spin[first:] += self.moved @ shift[first:]
        momentum = (self.blocks @ velocity[..., None])[..., 0]
        return momentum - (shift[linked] @ self.link).reshape(velocity.shape), spin, velocity


class Curvature:
    """The likelihood's part of the mass, averaged over some states."""

    def __init__(self, target: Target, states: list[State]) -> None:
        self.target, n_cases, q = target, target.n_cases, target.q
        n_noise = target.n_free_noise + target.relative_log_sd.size
        size = target.n_shared + target.n_outputs * target.rank
        self.info, link = np.zeros((n_cases, q, q)), np.zeros((size, n_cases, q))
        among, noise = np.zeros((size, size)), np.zeros(n_noise)
        self.full = np.zeros((n_cases * q,) * 2 if target.dense else (0, 0))
        for state in states:
            local = target.linearise(state)
            each = local.precision
            if target.dense:
                matrices = dense_precision(target, state)
                each = np.einsum("jii->ij", matrices)
                self.full += _dense_information(target, local.slope, matrices) / len(states)
            self.info += self._inputs(local, each) / len(states)
            noise += self._noise(local, each, state) / len(states)
            if size:
                own = self._means(local, each)
                link, among = link + own[0] / len(states), among + own[1] / len(states)
        strong = (among.diagonal() > WEAK) | (np.arange(size) < target.n_shared)
        among *= (strong[:, None] & strong) | np.eye(size, dtype=bool)
        self.link = np.concatenate([np.zeros((n_noise, n_cases, q)), link * strong[:, None, None]])
        self.moved = np.diag(target.global_precision)
        self.moved[:n_noise, :n_noise] += np.diag(noise)
        self.moved[n_noise : n_noise + size, n_noise : n_noise + size] += among

    def _inputs(self, local: Local, each: np.ndarray) -> np.ndarray:
        info = (each[..., None] * local.slope).mT @ local.slope
        if isinstance(self.target.response, Mapped):  # whose many entries all widen together
            spread = each[..., None] * local.widening
            info += spread.mT @ spread / 2
        return self.target.by_case(info)

    def _noise(self, local: Local, each: np.ndarray, state: State) -> np.ndarray:
        target, leftover = self.target, self.target.sites.leftover
        relative = (target.by_entry(target.given(state).relative) * local.mean) ** 2
        absolute, relative = (
            2 * (target.by_output(each * variance) ** 2).sum(axis=(1, 2))
            for variance in (target.noise_variance(state.log_noise), relative)
        )
        absolute += 0 if leftover is None else 2 * leftover.counts.sum(axis=0)
        return np.append(absolute[: target.n_free_noise], relative[: state.log_relative.size])

    def _means(self, local: Local, each: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The link and the corner of the globals that move the mean: shared inputs and weights."""
        target, (size, rank, n, width) = self.target, local.columns.shape
        weighted, pulled = each[..., None] * local.slope, each[..., None] * local.shared
        rows = (local.columns.swapaxes(1, 2) @ target.by_output(weighted)).swapaxes(0, 1)
        rows = np.hstack([local.shared.mT @ weighted, rows.reshape(n, size * rank, target.q)])
        flat = local.columns.reshape(size, rank, n * width)
        weights = (flat * target.by_output(each).reshape(size, 1, -1)) @ flat.mT
        among, first = block_diag((local.shared.mT @ pulled).sum(axis=0), *weights), target.n_shared
        cross = flat @ target.by_output(pulled).reshape(size, n * width, first)
        among[first:, :first] = cross.reshape(size * rank, first)
        among[:first, first:] = among[first:, :first].T
        return -target.by_case(rows).swapaxes(0, 1), among

    def mass(self, precision: np.ndarray) -> Mass:
        """With the population's part, for this C⁻¹."""
        target, moved = self.target, self.moved
        design, shifted = target.design, target.shifted
        effects = design[..., None] * precision[shifted, None]
        if target.dense:
            blocks, shifts = _soft_directions(target, self.full, precision)
            collapsed, effects = np.eye(len(shifts)), 0 * effects
        else:
            blocks = self.info * (1 + 1e-10 * np.eye(target.q)) + precision
            shifts = np.repeat(precision[:, None], target.n_cases, axis=1)
            collapsed = precision * (target.n_cases + max(target.prior.a, LEAST_WEIGHT))
        if size := shifted.size:
            moved = moved.copy()
            moved[-size:, -size:] += (design @ design.T) * precision[shifted][:, shifted]
        return Mass(blocks, np.concatenate([shifts, self.link, effects]), collapsed, moved)


def _dense_information(target: Target, slope: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Σ over the outputs of J' precision J, (G q, G q)."""
    rows = np.einsum("apk,pab,bph->akbh", slope, precision, slope)
    cases = np.add.reduceat(target.by_case(rows), target.first_row[:-1], axis=2)
    return cases.reshape(target.n_cases * target.q, -1)


def _soft_directions(
    target: Target, info: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal blocks of a dense mass, and links that lighten them where it is much lighter."""
    n_cases, q = target.n_cases, target.q
    full = info + np.kron(
        np.eye(n_cases) - 1 / (n_cases + max(target.prior.a, LEAST_WEIGHT)), precision
    )
    blocks = np.einsum("gkgh->gkh", full.reshape(n_cases, q, n_cases, q)) * (1 + 1e-10 * np.eye(q))
    root = np.linalg.cholesky(blocks)
    whiten = block_diag(*np.linalg.inv(root))
    values, vectors = np.linalg.eigh(whiten @ full @ whiten.T)
    soft = (values < SOFT) | (values == values[0])
    shifts = (vectors[:, soft] * np.sqrt(np.clip(1 - values[soft], 0, 1 - 1e-9))).T
    return blocks, np.einsum("gkh,agh->agk", root, shifts.reshape(-1, n_cases, q))


@internal
def velocities(
    inverse: Inverse, momentum: np.ndarray, spin: np.ndarray, velocity: np.ndarray
) -> np.ndarray:
    """Fill the inputs' `velocity`, flat as their `momentum` is, and return that of the globals."""
    (blocks, carry, linked, corner), q = inverse, inverse.blocks.shape[1]
    push, shift = np.empty(spin.size), np.empty(spin.size)
    for a in range(spin.size):
        push[a] = spin[a]
    for a in range(linked.size):
        total = 0.0
        for i in range(momentum.size):
            total += carry[a, i] * momentum[i]
        push[linked[a]] += total
    for a in range(spin.size):
        total = 0.0
        for b in range(spin.size):
            total += corner[a, b] * push[b]
        shift[a] = total
    for g in range(blocks.shape[0]):
        for k in range(q):
            total = 0.0
            for h in range(q):
                total += blocks[g, k, h] * momentum[g * q + h]
            velocity[g * q + k] = total
    for a in range(linked.size):
        rate = shift[linked[a]]
        for i in range(momentum.size):
            velocity[i] += rate * carry[a, i]
    return shift


@internal
def mobility(inverse: Inverse, i: int) -> float:
    """The inverse mass of input i, in flat order."""
    (blocks, carry, linked, corner), q = inverse, inverse.blocks.shape[1]
    total = blocks[i // q, i % q, i % q]
    for a in range(linked.size):
        for b in range(linked.size):
            total += carry[a, i] * corner[linked[a], linked[b]] * carry[b, i]
    return total
