"""Put curves that carry their own axis onto a problem's grid.

An axis is believed unless it has a label for each place of the grid and looks like something else:
row numbers, the grid in another unit, or another quantity. The curve is then read by position, and
the doubt is named.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .axes import Curves, counts_from_zero, is_name_of, is_text
from .cells import why_no_number
from .clock import Clock
from .grid import Grid, is_outside, shown_place
from .spelling import as_number

# Labels within this share of the grid's smallest step are its places, printed with few digits.
ROUNDING = 0.01
# Spans that differ by this factor suggest two units. Hours and days differ by more.
OTHER_UNIT = 10.0
# Spans within this factor of each other are taken to be of one stretch.
ALIKE = 1.25
TIME_UNITS = tuple(pd.Timedelta(1, unit) for unit in ("ns", "us", "ms", "s", "min", "h", "D"))


class Placed(NamedTuple):
    values: np.ndarray  # (..., places, outputs), with NaN where the curve does not reach
    doubt: str = ""  # what to warn of


def on_grid(curves: Curves, grid: Grid, name: str) -> Placed:
    """`curves.values` has the shape (..., labels, outputs)."""
    values, axis = curves
    if axis is None:
        return Placed(values)
    fits = len(axis) == grid.places.size
    steps = _steps(axis, grid)
    if steps is not None and fits and _is_the_grid(np.sort(steps), grid.places):
        return Placed(values[..., np.argsort(steps), :])
    if counts_from_zero(axis) and not is_name_of(axis.name, grid.name):
        return Placed(values)

    found = f"{name} is labelled {_described(axis)}, and the grid runs {_extent(grid)}"
    if reason := _objection(axis, steps, grid):
        if not fits:
            raise ValueError(f"{found}; {reason}. Return it with its places as {_title(grid)}.")
        return Placed(
            values,
            f"{found}; {reason}, so it is read by position. If the labels are its places, give "
            f"them as {_title(grid)}; if not, return a plain array.",
        )
    assert steps is not None
    steps, values = rising(steps, values, name)
    for output, first, last in zip(grid.outputs, grid.first, grid.last, strict=True):
        if is_outside(np.array([first, last]), steps[0], steps[-1]).any():
            raise ValueError(
                f"{name} runs from {grid.shown(steps[0])} to {grid.shown(steps[-1])}, but "
                f"{output!r} was measured from {grid.shown(first)} to {grid.shown(last)}. Make it "
                "cover the data, in the grid's unit; or, if its values are those at the places "
                "of the grid, return a plain array."
            )
    doubt = ""
    is_stretched = fits and _is_multiple(steps, grid.places)
    if _span_ratio(steps, grid) >= OTHER_UNIT or (is_stretched and not _is_named(axis, grid)):
        doubt = f"{found}. It is read by those labels; check that they are in the grid's unit."
    return Placed(_resampled(values, steps, grid), doubt)


def interpolated(values: np.ndarray, steps: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Linearly, from rising `steps`, and NaN beyond them. At a repeated step the last counts."""
    lower = (np.searchsorted(steps, places, side="right") - 1).clip(0)
    upper = np.minimum(lower + 1, steps.size - 1)
    width = steps[upper] - steps[lower]
    share = ((places - steps[lower]) / np.where(width > 0, width, np.inf)).clip(0, 1)[:, None]
    low, high = values[..., lower, :], values[..., upper, :]
    with np.errstate(invalid="ignore"):
        # On a step itself, a neighbour that is NaN must not spoil the value.
        result = np.where(share > 0, low + share * (high - low), low)
    result[..., is_outside(places, steps[0], steps[-1]), :] = np.nan
    return result


def axis_numbers(axis: pd.Index) -> np.ndarray:
    clock = _clock_of(axis)
    return axis.to_numpy(dtype=float, na_value=np.nan) if clock is None else clock.numbers(axis)


def _clock_of(axis: pd.Index) -> Clock | None:
    return Clock.of(axis) if axis.dtype.kind in "mM" else None


def _steps(axis: pd.Index, grid: Grid) -> np.ndarray | None:
    """The labels in the grid's unit, or None if nothing says how the two compare."""
    if is_text(axis):
        return None
    own, numbers = _clock_of(axis), axis_numbers(axis)
    if own is None and grid.clock is None:
        return numbers
    if own is not None and grid.clock is not None and own.kind == grid.clock.kind:
        return numbers
    if own is not None and own.has_dates:
        return None
    # A solver counts time from the grid's first date.
    origin = grid.places[0] if grid.clock is not None and grid.clock.has_dates else 0.0
    if own is not None and grid.clock is not None:
        return origin + numbers * (own.unit / grid.clock.unit)
    # One side has bare numbers. Units of time lie far apart, so at most one makes the spans alike.
    for unit in TIME_UNITS:
        factor = (own.unit if own else unit) / (grid.clock.unit if grid.clock else unit)
        if 1 / ALIKE <= _span_ratio(numbers * factor, grid) <= ALIKE:
            return origin + numbers * factor
    return None


def _objection(axis: pd.Index, steps: np.ndarray | None, grid: Grid) -> str:
    """Why the labels are not taken as places; empty if they are."""
    fits, is_named = len(axis) == grid.places.size, _is_named(axis, grid)
    if is_text(axis):
        label = next((label for label in axis if as_number(label) is None), axis[0])
        return f"its label {label!r} is no number ({why_no_number(label)})"
    if steps is None:
        return "the two cannot be compared"
    is_range = isinstance(axis, pd.RangeIndex) and axis.name is None
    if axis.dtype.kind in "iu" and not is_named and (fits or is_range):
        return "its labels may be row numbers"
    if not fits:
        return ""
    ratio = _span_ratio(steps, grid)
    if _is_multiple(steps, grid.places) and not 1 / OTHER_UNIT < ratio < OTHER_UNIT:
        return "its labels look like the grid in another unit"
    is_foreign = not is_named and None not in (axis.name, grid.name)
    if is_foreign and not 1 / ALIKE <= ratio <= ALIKE:
        return "its labels seem to be another quantity"
    if not is_named and _turns_back(steps[~np.isnan(steps)]):
        return "its labels turn back"
    return ""


def _is_named(axis: pd.Index, grid: Grid) -> bool:
    return is_name_of(axis.name, grid.name)


def _is_the_grid(steps: np.ndarray, places: np.ndarray) -> bool:
    if places.size == 1:
        return not is_outside(steps, places[0], places[0]).any()
    gaps = np.diff(places)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    return bool((np.abs(steps - places) <= ROUNDING * nearest).all())


def _is_multiple(steps: np.ndarray, places: np.ndarray) -> bool:
    """Whether the labels are the places times a factor."""
    if steps.size != places.size or not np.ptp(steps) > 0:
        return False
    return _is_the_grid(steps * np.ptp(places) / np.ptp(steps), places)


def _span_ratio(steps: np.ndarray, grid: Grid) -> float:
    known = steps[~np.isnan(steps)]
    return float(np.ptp(known) / np.ptp(grid.places)) if known.size and grid.shape[0] > 1 else 1.0


def _turns_back(steps: np.ndarray) -> bool:
    gaps = np.diff(steps)
    return bool((gaps > 0).any() and (gaps < 0).any())


def rising(steps: np.ndarray, values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """In rising order, and without the padding of a solver that stopped early."""
    kept = np.flatnonzero(~np.isnan(steps))
    if not kept.size:
        raise ValueError(f"{name} has no places on its axis; return a curve that covers the data.")
    if _turns_back(steps[kept]):
        raise ValueError(
            f"{name} has an axis that turns back. Return one sweep, sorted by its places; for a "
            "history such as a cyclic strain, use the step number or the time as along=."
        )
    kept = kept[::-1] if steps[kept[0]] > steps[kept[-1]] else kept
    is_empty = np.isnan(np.moveaxis(values, -2, 0)[kept]).reshape(kept.size, -1).all(axis=1)
    if not is_empty.all():
        kept = kept[is_empty.argmin() : kept.size - is_empty[::-1].argmin()]
    return steps[kept], values[..., kept, :]


def _resampled(values: np.ndarray, steps: np.ndarray, grid: Grid) -> np.ndarray:
    """On the grid. A curve that ends between two places is continued to the next in a line.

    The data in that step are then read between the curve's last place on the grid and its end.
    """
    places = grid.places
    result = interpolated(values, steps, places)
    beyond = is_outside(places, steps[0], steps[-1])
    for k in np.flatnonzero(beyond & grid.needed.any(axis=1)):
        end, other, inner = (0, -1, k + 1) if places[k] < steps[0] else (-1, 0, k - 1)
        if 0 <= inner < places.size and not beyond[inner]:
            start, at_start = places[inner], result[..., inner, :]
        else:  # the whole curve lies within one step
            start, at_start = steps[other], values[..., other, :]
        slope = (values[..., end, :] - at_start) / (steps[end] - start or np.inf)
        result[..., k, :] = at_start + slope * (places[k] - start)
    return result


def _described(axis: pd.Index) -> str:
    are_numbers = axis.dtype.kind in "fiu"
    ends = [shown_place(end, None) if are_numbers else str(end) for end in axis[[0, -1]]]
    title = "" if axis.name is None else f"by {axis.name!r} "
    return f"{title}from {ends[0]} to {ends[1]}"


def _extent(grid: Grid) -> str:
    return f"from {grid.shown(grid.places[0])} to {grid.shown(grid.places[-1])}"


def _title(grid: Grid) -> str:
    unit = "in the grid's unit" if grid.clock is None else f"as {grid.clock.kind}"
    return f"a column or an index named {grid.name or 'along'!r}, {unit}"
