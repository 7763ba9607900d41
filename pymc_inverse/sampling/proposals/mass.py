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
from ..target import State, Target

# The information, against a prior's 1, below which a weight's tie to the inputs is ignored.
WEAK = 0.25
# Under dense error, a direction is made cheap if its mass is below this share of the blocks'.
SOFT = 0.7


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
        inverse, self.link = (inverse + inverse.mT) / 2, link[linked].reshape(-1, link[0].size)
        carry = np.einsum("gkh,agh->agk", inverse, link[linked], order="C").reshape(self.link.shape)
        schur = block_diag(collapsed, moved)
        schur[np.ix_(linked, linked)] -= carry @ self.link.T
        corner = np.linalg.inv(schur)
        self.inverse = Inverse(inverse, carry, linked, (corner + corner.T) / 2)
        self._roots = np.linalg.cholesky(inverse), np.linalg.cholesky(self.inverse.corner)
        self._collapsed_inverse = np.linalg.inv(collapsed)

    @classmethod
    def of(cls, target: Target, states: list[State], precision: np.ndarray) -> "Mass":
        """Averaged over `states`; `precision` averages C⁻¹."""
        n_cases, q, n_noise = target.n_cases, target.q, target.n_free_noise
        p, rank, weight = target.n_outputs, target.rank, 1 / len(states)
        info, link = np.zeros((n_cases, q, q)), np.zeros((p, rank, n_cases, q))
        among, noise = np.zeros((p, rank, rank)), np.zeros(p)
        full = np.zeros((n_cases * q,) * 2 if target.dense else (0, 0))
        for state in states:
            local = target.linearise(state)
            each = target.precision(local.variance, state.log_noise)
            if target.dense:
                matrices = dense_precision(target, state)
                each = np.einsum("jii->ij", matrices)
                full += weight * _dense_information(target, local.slope, matrices)
            weighted = weight * each[..., None] * local.slope
            info += target.by_case(weighted.mT @ local.slope)
            if isinstance(target.response, Mapped):  # whose many entries all widen together
                spread = each[..., None] * local.widening
                info += weight / 2 * target.by_case(spread.mT @ spread)
            share = target.by_output(each * target.noise_variance(state.log_noise))
            noise += 2 * weight * (share**2).sum(axis=(1, 2))
            if rank:
                rows = local.columns.swapaxes(1, 2) @ target.by_output(weighted)
                link -= target.by_case(rows.swapaxes(0, 1)).transpose(1, 2, 0, 3)
                flat = local.columns.reshape(p, rank, -1)
                among += weight * (flat * target.by_output(each).reshape(p, 1, -1)) @ flat.mT
        if target.sites.leftover is not None:
            noise += 2 * target.sites.leftover.count.sum(axis=0)
        strong = np.einsum("jrr->jr", among) > WEAK
        among *= (strong[:, None] & strong[..., None]) | np.eye(rank, dtype=bool)
        moved = block_diag(np.diag(noise[:n_noise]), *among) + np.diag(target.global_precision)
        if target.dense:
            blocks, shifts = _soft_directions(target, full, precision)
            collapsed = np.eye(len(shifts))
        else:
            blocks = info * (1 + 1e-10 * np.eye(q)) + precision
            shifts = np.repeat(precision[:, None], n_cases, axis=1)
            collapsed = precision * (n_cases + target.prior.a)
        link = (link * strong[..., None, None]).reshape(-1, n_cases, q)
        links = np.concatenate([shifts, np.zeros((n_noise, n_cases, q)), link])
        return cls(blocks, links, collapsed, moved)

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
    full = info + np.kron(np.eye(n_cases) - 1 / (n_cases + target.prior.a), precision)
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
