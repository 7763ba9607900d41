"""The Gauss-Newton mass matrix of Hamiltonian moves, whose arrow shape keeps solves linear in n.

Over the cases' inputs and then the global unknowns it is [[blocks, -link'], [-link, corner]], with
a block per case. The first globals stand for m, which is *collapsed*: they have no position, and
only make a shift of the whole population cheap.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._compiled import internal
from ..target import Local, Part, State, Target
from ..target.dense import Residuals

# The information, against a prior's 1, below which a global's tie to the inputs is ignored.
WEAK = 0.25
# The precision of a uniform law on the unit cube, which is the least that the inputs' mean has.
BOX_PRECISION = 12.0
# The cases that the prior of m is taken to be worth at least, for rounding to leave an inverse.
LEAST_WEIGHT = 1e-4


class Inverse(NamedTuple):
    blocks: np.ndarray  # (G, q, q), inverted
    carry: np.ndarray  # (K, G q): how the inputs follow each linked global
    linked: np.ndarray  # (K,): their positions among the globals
    corner: np.ndarray  # the inverse of the corner's Schur complement


class Momenta(NamedTuple):
    inputs: np.ndarray
    globals: np.ndarray
    velocity: np.ndarray  # that they give the inputs


class Mass:
    def __init__(
        self, blocks: np.ndarray, link: np.ndarray, collapsed: np.ndarray, moved: np.ndarray
    ) -> None:
        """`link` is (globals, G, q); `collapsed` and `moved` are the two blocks of the corner."""
        self.blocks, self.moved, self.n_collapsed = blocks, moved, len(collapsed)
        inverse = _symmetric(np.linalg.inv(blocks))
        linked = np.flatnonzero(link.any(axis=(1, 2)))
        flat = linked.size, blocks.shape[0] * blocks.shape[1]
        self.link = link[linked].reshape(flat)
        carry = (link[linked].swapaxes(0, 1) @ inverse).swapaxes(0, 1).copy().reshape(flat)

        schur, first = np.zeros((len(link), len(link))), self.n_collapsed
        schur[:first, :first], schur[first:, first:] = collapsed, moved
        schur[linked[:, None], linked] -= carry @ self.link.T
        self.inverse = Inverse(inverse, carry, linked, _symmetric(np.linalg.inv(schur)))
        self._block_roots = np.linalg.cholesky(inverse)
        self._corner_root = np.linalg.cholesky(self.inverse.corner)
        self._collapsed_inverse = np.linalg.inv(collapsed)

    @property
    def global_mobility(self) -> np.ndarray:
        """The variance of each global's velocity."""
        return self.inverse.corner.diagonal()[self.n_collapsed :]

    def solve(self, on_inputs: np.ndarray, on_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss-Newton step for these gradients."""
        blocks, carry, linked, corner = self.inverse
        push = np.append(np.zeros(self.n_collapsed), on_values)
        push[linked] += carry @ on_inputs.ravel()
        shift = corner @ push
        step = _times(blocks, on_inputs) + (shift[linked] @ carry).reshape(on_inputs.shape)
        return step, shift[self.n_collapsed :]

    def draw(self, rng: np.random.Generator) -> Momenta:
        """Velocities from N(0, mass⁻¹), times the mass."""
        _, carry, linked, corner = self.inverse
        first, shape = self.n_collapsed, self.blocks.shape[:2]
        rates = self._corner_root @ rng.standard_normal(len(corner))
        velocity = (rates[linked] @ carry).reshape(shape)
        velocity += _times(self._block_roots, rng.standard_normal(shape))
        spin = np.zeros(len(corner))
        spin[linked] = -self.link @ velocity.ravel()
        # The collapsed globals take the velocity at which their momentum is 0.
        rates[:first] = -self._collapsed_inverse @ spin[:first]
        spin[:first] = 0.0
        spin[first:] += self.moved @ rates[first:]
        momentum = _times(self.blocks, velocity) - (rates[linked] @ self.link).reshape(shape)
        return Momenta(momentum, spin, velocity)


class Curvature:
    """The likelihood's part of the mass, averaged over some states."""

    def __init__(self, target: Target, states: list[State]) -> None:
        self.target, size = target, target.unknowns.size
        self.blocks = np.zeros((target.n_cases, target.q, target.q))
        self.link = np.zeros((size, target.n_cases, target.q))
        self.among, self.own = np.zeros((size, size)), np.zeros(size)
        for state in states:
            self.add(target.linearise(state), 1 / len(states))

    def add(self, local: Local, share: float) -> None:
        data, unknowns = self.target.data, self.target.unknowns
        if self.target.error.couples_cases:
            # Each entry is known this well given the others.
            precision = Residuals.of(local.given, local.points).solved()[1]
            local = replace(
                local, precision=np.einsum("jii->ij", precision) * (local.precision > 0)
            )
        weighted = local.precision[..., None] * local.slope
        information = weighted.mT @ local.slope
        if data.observed.shape[1] > data.n_outputs:  # a curve's entries all widen together
            widening = local.precision[..., None] * local.at.widening[..., : self.target.q]
            information += widening.mT @ widening / 2
        self.blocks += share * data.by_case(information)

        for name, row in unknowns.rows.items():
            self.own[unknowns.spans[name]] += share * row.information(local)
        by_output = data.by_output(local.precision), data.by_output(weighted)
        for columns, positions, precision, pulls in zip(
            *unknowns.columns(local), *by_output, strict=True
        ):
            flat = columns.reshape(positions.size, precision.size)
            self.among[positions[:, None], positions] += share * flat * precision.ravel() @ flat.T
            self.link[positions] -= share * data.by_case(columns.swapaxes(0, 1) @ pulls).swapaxes(
                0, 1
            )

    def mass(self, precision: np.ndarray, held_by: float = 0.0) -> Mass:
        """With the priors' part, for this C⁻¹. m may be `held_by` so many further cases."""
        target, design = self.target, self.target.population.design
        worth = target.n_cases + held_by + max(target.population.prior.niw.a, LEAST_WEIGHT)
        strong = self.among.diagonal() > WEAK
        link = self.link * strong[:, None, None]
        moved = self.among * ((strong[:, None] & strong) | np.eye(strong.size, dtype=bool))
        moved += np.diag(1 + self.own)
        effects = target.unknowns.positions(Part.EFFECTS)
        moved[effects[:, None], effects] += np.einsum("egk,fgk->ef", design @ precision, design)
        link[effects] = design @ precision
        blocks = self.blocks * (1 + 1e-10 * np.eye(target.q)) + precision
        shifts = np.repeat(precision[:, None], target.n_cases, axis=1)
        of_m = worth * precision + BOX_PRECISION * np.eye(target.q)
        return Mass(blocks, np.concatenate([shifts, link]), of_m, moved)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + matrices.mT) / 2


@internal
def velocities(
    inverse: Inverse, momentum: np.ndarray, spin: np.ndarray, velocity: np.ndarray
) -> np.ndarray:
    """Fill the inputs' `velocity`, flat as their `momentum` is, and return that of the globals."""
    blocks, carry, linked, corner = inverse
    q = blocks.shape[1]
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
    blocks, carry, linked, corner = inverse
    q = blocks.shape[1]
    total = blocks[i // q, i % q, i % q]
    for a in range(linked.size):
        for b in range(linked.size):
            total += carry[a, i] * corner[linked[a], linked[b]] * carry[b, i]
    return total
