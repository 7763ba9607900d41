"""A response that is a fixed linear map of each experiment's coefficients, different at each site.

The last column of a point is the number of its site.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, splat, store
from .._compiled.numerics import FULL, LOWER, UPPER, add_product
from ..emulator.predictor.gradients import pull_back_features
from ..emulator.predictor.moments import (
    Predictor,
    block_size,
    coordinates,
    features,
    mean_of,
    rescaled,
    signed,
    variance_of,
)
from ..emulator.predictor.surface import copy_of
from .response import KnownError, Linearised, Moments, Rescaling, SiteResponse, Source, Work


class Field(NamedTuple):
    """One experiment's K coefficients for each of its J kernels.

    Each is `coefficients` · φ times its kernel's gain, which is 1 if that has no bend. The first
    also gets any `copy_of` a coarse model.
    """

    kernels: Predictor
    coefficients: np.ndarray  # (J, K, features)
    sd: Any = 1.0  # (J, K): of each coefficient's error, where its kernel's variance is 1

    def given_error(self, error: KnownError) -> "Field":
        n_runs = self.kernels.design.shape[1]
        n_pivots = error.extended.design.shape[1] - n_runs
        coefficients = self.sd[..., None] * error.coefficients
        coefficients[..., :n_runs] += self.coefficients[..., :n_runs]
        coefficients[..., n_runs + n_pivots :] += self.coefficients[..., n_runs:]
        return Field(error.extended, coefficients, self.sd)


@dataclass(frozen=True, eq=False)
class Mapped(SiteResponse):
    """Each site has P entries for each of the J kernels: offset + mapping · coefficients."""

    fields: tuple[Field, ...]
    experiment: np.ndarray  # (sites,)
    offset: np.ndarray  # (sites, J, P)
    mapping: np.ndarray  # (sites, J, P, K)
    root: np.ndarray  # the same for the errors: `mapping` times each coefficient's sd
    load: np.ndarray  # (sites, J, P): the sum of its squares, which multiplies s(z)

    @classmethod
    def of(cls, fields: Any, experiment: Any, offset: Any, mapping: Any, sd: Any) -> "Mapped":
        root = mapping * sd
        return cls(tuple(fields), experiment, offset, mapping, root, (root**2).sum(axis=-1))

    def moments(self, points: np.ndarray) -> Moments:
        site = points[:, -1].astype(np.int64)
        mean, variance = self.offset[site], self.load[site]
        for field, where in self._split(site):
            given = field.kernels, field.coefficients, points, where, site, self.mapping
            _add_moments(*given, mean, variance)
        return Moments(mean.reshape(site.size, -1), variance.reshape(site.size, -1))

    def linearise(self, points: np.ndarray) -> Linearised:
        site = points[:, -1].astype(np.int64)
        mean, variance = self.offset[site], self.load[site]
        slope, widening = np.zeros((2, *mean.shape, points.shape[1]))
        for field, where in self._split(site):
            given = field.kernels, field.coefficients, points, where, site, self.mapping
            _add_slopes(*given, mean, variance, slope, widening)
        flat = site.size, mean[0].size
        return Linearised(
            mean.reshape(flat),
            variance.reshape(flat),
            slope.reshape(*flat, -1),
            widening.reshape(*flat, -1),
        )

    def rescaled(self, rescaling: Rescaling) -> "Mapped":
        own = rescaling.without_last_column()
        fields = (field._replace(kernels=rescaled(field.kernels, *own)) for field in self.fields)
        return replace(self, fields=tuple(fields))

    @property
    def work(self) -> Work:
        _, n_kernels, n_entries, n_coefficients = self.mapping.shape
        size = sum(field.coefficients.shape[2] for field in self.fields) / len(self.fields)
        return Work(n_kernels, size, n_entries * n_coefficients, len(self.fields))

    def source(self, experiment: int, n_sites: int) -> Source:
        field, sites = self.fields[experiment], np.flatnonzero(self.experiment == experiment)
        return Source(field.kernels, sites, self.root[sites, ..., : field.coefficients.shape[1]])

    def given_error(self, errors: dict[int, KnownError]) -> "Mapped":
        fields = list(self.fields)
        for experiment, error in errors.items():
            fields[experiment] = fields[experiment].given_error(error)
        return replace(self, fields=tuple(fields))

    def _split(self, site: np.ndarray) -> Iterator[tuple[Field, np.ndarray]]:
        if len(self.fields) == 1:
            yield self.fields[0], np.arange(site.size)
            return
        experiment = self.experiment[site]
        order = np.argsort(experiment, kind="stable")
        ends = np.searchsorted(experiment[order], np.arange(len(self.fields) + 1)).tolist()
        for field, first, last in zip(self.fields, ends, ends[1:], strict=False):
            if last > first:
                yield field, order[first:last]


def coefficients_at(field: Field, points: np.ndarray, slopes: bool = False) -> list[np.ndarray]:
    """The coefficients, (B, J, K), and their kernels' variance, (B, J, 1); or their slopes too."""
    size, count = field.coefficients.shape[:2]
    identity = np.tile(np.eye(count), (1, size, 1, 1))
    own = Mapped.of([field], np.zeros(1, int), 0 * identity[..., 0], identity, 1.0)
    points = np.column_stack([points, np.zeros(len(points))])
    found = own.linearise(points) if slopes else own.moments(points)
    shaped = [v.reshape(len(points), size, count, *v.shape[2:]) for v in found]
    shaped[1::2] = [v[:, :, :1] for v in shaped[1::2]]
    return shaped[:2] + [v[..., :-1] for v in shaped[2:]]


@compiled
def _gathered(kernels: Predictor, points: np.ndarray, where: np.ndarray) -> np.ndarray:
    own = np.empty((where.size, points.shape[1] - 1))
    for b in range(where.size):
        for k in range(own.shape[1]):
            own[b, k] = points[where[b], k]
    return coordinates(kernels, own)


@compiled
def _add_output(
    kernels: Predictor,
    coefficients: np.ndarray,
    j: int,
    z: np.ndarray,
    where: np.ndarray,
    site: np.ndarray,
    mapping: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Add to `mean` and multiply `variance`.

    Returns u with its gain, the kernel's slopes, and the coefficients before the gain.
    """
    phi, slope = features(kernels, j, z)
    u = np.zeros((phi.shape[0] + 1, phi.shape[1]))
    values = np.zeros((coefficients.shape[1], z.shape[1]))
    gain = u[phi.shape[0]]
    if kernels.bend[j, 0]:
        mean_of(kernels, j, phi, gain)
    else:
        for at in range(0, gain.size, LANES):
            store(gain, (at,), splat(1.0))
    add_product(kernels.whiten[j], phi, 1.0, LOWER, u)
    add_product(coefficients[j], phi, 1.0, FULL, values)
    spread = variance_of(kernels, j, u)
    share, feature, _ = copy_of(kernels, j)
    for b in range(where.size):
        at = where[b]
        for entry in range(mapping.shape[2]):
            total = 0.0
            for k in range(values.shape[0]):
                total += mapping[site[at], j, entry, k] * values[k, b]
            copy = mapping[site[at], j, entry, 0] * share * phi[feature, b]
            mean[at, j, entry] += gain[b] * total + copy
            variance[at, j, entry] *= spread[b]
    return u, slope, values


@compiled
def _add_moments(
    kernels: Predictor,
    coefficients: np.ndarray,
    points: np.ndarray,
    where: np.ndarray,
    site: np.ndarray,
    mapping: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    block = block_size(kernels)
    for start in range(0, where.size, block):
        own = where[start : start + block]
        z = _gathered(kernels, points, own)
        for j in range(coefficients.shape[0]):
            _add_output(kernels, coefficients, j, z, own, site, mapping, mean, variance)


@compiled
def _add_slopes(
    kernels: Predictor,
    coefficients: np.ndarray,
    points: np.ndarray,
    where: np.ndarray,
    site: np.ndarray,
    mapping: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    d_mean: np.ndarray,
    d_variance: np.ndarray,
) -> None:
    block, stretch = block_size(kernels), kernels.stretch
    for start in range(0, where.size, block):
        own = where[start : start + block]
        z = _gathered(kernels, points, own)
        for j in range(coefficients.shape[0]):
            for at in own:
                for entry in range(mapping.shape[2]):
                    for h in range(stretch.size):
                        d_variance[at, j, entry, h] = variance[at, j, entry] * stretch[h]
            u, slope, values = _add_output(
                kernels, coefficients, j, z, own, site, mapping, mean, variance
            )
            last, spread = u.shape[0] - 1, variance_of(kernels, j, u)
            cotangent = np.zeros((last, u.shape[1]))
            add_product(kernels.whiten[j].T, signed(kernels, u), -2.0, UPPER, cotangent)
            for a in range(last):
                growth = kernels.bend[j, 0] * kernels.weights[j, a]  # of the gain's logarithm
                for at in range(0, u.shape[1], LANES):
                    gain = load(u, (last, at))
                    pull = gain * gain * load(cotangent, (a, at))
                    store(cotangent, (a, at), pull + 2.0 * growth * load(spread, (at,)))
            widening = pull_back_features(kernels, j, z, slope, cotangent)
            for b in range(own.size):
                for entry in range(mapping.shape[2]):
                    for h in range(stretch.size):
                        d_variance[own[b], j, entry, h] *= widening[h, b]
            share, feature, _ = copy_of(kernels, j)
            for k in range(coefficients.shape[1]):
                for a in range(last):
                    growth = kernels.bend[j, 0] * kernels.weights[j, a]
                    for at in range(0, u.shape[1], LANES):
                        pull = coefficients[j, k, a] + growth * load(values, (k, at))
                        store(cotangent, (a, at), load(u, (last, at)) * pull)
                for b in range(own.size if k == 0 else 0):
                    cotangent[feature, b] += share
                gradient = pull_back_features(kernels, j, z, slope, cotangent)
                for b in range(own.size):
                    for entry in range(mapping.shape[2]):
                        weight = mapping[site[own[b]], j, entry, k]
                        for h in range(stretch.size):
                            d_mean[own[b], j, entry, h] += weight * gradient[h, b] * stretch[h]
