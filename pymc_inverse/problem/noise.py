"""The noise of each measurement, from the forms in which it may be stated."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_floats, as_positive, by_name, frozen, positive_number
from .._tables.containers import as_table, labels_of, standard
from .._tables.headers import find
from .._tables.readers import facing, order_of
from .prior import NoisePrior
from .rows import Rows


def read_noise(
    noise: Any, observed: np.ndarray, names: Sequence[str], rows: Rows
) -> tuple[np.ndarray, NoisePrior | None]:
    """The sd of each measurement, (n, p); and its prior, whose median that is, if it is unknown."""
    n, p = observed.shape
    if isinstance(noise, NoisePrior):
        median = per_output(noise.median, names, "noise_sd.median")
        log_sd = per_output(noise.log_sd, names, "noise_sd.log_sd")
        return np.tile(median, (n, 1)), NoisePrior(frozen(median), frozen(log_sd))
    if hasattr(noise, "owner") or hasattr(noise, "rvs"):
        raise TypeError(
            f"noise_sd={noise!r} is a distribution; pass pmi.NoisePrior(median, log_sd), or "
            "write the model by hand to use any PyMC variable."
        )
    table = per_row(noise, names, rows.kept.size)
    if table is None:
        return np.tile(per_output(noise, names, "noise_sd"), (n, 1)), None
    rows.check_index("noise_sd", noise)
    values = as_floats(table, "noise_sd", allow_nan=True).reshape(-1, p)[rows.kept]
    # Noise that was not stated is harmless where nothing was measured.
    unused = np.isnan(observed) & ~(values > 0)
    typical = np.where(values > 0, values, 0).max(axis=0)
    filled = pd.DataFrame(np.where(unused, typical, values), rows.index, list(names))
    return as_positive(filled, "noise_sd"), None


def least_noise(observed: np.ndarray, is_relative: bool) -> np.ndarray:
    """What stands in for the absolute noise, so that an output of 0 still has a density."""
    if not is_relative:
        raise TypeError(
            "noise_sd is missing; pass the sd of the measurements' noise, a pmi.NoisePrior if it "
            "is unknown, or relative_noise."
        )
    return 1e-6 * np.nanmax(np.abs(observed), axis=0) + 1e-100


def read_length(given: Any, has_along: bool) -> tuple[float | None, NoisePrior | None]:
    """The distance over which the noise is correlated; and its prior, if that is its median."""
    if given is None:
        return None, None
    if not has_along:
        raise ValueError(f"noise_length={given!r} needs along=, the place of each row; pass it.")
    if not isinstance(given, NoisePrior):
        return positive_number(given, "noise_length"), None
    median = positive_number(given.median, "noise_length.median")
    return median, NoisePrior(median, positive_number(given.log_sd, "noise_length.log_sd"))


def per_output(value: Any, names: Sequence[str], name: str) -> np.ndarray:
    ordered = by_name(value, names, name)
    array = as_positive(ordered, name)
    if isinstance(ordered, pd.DataFrame) and len(ordered) == 1:
        array = array[0]
    if array.shape not in ((), (len(names),)):
        raise ValueError(
            f"{name} has shape {array.shape}; pass one number, one per output ({len(names)}), or "
            "for known noise one per observation and output."
        )
    return np.broadcast_to(array, len(names)).copy()


def per_row(noise: Any, names: Sequence[str], n: int, name: str = "noise_sd") -> Any:
    """The table with its columns in order, if it has a row for each of the `n` as given."""
    read, p = standard(noise, name), len(names)
    if isinstance(read, Mapping) and not any(np.ndim(entry) for entry in read.values()):
        return None
    table = facing(as_table(read, name), names, name)
    if isinstance(table, pd.Series) and len(table) == p and _bears(table, names):
        return None
    shape = as_floats(table, name, allow_nan=True).shape
    if shape != (n, p) and (p > 1 or shape != (n,)):
        return None
    if not isinstance(table, pd.DataFrame) or (labels := labels_of(table)) is None:
        return table
    labels = [_output_in(label, names) for label in labels]
    return table.iloc[:, order_of(labels, names, name, isinstance(noise, Mapping))]


def _bears(series: pd.Series, names: Sequence[str]) -> bool:
    labels = list(dict.fromkeys(map(str, series.index)))
    return len(find(labels, names, "noise_sd")) == len(names)


def _output_in(label: str, names: Sequence[str]) -> str:
    """The output that a header such as "depth_sd" or "error (depth)" speaks of, if it is clear."""
    if label in names:
        return label
    word = r"(?<![^\W_]){}(?![^\W_])"
    for flags in (0, re.IGNORECASE):
        inside = [k for k in names if re.search(word.format(re.escape(k.strip())), label, flags)]
        longest = [k for k in inside if not any(k != other and k in other for other in inside)]
        if len(longest) == 1:
            return longest[0]
    return label
