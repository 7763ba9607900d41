"""Priors for the population of inputs and for the measurement noise."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.differentiate import derivative

from .._checks import Immutable, Seed, as_floats, as_positive, by_name, count, positive_number


class NIWPrior(Immutable):
    """The normal-inverse-Wishart prior C ~ IW(scale, nu), m | C ~ N(mu, C / a).

    Parameters
    ----------
    mu : (q,) array, or a mapping from input names
        The prior mean of the inputs, on their working scale.
    a : float
        The number of observations that the belief in `mu` is worth.
    scale : (q, q) array
        Positive definite, in the order of `mu`.
    nu : float
        Degrees of freedom, greater than q - 1.
    """

    def __init__(self, mu: ArrayLike | Mapping, a: float, scale: ArrayLike, nu: float) -> None:
        self.names = _names(mu)
        self.mu = np.atleast_1d(as_floats(by_name(mu, self.names or (), "mu"), "mu"))
        q = self.mu.size
        if self.mu.ndim != 1 or q == 0:
            raise ValueError(f"mu has shape {self.mu.shape}; pass one value per input.")
        self.a = positive_number(a, "a")
        self.nu = positive_number(nu, "nu")
        if self.nu <= q - 1:
            raise ValueError(f"nu={nu} is too small for {q} inputs; pass more than {q - 1}.")
        self.scale = _positive_definite(scale, q, "scale")

    @classmethod
    def from_expert(
        cls,
        mean: ArrayLike | Mapping,
        sd: ArrayLike | Mapping,
        a: float = 1.0,
        *,
        corr: ArrayLike | None = None,
    ) -> "NIWPrior":
        """Build the prior from an expert's typical value and case-to-case spread of each input.

        With C_e the covariance given by `sd` and `corr`, scale = (a + 1) C_e and nu = a + q + 2.
        Then E[C] = C_e, and a new input has the covariance (a + 1) / a C_e. The opinion is worth
        `a` observations: keep it well below their number.
        """
        names = _names(mean)
        if names is None and _names(sd) is not None:
            raise ValueError(f"sd is labelled {_names(sd)} but mean is not; label both or neither.")
        q = np.size(as_floats(by_name(mean, names or (), "mean"), "mean"))
        spread = np.atleast_1d(as_positive(by_name(sd, names, "sd") if names else sd, "sd"))
        if spread.shape != (q,):
            raise ValueError(f"sd has shape {spread.shape}; pass {q} values, as in mean.")
        correlation = np.eye(q) if corr is None else _positive_definite(corr, q, "corr")
        if not np.allclose(np.diag(correlation), 1):
            raise ValueError(f"corr has the diagonal {np.diag(correlation)}; it must be all ones.")
        a = positive_number(a, "a")
        return cls(mean, a, (a + 1) * np.outer(spread, spread) * correlation, a + q + 2)

    def predictive(self) -> Any:
        """The prior distribution of one input X, as a frozen `scipy.stats.multivariate_t`."""
        df, shape = self._student()
        return stats.multivariate_t(self.mu, shape, df=df)

    def marginal(self, name: str) -> Any:
        """The prior of "m", "sd²" (as "variance") or "X", one frozen SciPy law for all inputs."""
        df, shape = self._student()
        if name == "variance":
            return stats.invgamma(df / 2, scale=np.diag(self.scale) / 2)
        if name not in ("m", "X"):
            raise ValueError(f"name={name!r} is not known; choose 'm', 'variance' or 'X'.")
        return stats.t(df, self.mu, np.sqrt(np.diag(shape) / (self.a + 1 if name == "m" else 1)))

    def draw(self, size: int, random_seed: Seed = None) -> tuple[np.ndarray, np.ndarray]:
        """Draw m, of shape (size, q), and C, of shape (size, q, q)."""
        rng = np.random.default_rng(random_seed)
        size, q = count(size, "size"), self.mu.size
        C = stats.invwishart(self.nu, self.scale).rvs(size, random_state=rng).reshape(size, q, q)
        noise = np.linalg.cholesky(C / self.a) @ rng.standard_normal((size, q, 1))
        return self.mu + noise[..., 0], C

    def _student(self) -> tuple[float, np.ndarray]:
        df = self.nu - self.mu.size + 1
        return df, self.scale * (self.a + 1) / (self.a * df)

    def __repr__(self) -> str:
        return (
            f"NIWPrior(mu={self.mu.tolist()}, a={self.a}, scale={self.scale.tolist()}, "
            f"nu={self.nu})"
        )


def restricted(prior: NIWPrior, described: Sequence[str], kept: Sequence[str]) -> NIWPrior:
    """The marginal prior of the inputs `kept`, in that order, from that of those `described`."""
    if prior.names is None and len(kept) == len(described):
        return prior
    places = by_name(
        {name: k for k, name in enumerate(prior.names or described)}, described, "prior"
    )
    order = [places[described.index(name)] for name in kept]
    mu, nu = dict(zip(kept, prior.mu[order], strict=True)), prior.nu - len(described) + len(kept)
    return NIWPrior(mu, prior.a, prior.scale[np.ix_(order, order)], nu)


class NoisePrior(Immutable):
    """A log-normal prior for an unknown `noise_sd`, one per output.

    Parameters
    ----------
    median : float, (p,) array, or a mapping from output names
        The best guess of the noise's standard deviation.
    log_sd : the same
        The sd of its logarithm. The default gives 95% to within a factor 2.7 of the median.
    """

    def __init__(self, median: ArrayLike | Mapping, log_sd: ArrayLike | Mapping = 0.5) -> None:
        for name, value in (("median", median), ("log_sd", log_sd)):
            as_positive(by_name(value, _names(value) or (), name), name)
        self.median: Any = median
        self.log_sd: Any = log_sd

    def __repr__(self) -> str:
        return f"NoisePrior(median={self.median!r}, log_sd={self.log_sd!r})"


def delta_method(
    transform: Callable[[np.ndarray], np.ndarray], mean: ArrayLike, sd: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The first-order mean and sd of `transform(value)`, elementwise.

    An opinion on Manning's coefficient becomes one on Strickler's with
    ``delta_method(lambda manning: 1 / manning, 0.025, 0.004)``, and an opinion in natural units
    becomes one for a log scale with ``delta_method(np.log, mean, sd)``.
    """
    centre, spread = np.broadcast_arrays(as_floats(mean, "mean"), as_positive(sd, "sd"))
    step = 1e-3 * np.where(centre == 0, spread, np.minimum(spread, np.abs(centre)))
    with np.errstate(all="ignore"):
        value = np.asarray(transform(centre), dtype=float)
        slope = derivative(transform, centre, initial_step=step, maxiter=2).df
    if not (np.isfinite(value) & np.isfinite(slope) & (slope != 0)).all():
        raise ValueError(
            f"transform has the value {value} and the slope {slope} at mean={centre}; the delta "
            "method needs a finite value and a slope other than 0."
        )
    return value[()], (np.abs(slope) * spread)[()]


def _names(value: Any) -> tuple[str, ...] | None:
    if isinstance(value, pd.Series) and not isinstance(value.index, pd.RangeIndex):
        return tuple(map(str, value.index))
    return tuple(map(str, value)) if isinstance(value, Mapping) else None


def _positive_definite(value: ArrayLike, q: int, name: str) -> np.ndarray:
    matrix = np.atleast_2d(as_floats(value, name))
    if matrix.shape != (q, q):
        raise ValueError(f"{name} has shape {matrix.shape}; pass a ({q}, {q}) matrix.")
    diagonal = np.diag(matrix)
    if (diagonal > 0).all():
        # Judged as a correlation, so that the inputs' units do not matter.
        unit = matrix / np.sqrt(np.outer(diagonal, diagonal))
        if np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    raise ValueError(
        f"{name}={matrix.tolist()} is not symmetric and positive definite; give it a positive "
        "diagonal and correlations strictly between -1 and 1."
    )
