"""The numbers that solvers return in place of an answer, as far as their digits betray them."""

import re
from typing import Any

import numpy as np

from ..._checks import as_floats

# A value is far if it lies this many times the other values' range beyond that range.
FAR = 10.0
# Codes that are also ordinary values, so that only the other runs can tell which is meant.
SMALL_CODES = (0.0, -1.0, -9.0, -9.9, -9.99, -99.0, -99.9, -99.99, 99.0, 99.9, 99.99)
# The ends of the number types, and the fill values of netCDF and of well logs.
_FILL_VALUES = (
    *(-32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1, -(2.0**63), 2.0**63),
    *(sign * float(np.finfo(kind).max) for sign in (1, -1) for kind in (np.float32, np.float64)),
    9.969209968386869e36,
    -999.25,
)
_HUGE = 1e15


def stated_codes(failure_codes: Any) -> np.ndarray | None:
    """The codes that the user listed, or None if they are to be found."""
    if isinstance(failure_codes, str) and failure_codes == "auto":
        return None
    if failure_codes is None or isinstance(failure_codes, str | bool):
        raise ValueError(
            f"failure_codes={failure_codes!r} is not valid; pass 'auto', the outputs that mean a "
            "failed run, or [] to trust every run."
        )
    return (
        as_floats(failure_codes, "failure_codes").ravel() if np.size(failure_codes) else np.r_[:0]
    )


def is_among(values: np.ndarray, codes: Any) -> np.ndarray:
    """Equality that survives single precision, and printing to seven digits."""
    halves = np.asarray(codes, dtype=float) / 2  # whose differences cannot overflow
    return (np.abs(values[..., None] / 2 - halves) <= 1e-6 * np.abs(halves)).any(axis=-1)


def peaks(curves: np.ndarray, codes: Any = ()) -> np.ndarray:
    """From (N, grid, p), the value that stands for each curve: a code, or else the largest."""
    size = np.where(is_among(curves, codes), np.inf, np.abs(curves))
    return np.take_along_axis(curves, size.argmax(axis=1)[:, None], axis=1)[:, 0]


def is_round(values: np.ndarray) -> np.ndarray:
    """Whether each has at most two significant digits."""
    return np.array([len(_digits(value)) <= 2 for value in values], dtype=bool)


def is_telltale(values: np.ndarray) -> np.ndarray:
    """Whether each is a number that no calculation arrives at, such as -9999 or 1e30."""
    nines = np.array([re.fullmatch("9{3,}", _digits(value)) is not None for value in values], bool)
    size = np.abs(values)
    return (
        (nines & (size >= 999))
        | (is_round(values) & (size >= _HUGE))
        | is_among(values, _FILL_VALUES)
    )


def evident_codes(values: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Which of an output's values are telltale, and nothing like the rest or the `known` ones."""
    telltale = is_telltale(values)
    rest = np.concatenate([values[~telltale], [] if known is None else known])
    if not telltale.any() or not rest.size:
        return np.zeros(len(values), dtype=bool)
    low, high = rest.min(), rest.max()
    margin = FAR * (high - low)
    # A positive one may be a cap on an honest output, which then comes close to it.
    return telltale & ((values > high + margin) | (values < max(low - margin, min(low, 0))))


def _digits(value: float) -> str:
    """The significant digits, as far as single precision keeps them."""
    return f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
