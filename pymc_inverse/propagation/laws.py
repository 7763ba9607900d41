"""A SciPy distribution as a function of a standard normal score."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

# The scores at which a quantile function is tabulated. Beyond them lies a chance of 1e-19, and
# between them a straight line is off by 1e-5 of the curvature.
NODES = np.linspace(-9, 9, 2001)
# A distribution must have finite quantiles this far out, which is a chance of 3e-7.
LEAST_REACH = 5.0


class Law:
    """x = F⁻¹(Φ(score)), for one input or condition that is independent of all others."""

    def __init__(self, distribution: Any, name: str, argument: str) -> None:
        self.name = name
        self._distribution = distribution
        label = f"{argument}[{name!r}]"
        _check_kind(distribution, label)
        with np.errstate(all="ignore"):
            if np.ndim(self._quantiles(0.5, upper=False)):
                raise ValueError(f"{label} has array parameters; pass one distribution for each.")
            values = self._exact(NODES)
        is_finite = np.isfinite(values)
        if not is_finite[np.abs(NODES) <= LEAST_REACH].all():
            raise ValueError(
                f"{label} has quantiles that are not finite; check its parameters, such as a scale "
                "that is not positive."
            )
        self._nodes = NODES[is_finite]
        self._values = np.maximum.accumulate(values[is_finite])
        central = values[np.abs(NODES) <= LEAST_REACH]
        self.is_discrete = bool((np.diff(central) == 0).mean() > 0.5 or _has_atoms(distribution))

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        if self.is_discrete:
            return self._exact(scores.clip(self._nodes[0], self._nodes[-1]))
        return np.interp(scores, self._nodes, self._values)

    def _exact(self, scores: np.ndarray) -> np.ndarray:
        """Each tail from its own side, where a small chance keeps its digits."""
        values = np.empty(scores.shape)
        is_upper = scores > 0
        values[is_upper] = self._quantiles(ndtr(-scores[is_upper]), upper=True)
        values[~is_upper] = self._quantiles(ndtr(scores[~is_upper]), upper=False)
        return values

    def _quantiles(self, chances: Any, upper: bool) -> np.ndarray:
        law = self._distribution
        if hasattr(law, "icdf"):
            return law.iccdf(chances) if upper else law.icdf(chances)
        return law.isf(chances) if upper else law.ppf(chances)


def values_of(laws: tuple[Law, ...], scores: np.ndarray) -> np.ndarray:
    """At scores (..., laws)."""
    values = np.empty(scores.shape)
    for k, law in enumerate(laws):
        values[..., k] = law(scores[..., k])
    return values


def _has_atoms(distribution: Any) -> bool:
    return isinstance(getattr(distribution, "dist", distribution), stats.rv_discrete)


def _check_kind(distribution: Any, label: str) -> None:
    # These two are made from data, and have no parameters to freeze.
    is_complete = isinstance(distribution, stats.rv_histogram) or hasattr(distribution, "xk")
    is_family = isinstance(distribution, stats.rv_continuous | stats.rv_discrete | type)
    if is_family and not is_complete:
        raise TypeError(
            f"{label} is a family of distributions; give it its parameters, as in stats.norm(0, 1)."
        )
    methods = ("icdf", "iccdf") if hasattr(distribution, "icdf") else ("ppf", "isf")
    if not all(hasattr(distribution, method) for method in methods):
        raise TypeError(
            f"{label}={distribution!r} is not valid; pass a number, or a SciPy distribution of one "
            "variable, such as stats.norm(0, 1)."
        )
