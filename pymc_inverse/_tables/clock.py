"""Durations and dates as numbers, so that a curve may run along either."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

# Matplotlib counts dates in days from here too, so `axes.xaxis_date()` labels a plot of them.
EPOCH = pd.Timestamp("1970-01-01")
DAY, SECOND = pd.Timedelta(days=1), pd.Timedelta(seconds=1)
ISO_DATE = re.compile(r"\d{4}-\d\d")
UTC_OFFSET = re.compile(r":\d\d(?:\.\d+)?\s?(?:Z|[-+]\d\d(?::?\d\d)?)$")


@dataclass(frozen=True)
class Clock:
    """Durations count in seconds, and dates in days since 1970."""

    has_dates: bool
    zone: datetime.tzinfo | None = None

    @classmethod
    def of(cls, times: pd.Index) -> "Clock":
        """From the result of `as_times`."""
        return cls(isinstance(times, pd.DatetimeIndex), getattr(times, "tz", None))

    @property
    def kind(self) -> str:
        """For a message. Two clocks of one kind count alike."""
        if not self.has_dates:
            return "durations"
        return "dates without a time zone" if self.zone is None else "dates with a time zone"

    @property
    def unit(self) -> pd.Timedelta:
        return DAY if self.has_dates else SECOND

    def numbers(self, times: pd.Index) -> np.ndarray:
        if self.has_dates:
            times = (times if times.tz is None else times.tz_convert(None)) - EPOCH
        return np.array(times / self.unit, dtype=float)

    def times(self, numbers: Any) -> pd.Index:
        """The inverse of `numbers`, to the microsecond."""
        microseconds = np.round(np.ravel(numbers) * self.unit.total_seconds() * 1e6)
        durations = pd.TimedeltaIndex(microseconds.astype("timedelta64[us]"))
        if not self.has_dates:
            return durations
        dates = durations + EPOCH
        return dates if self.zone is None else dates.tz_localize("UTC").tz_convert(self.zone)


def iso_dates(texts: list[Any]) -> pd.DatetimeIndex | None:
    """From text such as "2024-03-01", which can mean only one day; None from any other."""
    if not texts or not all(isinstance(text, str) and ISO_DATE.match(text) for text in texts):
        return None
    has_zone = all(UTC_OFFSET.search(text) for text in texts)
    try:
        return pd.to_datetime(texts, format="ISO8601", utc=has_zone)
    except ValueError:
        return None


def as_times(values: Any) -> pd.Index | None:
    """A column or a single value as a DatetimeIndex or a TimedeltaIndex; None if it is neither.

    A time of day, which is how spreadsheets hand over a duration, counts from midnight.
    """
    if isinstance(values, pd.DataFrame):
        return as_times(values.iloc[:, 0]) if values.shape[1] == 1 else None
    if not isinstance(values, pd.Series | pd.Index | np.ndarray):
        values = np.array(values, dtype=object)
    if values.dtype.kind in "fiubSU":
        return None
    entries = pd.Series(values.ravel() if isinstance(values, np.ndarray) else values)
    if isinstance(entries.dtype, np.dtype | pd.DatetimeTZDtype) and entries.dtype.kind in "mM":
        return pd.Index(entries)
    entries = entries.astype(object)
    present = entries.dropna().tolist()
    if not present:
        return None
    if all(isinstance(entry, datetime.timedelta | np.timedelta64) for entry in present):
        return pd.TimedeltaIndex(pd.to_timedelta(entries))
    if all(isinstance(entry, datetime.time) for entry in present):
        return pd.TimedeltaIndex(pd.to_timedelta(entries.map(str, na_action="ignore")))
    if all(isinstance(entry, pd.Period) for entry in present):
        return pd.PeriodIndex(entries).to_timestamp()
    if all(isinstance(entry, datetime.date | np.datetime64) for entry in present):
        is_aware = all(getattr(entry, "tzinfo", None) for entry in present)
        dates = pd.DatetimeIndex(pd.to_datetime(entries, utc=is_aware))
        return dates.tz_convert(present[0].tzinfo) if is_aware else dates
    return None
