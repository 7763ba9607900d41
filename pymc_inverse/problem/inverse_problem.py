"""What the user states: observations, conditions, noise, bounds and prior."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._checks import Immutable, as_floats, as_positive, by_name, common_index, from_columns, frozen
from .prior import NIWPrior, NoisePrior, restricted
from .scales import Scale, parse_scale, support, to_working
from .space import Space

# The other columns of a table of runs.
RESERVED_NAMES = ("status", "origin", "message", "seconds", "attempts")


class InverseProblem(Immutable):
    """Observations y_i = H(X_i, d_i) + U_i of cases whose inputs X_i ~ N(m, C) are never seen.

    Parameters
    ----------
    observed : (n,) or (n, p) array, Series or DataFrame
        The measurements. NaN means not measured.
    bounds : mapping from name to (low, high)
        The inputs and the box in which the simulator may run, in natural units. Equal bounds hold
        an input fixed: it stays in x and in the runs, and is left out of `m`, `C` and `X`.
    prior : NIWPrior
        The prior of (m, C), on the working scale of each input. It may leave out fixed inputs.
    noise_sd : float, (p,) or (n, p) array, mapping from output names, or NoisePrior
        The standard deviation of U. With one output, (n,) is accepted too.
    conditions : (n,) or (n, q2) array, Series or DataFrame, optional
        The known inputs d_i.
    condition_bounds : mapping from name to (low, high), optional
        The box of the conditions, by default their range. Widen it to predict beyond the data.
    groups : (n,) labels, optional
        Rows with one label share one X_i.
    scales : mapping from name to "log", "logit" or ("logit", low, high), optional
        The working scale, on which the input is Gaussian and `m`, `C` and `X` are reported. A
        condition's scale affects only the design and the emulator; it is "log" by default if the
        condition is positive, spans a decade, and crowds its low end.
    truncated : bool
        Make the population a normal truncated to `bounds`. By default it is a plain normal and
        values outside the bounds are rejected; the two agree when little mass lies outside.

    Attributes
    ----------
    input_names, condition_names, output_names : tuple of str
    varying_names : tuple of str
        The q inputs that are not fixed.
    observed, noise_sd : (n, p) arrays
        With a `NoisePrior`, which is then kept as `noise_prior`, `noise_sd` holds its median.
    conditions : (n, q2) array
    lower, upper : (q + q2,) arrays
        The box of the inputs, then the conditions, in natural units.
    scales : tuple
        The scale of each of those columns.
    observation_labels, case_labels : pandas.Index
    case_index : (n,) array
        The position in `case_labels` of each row's X_i.
    """

    conditions: np.ndarray
    condition_names: tuple[str, ...]
    case_index: np.ndarray

    def __init__(
        self,
        observed: ArrayLike,
        *,
        bounds: Mapping[str, tuple[float, float]],
        prior: NIWPrior,
        noise_sd: ArrayLike | Mapping | NoisePrior,
        conditions: ArrayLike | None = None,
        condition_bounds: Mapping[str, tuple[float, float]] | None = None,
        groups: ArrayLike | None = None,
        scales: Mapping[str, Scale] | None = None,
        truncated: bool = False,
    ) -> None:
        if isinstance(observed, Mapping):
            observed = from_columns(observed, "observed")
        if isinstance(conditions, Mapping):
            conditions = from_columns(conditions, "conditions")
        self.observed, self.output_names = _table(observed, "observed", "y", allow_nan=True)
        n = len(self.observed)
        for name, column in zip(self.output_names, self.observed.T, strict=True):
            if np.isnan(column).all():
                raise ValueError(f"observed has no value for {name!r}; drop it or add values.")
        index = common_index(observed=observed, conditions=conditions, groups=groups)
        index = index if index is not None and len(index) == n else None
        unique = index is not None and index.is_unique
        self.observation_labels = _labels(index) if unique else pd.RangeIndex(n)

        self.conditions, self.condition_names = (
            (np.empty((n, 0)), ()) if conditions is None else _table(conditions, "conditions", "d")
        )
        if len(self.conditions) != n:
            raise ValueError(
                f"conditions has {len(self.conditions)} rows and observed has {n}; pass one row "
                "of conditions per observation."
            )

        if not isinstance(bounds, Mapping) or not bounds:
            raise ValueError(f"bounds={bounds!r} is not valid; pass {{name: (low, high), ...}}.")
        self.input_names = tuple(map(str, bounds))
        _check_names(self.input_names + self.condition_names + self.output_names)
        box = [_interval(limits, f"bounds[{name!r}]") for name, limits in bounds.items()]
        if all(low == high for low, high in box):
            raise ValueError(f"bounds={bounds!r} fixes every input; give one a range, low < high.")
        box += _condition_box(condition_bounds, self.condition_names, self.conditions)
        defaults = ["linear"] * len(bounds)
        defaults += map(_condition_scale, self.conditions.T, box[len(bounds) :])
        self.scales = _scales(scales, dict(zip(self.point_names, defaults, strict=True)), box)
        self.lower, self.upper = np.array(box).T.copy()

        self.prior = self._checked_prior(prior)
        self.noise_sd, self.noise_prior = self._checked_noise(noise_sd, index)
        self.case_index, self.case_labels = (
            (np.arange(n), self.observation_labels) if groups is None else _groups(groups, n)
        )
        if not isinstance(truncated, bool | np.bool_):
            raise ValueError(f"truncated={truncated!r} is not valid; pass True or False.")
        self.truncated = bool(truncated)

    @property
    def point_names(self) -> tuple[str, ...]:
        """The columns of a design: the inputs, then the conditions."""
        return self.input_names + self.condition_names

    @property
    def input_scales(self) -> tuple[Scale, ...]:
        return self.scales[: len(self.input_names)]

    @property
    def varying(self) -> np.ndarray:
        """The columns of the inputs that are not fixed, which are those of `m`, `C` and `X`."""
        return np.flatnonzero((self.lower < self.upper)[: len(self.input_names)])

    @property
    def varying_names(self) -> tuple[str, ...]:
        return tuple(self.input_names[k] for k in self.varying)

    @property
    def varying_scales(self) -> tuple[Scale, ...]:
        return tuple(self.scales[k] for k in self.varying)

    @property
    def space(self) -> Space:
        return Space(self.lower, self.upper, self.scales)

    @property
    def working_conditions(self) -> np.ndarray:
        return to_working(self.conditions, self.scales[len(self.input_names) :])

    @property
    def working_box(self) -> tuple[np.ndarray, np.ndarray]:
        """`lower` and `upper` on the working scale."""
        return self.space.working_box

    @property
    def input_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of `working_box` that bounds X."""
        low, high = self.working_box
        return low[self.varying], high[self.varying]

    def to_unit(self, points: np.ndarray) -> np.ndarray:
        """Map natural points (..., q + q2) to the unit cube; a constant condition becomes 0."""
        return self.space.to_unit(points)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to natural units, never leaving the box by rounding."""
        return self.space.from_unit(unit)

    def _checked_prior(self, prior: NIWPrior) -> NIWPrior:
        if not isinstance(prior, NIWPrior):
            raise TypeError(f"prior={prior!r} is not an NIWPrior; see NIWPrior.from_expert.")
        q = len(self.input_names)
        if prior.mu.size not in (q, self.varying.size):
            raise ValueError(
                f"prior describes {prior.mu.size} inputs and bounds has {q}; give both the same."
            )
        described = self.input_names if prior.mu.size == q else self.varying_names
        prior = restricted(prior, described, self.varying_names)
        low, high = self.input_box
        law = prior.marginal("X")
        inside = law.cdf(high) - law.cdf(low)
        for k, (name, scale) in enumerate(
            zip(self.varying_names, self.varying_scales, strict=True)
        ):
            where = f"mean {prior.mu[k]:.4g} for {name!r}, whose bounds are"
            box = f"({low[k]:.4g}, {high[k]:.4g})"
            if scale != "linear" and not low[k] <= prior.mu[k] <= high[k]:
                raise ValueError(
                    f"prior has the {where} {box} on its {scale!r} scale; state the prior "
                    "on that scale (see pmi.delta_method), and the bounds in natural units."
                )
            if scale != "linear" and inside[k] < 0.5:
                warnings.warn(
                    f"prior has only {inside[k]:.0%} of its mass for {name!r} inside the bounds; "
                    f"its sd belongs on the {scale!r} scale too (see pmi.delta_method).",
                    stacklevel=3,
                )
            elif inside[k] < 0.05:
                warnings.warn(
                    f"prior has the {where} {box}, and only {inside[k]:.1%} of its mass inside "
                    "them; check the units and the order of the inputs.",
                    stacklevel=3,
                )
        return prior

    def _checked_noise(self, noise: Any, index: Any) -> tuple[np.ndarray, NoisePrior | None]:
        n, p = self.observed.shape
        if isinstance(noise, NoisePrior):
            median = _per_output(noise.median, self.output_names, "noise_sd.median")
            log_sd = _per_output(noise.log_sd, self.output_names, "noise_sd.log_sd")
            return np.tile(median, (n, 1)), NoisePrior(frozen(median), frozen(log_sd))
        if hasattr(noise, "owner") or hasattr(noise, "rvs"):
            raise TypeError(
                f"noise_sd={noise!r} is a distribution; pass pmi.NoisePrior(median, log_sd), or "
                "write the model by hand to use any PyMC variable."
            )
        by_output = isinstance(noise, Mapping) or (
            isinstance(noise, pd.Series) and set(map(str, noise.index)) == set(self.output_names)
        )
        if not by_output:
            rows = as_floats(noise, "noise_sd", allow_nan=True)
            by_output = rows.shape != (n, p) and (p > 1 or rows.shape != (n,))
        if by_output:
            return np.tile(_per_output(noise, self.output_names, "noise_sd"), (n, 1)), None
        if index is not None:
            common_index(observed=pd.Series(0, index), noise_sd=noise)
        if isinstance(noise, pd.DataFrame) and set(map(str, noise)) & set(self.output_names):
            rows = as_floats(
                by_name(noise, self.output_names, "noise_sd"), "noise_sd", allow_nan=True
            )
        rows = rows.reshape(n, p)
        # Noise that was not stated is harmless where nothing was measured.
        unused = np.isnan(self.observed) & ~(rows > 0)
        typical = np.where(rows > 0, rows, 0).max(axis=0)
        table = pd.DataFrame(np.where(unused, typical, rows), index, list(self.output_names))
        return as_positive(table, "noise_sd"), None

    def __repr__(self) -> str:
        return (
            f"InverseProblem({len(self.observed)} observations of {list(self.output_names)}, "
            f"inputs {list(self.input_names)}, conditions {list(self.condition_names)})"
        )


def check_problem(problem: Any) -> None:
    if not isinstance(problem, InverseProblem):
        raise TypeError(f"problem is a {type(problem).__name__}; pass a pmi.InverseProblem.")


def _table(
    value: Any, name: str, prefix: str, allow_nan: bool = False
) -> tuple[np.ndarray, tuple[str, ...]]:
    array = as_floats(value, name, allow_nan=allow_nan)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}; pass one row per observation.")
    array = array.reshape(len(array), -1)
    if isinstance(value, pd.DataFrame):
        return array, tuple(map(str, value.columns))
    if isinstance(value, pd.Series) and value.name is not None:
        return array, (str(value.name),)
    width = array.shape[1]
    return array, (prefix,) if width == 1 else tuple(f"{prefix}{k + 1}" for k in range(width))


def _labels(index: pd.Index) -> pd.Index:
    """Numbers stay; anything else becomes text, which netCDF can always store."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return pd.Index(index.to_numpy())
    return pd.Index([str(label) for label in index], dtype=object)


def _check_names(names: tuple[str, ...]) -> None:
    for name in names:
        if names.count(name) > 1 or name in RESERVED_NAMES:
            raise ValueError(
                f"The name {name!r} is taken; give every input, condition and output its own "
                f"name, other than {', '.join(RESERVED_NAMES)}."
            )


def _interval(limits: Any, name: str) -> tuple[float, float]:
    pair = as_floats(limits, name)
    if pair.shape != (2,) or pair[0] > pair[1]:
        raise ValueError(
            f"{name}={limits!r} is not valid; pass (low, high) with low < high, or equal to fix it."
        )
    return pair[0], pair[1]


def _subset(given: Any, names: Sequence[str], name: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not set(map(str, given)) <= set(names):
        raise ValueError(f"{name}={given!r} is not valid; pass a dict with keys among {names}.")
    return {str(key): value for key, value in given.items()}


def _condition_scale(column: np.ndarray, box: tuple[float, float]) -> str:
    """Responses usually bend most where such a condition is low, and most observations are."""
    low, high = box
    if low <= 0 or np.ptp(column) < 9 * column.min():
        return "linear"
    # Take the scale on which the median lies nearer the middle.
    position = np.median(column)
    linear, log = (position - low) / (high - low), np.log(position / low) / np.log(high / low)
    return "log" if abs(log - 0.5) < abs(linear - 0.5) - 0.1 else "linear"


def _scales(
    given: Any, defaults: dict[str, str], box: list[tuple[float, float]]
) -> tuple[Scale, ...]:
    names = tuple(defaults)
    stated = defaults | _subset(given, names, "scales")
    scales = tuple(parse_scale(stated[name], f"scales[{name!r}]") for name in names)
    for name, scale, (low, high) in zip(names, scales, box, strict=True):
        least, most = support(scale)
        if low <= least or high >= most:
            raise ValueError(
                f"bounds[{name!r}]=({low}, {high}) does not suit the scale {scale!r}; keep the "
                f"bounds strictly between {least} and {most}."
            )
    return scales


def _condition_box(
    given: Any, names: Sequence[str], conditions: np.ndarray
) -> list[tuple[float, float]]:
    stated = _subset(given, names, "condition_bounds")
    box = []
    for name, column in zip(names, conditions.T, strict=True):
        low, high = column.min(), column.max()
        if name in stated:
            label = f"condition_bounds[{name!r}]"
            least, most = _interval(stated[name], label)
            if low < least or high > most:
                raise ValueError(
                    f"{label}={stated[name]!r} leaves out observed conditions; widen it to cover "
                    f"({low}, {high})."
                )
            low, high = least, most
        box.append((low, high))
    return box


def _per_output(value: Any, names: Sequence[str], name: str) -> np.ndarray:
    array = as_positive(by_name(value, names, name), name)
    if array.shape not in ((), (len(names),)):
        raise ValueError(
            f"{name} has shape {array.shape}; pass one number, one per output ({len(names)}), or "
            "for known noise one per observation and output."
        )
    return np.broadcast_to(array, len(names)).copy()


def _groups(groups: Any, n: int) -> tuple[np.ndarray, pd.Index]:
    if np.ndim(groups) != 1 or len(groups) != n:
        raise ValueError(f"groups has shape {np.shape(groups)}; pass {n} labels, one per row.")
    codes, labels = pd.factorize(pd.Series(groups))
    if (codes < 0).any():
        raise ValueError(f"groups has no label at position {np.argmin(codes)}; label every row.")
    return codes.astype(np.int64), _labels(pd.Index(labels))
