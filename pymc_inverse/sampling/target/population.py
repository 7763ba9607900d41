"""The law of the cases' inputs, and the prior of its m and C."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from scipy import stats

from ..._compiled import compiled, internal
from ..._compiled.numerics import cholesky, precision_of
from ..._compiled.stream import new_stream
from ...problem.weak_prior import DF, SCALE
from .candidates import normal_log_density
from .conjugate import NIW

# Rejected draws per accepted one beyond which a truncated population is given up.
MAX_REJECTIONS = 5000
# The least variance of an input, in the unit cube, and the least share of it that the other inputs
# leave open. Beyond them rounding spoils C⁻¹, and no prior has mass there that could matter.
LEAST_VARIANCE, LEAST_OPEN_SHARE = 1e-24, 1e-9

# A further log-density of (m, C), as from a term of the user's own model.
ExtraTerm: TypeAlias = Callable[[np.ndarray, np.ndarray], float]


class Cube(NamedTuple):
    """The map from the unit cube to the box of X."""

    origin: np.ndarray
    width: np.ndarray

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((x - self.origin) / self.width)

    def from_unit(self, x: np.ndarray) -> np.ndarray:
        return self.origin + self.width * x

    def law_to_unit(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.to_unit(m), np.ascontiguousarray(C / np.outer(self.width, self.width))

    def law_from_unit(self, m: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.from_unit(m), C * np.outer(self.width, self.width)


@dataclass(frozen=True, eq=False)
class ConjugatePrior:
    """Normal-inverse-Wishart."""

    niw: NIW

    # Whether an sd can be near 0, where the inputs pin C and no one step size suits them.
    reaches_zero: ClassVar[bool] = False

    @property
    def tail_power(self) -> float:
        """The density is that of `niw`, times exp(`log_tails`) to this power."""
        return 0.0

    def conjugate(self, C: np.ndarray, rng: np.random.Generator) -> NIW:
        """The prior given a fresh draw of whatever keeps it conjugate."""
        return self.niw

    def allows(self, m: np.ndarray) -> bool:
        return True

    def log_joint(self, m: np.ndarray, C: np.ndarray) -> float:
        """Of (m, C), up to a constant."""
        mu, a, scale, nu, _ = self.niw
        precision, log_det = precision_of(C)
        spread = scale + a * np.outer(m - mu, m - mu)
        return -((nu + m.size + 2) * log_det + (precision * spread).sum()) / 2

    def dispersed(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """An (m, C) for a chain to begin from."""
        return self.niw.draw(np.empty((0, self.niw.mu.size)), new_stream(rng))


class HalfTPrior(ConjugatePrior):
    """Huang and Wand's (2013): C | s ~ IW(DF + q - 1, diag(s)), s_k ~ Gamma(1/2), and m flat."""

    reaches_zero = True

    @classmethod
    def of(cls, q: int, diagonal: bool) -> "HalfTPrior":
        """With a = 0 the prior of m is flat, and its factor |C|^-1/2 takes one from `nu`."""
        nu = DF + (1 if diagonal else q) - 2
        return cls(NIW(np.full(q, 0.5), 0.0, LEAST_VARIANCE * np.eye(q), nu, diagonal))

    @property
    def tail_power(self) -> float:
        return (DF + (1 if self.niw.diagonal else self.niw.mu.size)) / 2

    def conjugate(self, C: np.ndarray, rng: np.random.Generator) -> NIW:
        rate = DF * precision_of(C)[0].diagonal() + SCALE**-2
        scales = 2 * DF * rng.standard_gamma(self.tail_power, len(C)) / rate
        return self.niw._replace(scale=np.diag(scales))

    def allows(self, m: np.ndarray) -> bool:
        return bool(((m >= 0) & (m <= 1)).all())

    def dispersed(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        q = self.niw.mu.size
        return rng.uniform(0.25, 0.75, q), np.diag(rng.uniform(0.05, SCALE, q) ** 2)

    def log_joint(self, m: np.ndarray, C: np.ndarray) -> float:
        return float(self.log_density(C[None])[0]) if self.allows(m) else -np.inf

    def log_density(self, C: np.ndarray) -> np.ndarray:
        """Of each of a stack, with the scales integrated out, up to a constant."""
        return _half_t_density(C, self.niw.nu, self.niw.diagonal, self.tail_power)


@dataclass(frozen=True, eq=False)
class Population:
    """X_i ~ N(m + shift_i, C) within the unit cube; if `truncated`, normalised to it."""

    cube: Cube
    prior: ConjugatePrior
    truncated: bool
    design: np.ndarray  # (effects, cases, q): the shift that one prior sd of each effect makes
    shift: np.ndarray  # (cases, q); 0 until the effects are given
    extra: ExtraTerm | None = None

    def log_density(self, candidates: np.ndarray, m: np.ndarray, C: np.ndarray) -> np.ndarray:
        """Of each candidate, (cases, K), up to a term that does not depend on it."""
        return normal_log_density(candidates, self.shift, m, C)

    def log_factors(self, m: np.ndarray, C: np.ndarray) -> float:
        """The posterior's terms in (m, C) alone, apart from a truncation's."""
        value = self.prior.log_joint(m, C) - len(self.shift) * precision_of(C)[1] / 2
        return value if self.extra is None else value + self.extra(m, C)

    def completed(self, m: np.ndarray, C: np.ndarray, rng: np.random.Generator) -> NIW:
        """A conjugate prior of (m, C), given fresh auxiliary variables.

        For a truncated population those include its rejected draws: together with the inputs they
        form an untruncated sample (Rao, Lin and Dunson, 2016).
        """
        prior = self.prior.conjugate(C, rng)
        if not (self.truncated and m.size):
            return prior
        rejected = rejected_draws(m, C, len(self.shift), rng)
        return prior.given(rejected) if len(rejected) else prior


@compiled
def is_regular(C: np.ndarray) -> bool:
    """Whether C can be inverted with digits to spare. Chains keep to those that can."""
    precision = precision_of(C)[0]
    for k in range(len(C)):
        if not (C[k, k] > LEAST_VARIANCE and LEAST_OPEN_SHARE * precision[k, k] * C[k, k] < 1):
            return False
    return True


@internal
def log_tails(precision: np.ndarray) -> float:
    """-Σ_k log(DF C⁻¹_kk + SCALE⁻²), which integrating out the half-t prior's scales leaves."""
    value = 0.0
    for k in range(precision.shape[1]):
        value -= np.log(DF * precision[k, k] + SCALE**-2)
    return value


@compiled
def _half_t_density(stack: np.ndarray, nu: float, diagonal: bool, power: float) -> np.ndarray:
    out = np.empty(len(stack))
    for c in range(len(stack)):
        precision, log_det = precision_of(stack[c])
        value = power * log_tails(precision)
        value -= (nu + (1 if diagonal else len(precision)) + 2) * log_det / 2
        out[c] = -np.inf if np.isnan(value) else value
    return out


def log_mass_within(m: np.ndarray, C: np.ndarray) -> float:
    """Of N(m, C) in the unit cube."""
    if not m.size:
        return 0.0
    sd = np.sqrt(C.diagonal())
    law = stats.multivariate_normal(cov=C / np.outer(sd, sd), allow_singular=True, seed=0)
    return float(np.log(max(law.cdf((1 - m) / sd, lower_limit=-m / sd), 1e-300)))


def rejected_draws(m: np.ndarray, C: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """The draws of N(m, C) that miss the unit cube before n have landed in it."""
    root, missed = cholesky(C), []
    needed, size = n, 2 * n + 8
    while size < 4 * MAX_REJECTIONS * max(n, 100):
        draws = m + rng.standard_normal((size, m.size)) @ root.T
        inside = ((draws >= 0) & (draws <= 1)).all(axis=1)
        hits = np.flatnonzero(inside)
        stop = hits[needed - 1] if hits.size >= needed else size
        missed.append(draws[:stop][~inside[:stop]])
        needed -= hits.size
        if needed <= 0:
            return np.concatenate(missed)
        size *= 2
    raise RuntimeError(
        "The truncated population has almost no mass within the bounds, so the data no longer pin "
        "m down; widen the bounds or raise the prior's a."
    )
