"""A mixture of Student densities for each case's inputs. `level_sets` fits it."""

from math import lgamma
from typing import NamedTuple

import numpy as np

from ..._compiled import compiled, inlined
from ..._compiled.lanes import LANES, load, splat, store
from ..._compiled.numerics import log_positive, padded
from ..._compiled.stream import chi_squares, normals, uniforms

# The cells of the table that picks a piece. Weights are rounded to whole cells.
N_CELLS = 1024


class Mixture(NamedTuple):
    centre: np.ndarray  # (G, M, q)
    root: np.ndarray  # (G, M, q, q): lower triangular, with |root (x - centre)|² the distance
    factor: np.ndarray  # its inverse
    shift: np.ndarray  # (G, M, q): root centre
    height: np.ndarray  # (G, M): weight times the determinant of root
    cells: np.ndarray  # (G, N_CELLS): a piece each

    @classmethod
    def of(cls, centre: np.ndarray, root: np.ndarray, weight: np.ndarray) -> "Mixture":
        n_cases, n_pieces = weight.shape
        ends = weight.cumsum(axis=1)
        ends = np.rint(ends / ends[:, -1:] * (N_CELLS - n_pieces)).astype(int)
        counts = 1 + np.diff(ends, axis=1, prepend=0)
        cells = np.repeat(np.tile(np.arange(n_pieces, dtype=np.uint8), n_cases), counts.ravel())
        height = counts / N_CELLS * np.einsum("gmkk->gmk", root).prod(axis=-1)
        shift = np.einsum("gmkh,gmh->gmk", root, centre)
        arrays = centre, root, np.linalg.inv(root), shift, height, cells.reshape(n_cases, -1)
        return cls(*map(np.ascontiguousarray, arrays))

    def beside(self, other: "Mixture") -> "Mixture":
        """Half of this one and half of the other."""
        centre, root, height = (
            np.concatenate([getattr(self, name), getattr(other, name)], axis=1)
            for name in ("centre", "root", "height")
        )
        return Mixture.of(centre, root, height / np.einsum("gmkk->gmk", root).prod(axis=-1))

    @property
    def n_pieces(self) -> int:
        return self.height.shape[1]

    @property
    def log_normaliser(self) -> float:
        """The constant that `log_density` leaves out."""
        q = self.centre.shape[2]
        df = _df(q)
        return lgamma((df + q) / 2) - lgamma(df / 2) + (df * np.log(df) - q * np.log(np.pi)) / 2


@inlined
def _df(q: int) -> int:
    # An even df + q makes the density's exponent an integer, which is cheap.
    return 6 + q % 2


@compiled
def draw(mixture: Mixture, size: int, stream: np.ndarray) -> np.ndarray:
    """Candidates (q, G, size)."""
    centre, factor, cells = mixture.centre, mixture.factor, mixture.cells
    n_cases, _, q = centre.shape
    count = n_cases * size
    x = normals(stream, q * count).reshape(q, n_cases, size)
    radius, level = chi_squares(stream, _df(q), count), uniforms(stream, count)
    for b in range(count):
        radius[b] = np.sqrt(_df(q) / radius[b])
    piece = np.empty(size, np.uint64)
    for g in range(n_cases):
        for c in range(size):
            piece[c] = cells[g, np.uint64(level[g * size + c] * N_CELLS)]
        for k in range(q - 1, -1, -1):
            for c in range(size):
                x[k, g, c] *= factor[g, piece[c], k, k]
            for h in range(k):
                for c in range(size):
                    x[k, g, c] += factor[g, piece[c], k, h] * x[h, g, c]
            for c in range(size):
                x[k, g, c] = centre[g, piece[c], k] + radius[g * size + c] * x[k, g, c]
    return x


@compiled
def log_density(mixture: Mixture, x: np.ndarray) -> np.ndarray:
    """Of candidates (q, G, K), up to a constant."""
    root, shift, height = mixture.root, mixture.shift, mixture.height
    (q, n_cases, size), n_pieces = x.shape, height.shape[1]
    out, own = np.empty((n_cases, size)), np.zeros((q, padded(size)))
    distance, found = np.empty((n_pieces, LANES)), np.empty(padded(size))
    for g in range(n_cases):
        for k in range(q):
            for c in range(size):
                own[k, c] = x[k, g, c]
        for at in range(0, size, LANES):
            for piece in range(n_pieces):
                squared = splat(_df(q))
                for k in range(q):
                    z = splat(shift[g, piece, k])
                    for h in range(k + 1):
                        z -= root[g, piece, k, h] * load(own, (h, at))
                    squared += z * z
                store(distance, (piece, 0), squared)
            density = splat(1e-300)
            for piece in range(n_pieces):
                inverse = 1.0 / load(distance, (piece, 0))
                term = inverse * inverse
                term *= term
                for _ in range((_df(q) + q) // 2 - 4):
                    term *= inverse
                density += height[g, piece] * term
            store(found, (at,), log_positive(density))
        for c in range(size):
            out[g, c] = found[c]
    return out
