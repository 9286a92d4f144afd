"""The map between a user's timestamps and the floats that models count in."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Floats, first_true
from trawlkit.common.errors import DataError, remedy
from trawlkit.data.source import name_row, quoted

_YEAR = 365.2425 * 86_400
#: Seconds in each unit. Months and years have their average Gregorian lengths.
UNIT_SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": 86_400.0,
    "weeks": 604_800.0,
    "months": _YEAR / 12,
    "years": _YEAR,
}
_SHORT = dict(zip(["ns", "us", "ms", "s", "min", "h", "d", "w", "mo", "y"], UNIT_SECONDS, strict=True))
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_MONTHS = re.compile(
    r"(?P<count>\d*) ?(?:(?P<month>mo|months?|(?-i:M[ES]?))|(?P<quarter>quarters?|Q[ES]?)|(?P<year>years?|yr|Y[ES]?))",
    re.IGNORECASE,
)
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
#: Floats hold nanoseconds over up to so many seconds, and a datetime holds microseconds over up to so many.
_SECONDS_IN_NANOSECONDS = 1e6
_SECONDS_IN_MICROSECONDS = 9e12
_DATED = {"datetime", "datetime64", "date"}


def unit_name(unit: str) -> str:
    """Return the full name of a unit of time, given in full, in the singular or abbreviated."""
    word = str(unit).lower()
    for name in (word, word + "s", _SHORT.get(word), {"sec": "seconds"}.get(word)):
        if name in UNIT_SECONDS:
            return name
    raise DataError(f"Unknown time_unit {unit!r}. Use one of: {', '.join(UNIT_SECONDS)}.")


def say_duration(seconds: float) -> str:
    """Write a duration as people say it, to three digits: "3.2 days", "1 month" or "45 milliseconds"."""
    counts = {unit: seconds / length for unit, length in reversed(UNIT_SECONDS.items())}
    # Whole numbers of a unit come first, as in a series' step. Otherwise the unit is the longest that fits twice.
    whole = [unit for unit, count in counts.items() if 0.5 < count < 99.5 and abs(count - round(count)) < 1e-6]
    fitting = [unit for unit, count in counts.items() if count >= 2 and unit != "weeks"]
    unit = [*whole, *fitting, "nanoseconds" if seconds else "seconds"][0]
    number = f"{float(f'{counts[unit]:.3g}'):,g}"
    return f"{number} {unit[:-1] if number == '1' else unit}"


def say_phase(seconds: float, period: float, step: float = 0.0) -> str | None:
    """Write a time within a day, a week or a year, no more finely than a `step`. All are in seconds, as from 1970."""
    patterns = {
        "days": "%H:%M",
        "weeks": "%A" if step >= UNIT_SECONDS["days"] else "%A %H:%M",
        "years": "%B" if step > 4 * UNIT_SECONDS["weeks"] else "%d %B",
    }
    for unit, pattern in patterns.items():
        if math.isclose(period, UNIT_SECONDS[unit], rel_tol=1e-9):
            return f"{datetime.datetime(1970, 1, 1) + datetime.timedelta(minutes=round(seconds / 60)):{pattern}}"
    return None


def say_times(*labels: Any) -> list[str]:
    """Write some labels briefly, with no time of day if all of them are at midnight."""
    if all(isinstance(label, pd.Timestamp) and label.time() == datetime.time() for label in labels):
        return [str(label.date()) for label in labels]
    return [f"{label:.10g}" if isinstance(label, float) else str(label).removeprefix("0 days ") for label in labels]


def as_number(span: Any) -> Any:
    """Read text that holds a bare number, which pandas would take for nanoseconds. Leave anything else."""
    if isinstance(span, np.timedelta64) and np.datetime_data(span.dtype)[0] == "generic":
        return float(span.astype(np.int64))
    try:
        return float(span) if isinstance(span, str) else span
    except ValueError:
        return span


def months_in(span: Any) -> int:
    """Return the number of months in text such as "1 month", "2Q" or "1y", and 0 for anything else."""
    found = _MONTHS.fullmatch(span.strip()) if isinstance(span, str) else None
    if found is None:
        return 0
    return int(found["count"] or 1) * _MONTHS_IN[str(found.lastgroup)]


def in_days(span: Any) -> Any:
    """Spell days and weeks in the one way that every version of pandas takes."""
    found = re.fullmatch(r"([\d.]*) ?(?:(d|days?)|w|weeks?)", span.strip().lower()) if isinstance(span, str) else None
    return datetime.timedelta(days=float(found[1] or 1) * (1 if found[2] else 7)) if found else span


def _is_nested(column: Any) -> bool:
    """Tell whether a column of Polars or Arrow has a list or a record in each cell."""
    if type(column).__module__.startswith("polars"):
        return bool(column.dtype.is_nested())
    return type(column).__module__.startswith("pyarrow") and column.type.num_fields > 0


def from_arrow(column: Any) -> Any:
    """Convert a column that Arrow or Polars holds to pandas' own types, keeping zones and every digit."""
    if _is_nested(column):  # which is no trouble unless it is used, and then an error shows this text
        return pd.Index(["a list or a record"] * len(column), dtype=object)
    if type(column).__module__.startswith("polars"):
        if column.dtype.is_integer() and column.null_count():
            return pd.array(column.to_list(), "Int64")
        zone = getattr(column.dtype, "time_zone", None)
        plain = pd.Index(column.to_numpy())
        return plain.tz_localize("UTC").tz_convert(zone) if zone else plain
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        column = getattr(column, "array", column).__arrow_array__()
    if not type(column).__module__.startswith("pyarrow"):
        return column
    if column.null_count and str(column.type).startswith(("int", "uint")):
        return pd.arrays.ArrowExtensionArray(column).astype("Int64")
    return pd.Index(column.to_pandas(date_as_object=False))


def as_index(times: Any, name: str = "times") -> pd.Index:
    """Make an index of numbers, datetimes or durations from any one-dimensional collection."""
    times = from_arrow(times)
    if isinstance(times, np.ndarray) and times.shape[1:] == (1,):
        times = times[:, 0]
    if not isinstance(times, pd.Index | pd.Series | list) and np.ndim(times) != 1:
        raise DataError(f"The {name} must be one-dimensional, not of shape {np.shape(times)}.")
    index = pd.Index(times, copy=False)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "mM" or (isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf"):
        return index
    kind = pd.api.types.infer_dtype(index)
    if kind in _DATED:
        zones = {getattr(stamp, "tzinfo", None) for stamp in index.dropna()}
        return pd.DatetimeIndex(pd.to_datetime(index, utc=len(zones) > 1))
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(index)
    if kind == "integer" and not index.hasnans:
        return index.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return pd.Index(index.to_numpy(dtype=float, na_value=np.nan))
    row = next((i for i, time in enumerate(index) if not isinstance(time, numbers.Real)), 0)
    raise DataError(
        f"The {name} must be numbers or datetimes, but {name_row(row)} holds {quoted(index[row])}. "
        "Convert them with pandas.to_datetime, or read the file with read_series."
    )


def _plain(index: pd.Index) -> Array:
    """Return an index as a NumPy array, with zoned datetimes in UTC."""
    return (index.tz_convert(None) if getattr(index, "tz", None) else index).to_numpy()


def in_own_zone(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Read times that have no zone in that of the data, unless a change of the clocks skips or repeats one."""
    zoned = wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (row := first_true(zoned.isna() & wall.notna())) is not None:
        raise DataError(
            f"The time {wall[row]} has no zone, and in the data's zone, {zone}, a change of the clocks skips it or "
            "repeats it. Give these times their zone or their offsets, as with tz_localize."
        )
    return zoned


@attrs.frozen
class Timebase:
    """How a series' times relate to its labels."""

    #: The name of the unit of time, if known.
    unit: str | None = None
    #: The label of time zero. None means that the labels are the times themselves.
    origin: Any = None
    #: The length of the unit, where the labels are datetimes or durations.
    seconds: float = 1.0

    @classmethod
    def starting_at(cls, index: pd.Index, time_unit: str | None) -> Timebase:
        """Choose the timebase for labels that start at ``index[0]``."""
        unit = None if time_unit is None else unit_name(time_unit)
        if index.dtype.kind in "mM":
            return cls(unit or "seconds", index[0], UNIT_SECONDS[unit or "seconds"])
        # Integers this large, such as epoch nanoseconds, lose digits as floats.
        too_large = index.dtype.kind in "iu" and max(abs(int(index[0])), abs(int(index[-1]))) > 2**53
        return cls(unit, int(index[0]) if too_large else None)

    @property
    def is_dated(self) -> bool:
        """Whether the labels are datetimes or durations."""
        return isinstance(self.origin, pd.Timestamp | pd.Timedelta)

    @property
    def unit_seconds(self) -> float | None:
        """The length of the unit of time, if it is known."""
        return self.seconds if self.is_dated else UNIT_SECONDS.get(str(self.unit))

    @property
    def has_dates(self) -> bool:
        """Whether the labels are datetimes."""
        return isinstance(self.origin, pd.Timestamp)

    def say(self, length: float) -> str:
        """Write a length of time: as people say it for dated series, and otherwise in the data's own unit."""
        if self.is_dated:
            return say_duration(length * self.seconds)
        unit = self.unit[:-1] if self.unit and length == 1 else self.unit
        return f"{length:,.6g} {unit or ''}".rstrip()

    def times(self, labels: Any) -> Floats:
        """Convert labels to times. With dated labels, plain numbers are taken to be times already."""
        labels = [labels] if np.ndim(labels) == 0 else labels
        is_typed = getattr(getattr(labels, "dtype", None), "kind", "O") in "mM"
        if self.is_dated and not is_typed and len(labels) and isinstance(next(iter(labels)), str):
            labels = [type(self.origin)(label) for label in labels]
        index = as_index(labels)
        if index.dtype.kind in "mM":
            return self._times_of_dates(index)
        if isinstance(self.origin, int):
            return np.array(index.to_numpy().astype(np.int64) - self.origin, dtype=float)
        if isinstance(self.origin, float):
            return np.array(index, dtype=float) - self.origin
        return np.array(index, dtype=float)

    def _is_of_own_kind(self, index: pd.Index) -> bool:
        if isinstance(index, pd.DatetimeIndex):
            return self.has_dates and (index.tz is None) == (self.origin.tz is None)
        return isinstance(self.origin, pd.Timedelta)

    def _times_of_dates(self, index: pd.Index) -> Floats:
        if self.has_dates and isinstance(index, pd.DatetimeIndex) and index.tz is None and self.origin.tz:
            index = in_own_zone(index, self.origin.tz)
        if not self._is_of_own_kind(index):
            raise DataError(
                f"The time {index[0]} is not of the same kind as the data's times. "
                "Give all of them as numbers, or all as datetimes with (or all without) a time zone."
            )
        raw = _plain(index)
        origin = self.origin.to_numpy()
        common = np.result_type(raw, origin)
        times = np.empty(len(raw))  # subtract as integers, so that no digit is lost
        np.subtract(raw.astype(common, copy=False).view(np.int64), origin.astype(common).view(np.int64), out=times)
        times /= _PER_SECOND[np.datetime_data(common)[0]] * self.seconds
        times[np.isnat(raw)] = np.nan
        return times

    def labels(self, times: Floats) -> pd.Index:
        """Convert times to labels."""
        if self.is_dated:
            seconds = times * self.seconds
            furthest = np.abs(seconds).max(initial=0)
            unit = "ns" if furthest < _SECONDS_IN_NANOSECONDS else "us"
            if furthest > _SECONDS_IN_MICROSECONDS:
                raise OverflowError("the times are beyond the years that a datetime can hold")
            ticks = np.rint(seconds * _PER_SECOND[unit]).astype(np.int64).astype(f"timedelta64[{unit}]")
            return (self.origin + pd.TimedeltaIndex(ticks)).rename("time")
        if isinstance(self.origin, int):
            return pd.Index(np.rint(times).astype(np.int64) + self.origin, name="time")
        if self.origin is not None:
            return pd.Index(times + self.origin, name="time")
        return pd.Index(times, name="time", copy=False)

    def length(self, span: Any, name: str) -> float:
        """Convert a non-negative number, a duration or a text such as "5min" to a length of time."""
        span = as_number(span)
        if isinstance(span, str | datetime.timedelta | np.timedelta64):
            if (seconds := self.unit_seconds) is None:
                raise DataError(
                    f"The data's unit of time is unknown, so give {name} as a plain number, "
                    + remedy("or name the unit with {time_unit}.")
                )
            try:
                span = pd.Timedelta(in_days(span)) / pd.Timedelta(seconds=1) / seconds
            except ValueError:
                raise DataError(f"{name} is not a duration: {span!r}. Write it like '90s'.") from None
        if not isinstance(span, numbers.Real) or not 0 <= float(span) < math.inf:
            raise DataError(f"{name} must be a finite length of time, not negative; got {span!r}.")
        return float(span)


def read_times(labels: Any, time_unit: str | None) -> tuple[Floats, pd.Index | None, Timebase]:
    """Check a series' labels. Return its times, the labels where they differ from those, and its timebase."""
    index = as_index(labels)
    if not len(index):
        raise DataError("The data are empty. Give at least one row: the starting time and value.")
    raw = _plain(index)
    if (row := first_true(~np.isfinite(raw))) is not None:
        raise DataError(f"The time in {name_row(row)} is {index[row]}. Fill it in or drop the row.")
    raw = raw.view(np.int64) if raw.dtype.kind in "mM" else raw
    if (row := first_true(raw[1:] < raw[:-1])) is not None:
        row += 1
        raise DataError(
            f"Time goes backwards at {name_row(row)}, from {index[row - 1]} to {index[row]}. Sort the rows by time, "
            + remedy(
                "as {sort} does in reading a file, or keep separate series apart: as a list, or from a file with "
                "{split}.",
                sort=True,
            )
        )
    timebase = Timebase.starting_at(index, time_unit)
    if timebase.origin is None:
        return timebase.times(index), None, timebase
    return timebase.times(index), index.copy("time", deep=not isinstance(labels, pd.Index)), timebase
