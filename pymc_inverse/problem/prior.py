"""Priors for the population of inputs and for the measurement noise."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from scipy.differentiate import derivative

from .._checks import Immutable, Seed, as_floats, as_positive, by_name, count, positive_number
from .._tables.containers import as_table, labels_of, standard
from .._tables.headers import find
from .._tables.readers import labels_only, order_of


class NIWPrior(Immutable):
    """The normal-inverse-Wishart prior C ~ IW(scale, nu), m | C ~ N(mu, C / a).

    Parameters
    ----------
    mu : (q,) array, or a mapping from input names
        The prior mean of the inputs, on their working scale.
    a : float
        The number of observations that the belief in `mu` is worth.
    scale : (q, q) array or table
        Positive definite; in the order of `mu`, or labelled as `mu` is.
    nu : float
        Degrees of freedom, greater than q - 1.
    """

    def __init__(self, mu: ArrayLike | Mapping, a: float, scale: ArrayLike, nu: float) -> None:
        self.names = _names(mu)
        self.mu = np.atleast_1d(as_floats(_values(mu, self.names, "mu"), "mu"))
        q = self.mu.size
        if self.mu.ndim != 1 or q == 0:
            raise ValueError(f"mu has shape {self.mu.shape}; pass one value per input.")
        self.a = positive_number(a, "a")
        self.nu = positive_number(nu, "nu")
        if self.nu <= q - 1:
            raise ValueError(f"nu={nu} is too small for {q} inputs; pass more than {q - 1}.")
        self.scale, labels = _positive_definite(scale, q, self.names, "scale")
        self._strict = labels_only(mu, ())
        # Labels that could not be matched to those of mu, and must agree with the bounds' order.
        self._unmatched = {"scale": labels} if labels else {}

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
        `a` observations: keep it well below their number. If `mean` is labelled with the inputs'
        names, labels on `sd` and `corr` are matched to them.
        """
        names = _names(mean)
        if names is None and _names(sd) is not None and labels_only(sd, ()):
            raise ValueError(f"sd is labelled {_names(sd)} but mean is not; label both or neither.")
        q = np.size(as_floats(_values(mean, names, "mean"), "mean"))
        spread = np.atleast_1d(as_positive(_values(sd, names, "sd"), "sd"))
        if spread.shape != (q,):
            raise ValueError(f"sd has shape {spread.shape}; pass {q} values, as in mean.")
        correlation, labels = _positive_definite(
            np.eye(q) if corr is None else corr, q, names, "corr"
        )
        if not np.allclose(np.diag(correlation), 1):
            raise ValueError(f"corr has the diagonal {np.diag(correlation)}; it must be all ones.")
        a = positive_number(a, "a")
        prior = cls(mean, a, (a + 1) * np.outer(spread, spread) * correlation, a + q + 2)
        stated = {"sd": None if names else _names(sd), "corr": labels}
        prior._unmatched.update({name: list(own) for name, own in stated.items() if own})
        return prior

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
    for name, labels in prior._unmatched.items():
        if any(described[k] != key for key, k in find(labels, described, name).items()):
            raise ValueError(
                f"The prior's {name} is labelled {list(labels)}, but its mean has no labels and is "
                f"in the order {list(described)}; label the mean too."
            )
    if prior.names is None and len(kept) == len(described):
        return prior
    places = order_of(prior.names or described, described, "prior", prior._strict)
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
            as_positive(_values(value, _names(value), name), name)
        # Copies, so that the caller's own objects can neither change these nor be frozen.
        self.median: Any = copy.deepcopy(median)
        self.log_sd: Any = copy.deepcopy(log_sd)

    def __repr__(self) -> str:
        return f"NoisePrior(median={self.median!r}, log_sd={self.log_sd!r})"


def delta_method(
    transform: Callable[[np.ndarray], np.ndarray],
    mean: ArrayLike | Mapping,
    sd: ArrayLike | Mapping,
) -> tuple[Any, Any]:
    """The first-order mean and sd of `transform(value)`, elementwise.

    An opinion on Manning's coefficient becomes one on Strickler's with
    ``delta_method(lambda manning: 1 / manning, 0.025, 0.004)``, and an opinion in natural units
    becomes one for a log scale with ``delta_method(np.log, mean, sd)``. A dict for `mean` gives
    two dicts; anything else gives arrays in its order.
    """
    names = _names(mean)
    if names and (labels := _names(sd)):
        order = order_of(labels, names, "sd", isinstance(sd, Mapping))
        sd = as_positive(_values(sd, labels, "sd"), "sd")[order]
    centre, spread = np.broadcast_arrays(
        as_floats(_values(mean, names, "mean"), "mean"), as_positive(sd, "sd")
    )
    step = 1e-3 * np.where(centre == 0, spread, np.minimum(spread, np.abs(centre)))
    with np.errstate(all="ignore"):
        value = np.asarray(transform(centre), dtype=float)
        slope = derivative(transform, centre, initial_step=step, maxiter=2).df
    if not (np.isfinite(value) & np.isfinite(slope) & (slope != 0)).all():
        raise ValueError(
            f"transform has the value {value} and the slope {slope} at mean={centre}; the delta "
            "method needs a finite value and a slope other than 0."
        )
    spread = np.abs(slope) * spread
    if isinstance(mean, Mapping):
        means, sds = (dict(zip(mean, v.tolist(), strict=True)) for v in (value, spread))
        return means, sds
    return value[()], spread[()]


def _names(value: Any) -> tuple[str, ...] | None:
    """The labels of a vector, which may be a table of one row or of one column."""
    read = standard(value, "The prior")
    if isinstance(read, pd.DataFrame) and len(read) > 1:
        read = read.iloc[:, 0] if read.shape[1] == 1 else None
    # Numbers along a DataArray are a coordinate, not names.
    if isinstance(read, pd.Series) and read is not value and read.index.dtype.kind in "iuf":
        return None
    labels = labels_of(read)
    return None if labels is None else tuple(labels)


def _values(value: Any, names: Sequence[str] | None, name: str) -> Any:
    """A vector's entries, in the order of `names` if there are any."""
    if names is None:
        return value
    ordered = by_name(value, names, name)
    return ordered.iloc[0] if isinstance(ordered, pd.DataFrame) and len(ordered) == 1 else ordered


def _square(value: Any, names: Sequence[str] | None, name: str) -> tuple[Any, list[str] | None]:
    """A matrix with both axes in the order of `names`; and its labels, if there are no names."""
    table = as_table(value, name)
    if not isinstance(table, pd.DataFrame) or table.shape[0] != table.shape[1]:
        return table, None
    across, down = labels_of(table), labels_of(table.T)
    if not (labels := across or down):
        return table, None
    if across and down and len(find(down, across, name)) == len(across):
        table = table.iloc[order_of(down, across, name, strict=True)]
    if names is None or len(labels) != len(names):
        return table, labels
    order = order_of(labels, names, name, strict=False)
    return table.iloc[order, order], None


def _positive_definite(
    value: Any, q: int, names: Sequence[str] | None, name: str
) -> tuple[np.ndarray, list[str] | None]:
    table, labels = _square(value, names, name)
    matrix = np.atleast_2d(as_floats(table, name))
    if matrix.shape != (q, q):
        raise ValueError(f"{name} has shape {matrix.shape}; pass a ({q}, {q}) matrix.")
    diagonal = np.diag(matrix)
    if (diagonal > 0).all():
        # Judged as a correlation, so that the inputs' units do not matter.
        unit = matrix / np.sqrt(np.outer(diagonal, diagonal))
        if np.allclose(unit, unit.T, atol=1e-6) and np.linalg.eigvalsh(unit)[0] > 1e-12:
            return (matrix + matrix.T) / 2, labels
    raise ValueError(
        f"{name}={matrix.tolist()} is not symmetric and positive definite; give it a positive "
        "diagonal and correlations strictly between -1 and 1."
    )
