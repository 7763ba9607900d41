"""Residuals with the inputs integrated out, and a quick refit of what they are judged against.

In units of each measurement's noise, and with X_i = m + L u_i, a case's data less their prediction
are r = G u_i + noise, so r ~ N(0, S) with S = I + G G'. With G'G = U diag(λ) U', the columns of
P = G U span what the inputs can explain, the between-case part. The rest is within the case.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...problem import InverseProblem
from ...problem.prior import NIWPrior
from .tangents import Tangents

# A direction of the inputs that adds less than this share to the noise's variance is not seen.
SEEN = 0.05
# Noise below this share of the predictive variance would be lost in rounding.
FINEST = 1e-10
# The measurements that the stated noise is worth in a refit.
NOISE_WEIGHT = 2.0
# The same for the overall size of the prior's C.
SIZE_WEIGHT = 0.5
# And for m, which the data may not inform in every direction.
M_WEIGHT = 0.1
N_CUT_DRAWS = 4000
MAX_STEPS, SETTLED = 20, 0.02


class Parameters(NamedTuple):
    m: np.ndarray
    root: np.ndarray  # L, with C = L L'
    noise_factor: np.ndarray  # (p,): on the noise's variance


class Split:
    """
    Attributes
    ----------
    residual, precision : (n, p) arrays
        S⁻¹ r, and its variance, the diagonal of S⁻¹. Both are 0 where nothing is used.
    score, information : (cases, q) and (cases, q, q) arrays
        G' S⁻¹ r, which is the conditional mean of u_i, and its covariance.
    """

    def __init__(self, tangents: Tangents, parameters: Parameters) -> None:
        self.tangents, self.parameters = tangents, parameters
        self.cases, self.used = cases, used = tangents.cases, tangents.used
        loading = tangents.slope @ parameters.root
        noise = tangents.noise * parameters.noise_factor
        least = FINEST * np.einsum("npk,npk->np", loading, loading)
        variance = np.maximum(noise + tangents.error, least)
        self.weight, self.noise_share = used / np.sqrt(variance), noise / variance
        G = loading * self.weight[..., None]
        offset = np.einsum(
            "npk,nk->np", tangents.slope, (tangents.x - tangents.shift - parameters.m)[cases.index]
        )
        self.r = (tangents.gap + offset) * self.weight

        strength, self.U = np.linalg.eigh(cases.sum(G.mT @ G))
        self.strength = strength.clip(0)  # λ
        self.P, self.left = G @ self.U[cases.index], 1 / (1 + self.strength)
        self.pull = cases.sum(np.einsum("npk,np->nk", self.P, self.r))
        self.residual = self.r - self._rows(self.P, self.pull * self.left)
        self.precision = used * np.maximum(1 - self._rows(self.P**2, self.left), FINEST / 100)
        self.score = np.einsum("gkh,gh->gk", self.U, self.pull * self.left)
        self.information = (self.U * (self.strength * self.left)[:, None]) @ self.U.mT

    @cached_property
    def z(self) -> np.ndarray:
        """Each measurement against its prediction from the rest of its case, in sds."""
        return self.residual / np.sqrt(np.where(self.used, self.precision, 1))

    @cached_property
    def lever(self) -> np.ndarray:
        """S⁻¹ G, (n, p, q)."""
        return self.P @ (self.U * self.left[:, None]).mT[self.cases.index]

    @cached_property
    def seen(self) -> np.ndarray:
        """(cases, q): the columns of P that make up the between-case part."""
        return self.strength > SEEN

    @cached_property
    def basis(self) -> np.ndarray:
        """Those columns, of unit length, and zeros for the others."""
        length = np.sqrt(np.where(self.seen, self.strength, np.inf))
        return self.P / length[self.cases.index, None]

    @property
    def within(self) -> np.ndarray:
        """(n, p): the part of r that no choice of inputs explains."""
        along = self.cases.sum(np.einsum("npk,np->nk", self.basis, self.r))
        return self.r - self._rows(self.basis, along)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """S⁻¹ times each of the columns (n, p, k)."""
        along = self.cases.sum(self.P.mT @ columns) * self.left[..., None]
        return columns - self.P @ along[self.cases.index]

    def _rows(self, columns: np.ndarray, by_case: np.ndarray) -> np.ndarray:
        return np.einsum("npk,nk->np", columns, by_case[self.cases.index])


class CutOff(NamedTuple):
    """The cases that a truncated population lost to its bounds."""

    number: float
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, problem: InverseProblem, start: Parameters, rng: np.random.Generator) -> "CutOff":
        q, (low, high) = start.m.size, problem.input_box
        x = start.m + rng.standard_normal((N_CUT_DRAWS * problem.truncated, q)) @ start.root.T
        lost = x[((x < low) | (x > high)).any(axis=1)]
        if len(lost) < 2:
            return cls(0.0, start.m, np.zeros((q, q)))
        number = len(problem.case_labels) * len(lost) / (len(x) - len(lost) + 1)
        return cls(number, lost.mean(axis=0), np.atleast_2d(np.cov(lost.T)))


class Refit(NamedTuple):
    """Estimates m, C and the noise again, so that data can be left out without sampling again.

    The prior lends C its shape and hardly its size: an expert's wide C would hide every misfit, and
    a narrow one would invent some. Known noise may grow, or every check would repeat that it is
    understated.
    """

    start: Parameters
    prior: NIWPrior
    cut_off: CutOff
    noise_known: bool
    moves_m: bool = True

    @property
    def prior_weight(self) -> float:
        """The cases that the prior of C's shape is worth."""
        return self.prior.nu - self.prior.mu.size + 1

    def __call__(self, tangents: Tangents) -> Split:
        split = Split(tangents, self.start)
        for _ in range(MAX_STEPS):
            parameters, change = self._step(split)
            split = Split(tangents, parameters)
            if change < SETTLED:
                break
        return split

    def _step(self, split: Split) -> tuple[Parameters, float]:
        """Scale each variance by the scatter seen over that expected; far quicker than EM."""
        (m, root, factor), W = split.parameters, split.information
        identity, inverse = np.eye(m.size), np.linalg.inv(root)
        lost, away = self.cut_off.number, inverse @ (self.cut_off.mean - m)
        m_covariance = np.linalg.inv(W.sum(axis=0) + (lost + M_WEIGHT) * identity)
        shift = m_covariance @ (split.score.sum(axis=0) + lost * away) * self.moves_m
        score, residual = split.score - W @ shift, split.residual - split.lever @ shift

        belief = inverse @ self.prior.scale @ inverse.T
        belief *= (m.size * self.prior_weight + SIZE_WEIGHT) / (belief.trace() + SIZE_WEIGHT)
        unseen = inverse @ self.cut_off.covariance @ inverse.T + np.outer(
            away - shift, away - shift
        )
        scatter = score.T @ score + belief + lost * unseen
        expected = (W - W @ m_covariance @ W).sum(axis=0) + (self.prior_weight + lost) * identity
        stretch = _power(expected, -0.5) @ _power(scatter, 0.5)

        found = (split.noise_share * residual**2).sum(axis=0) * factor + NOISE_WEIGHT
        new = found / ((split.noise_share * split.precision).sum(axis=0) + NOISE_WEIGHT)
        new = np.maximum(new, 1) if self.noise_known else new
        change = np.abs([*shift, *(stretch - identity).ravel(), *np.log(new / factor) / 2]).max()
        return Parameters(m + root @ shift, root @ stretch, new), change


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(1e-12 * values[-1]) ** exponent) @ vectors.T
