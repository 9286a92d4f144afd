"""How far ahead to forecast: lengths of time, steps and calendar offsets, and the times that they lead to."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import Observed
from trawlkit.data.time.clock import UNIT_SECONDS, as_number, months_in
from trawlkit.errors import DataError, DataWarning, warn
from trawlkit.messages import remedy


class Horizons(NamedTuple):
    """Lengths of time ahead, the labels of the times that they lead to, and whether only one was asked for."""

    lengths: list[float]
    times: pd.Index
    is_scalar: bool


def read_horizons(series: Observed, horizon: Any, steps: Any = None) -> Horizons:
    """Read one horizon or several, counted from the end of a series."""
    if (horizon is None) == (steps is None):
        raise DataError(remedy("Say how far ahead with either {horizon} or {steps}."))
    given = horizon if steps is None else steps
    read = read_span if steps is None else _read_steps
    lengths = [read(series, each) for each in (given if np.ndim(given) else [given])]
    if not lengths:
        raise DataError("No horizon was given. Give one length of time, or several.")
    return Horizons(lengths, times_after(series, lengths), not np.ndim(given))


def _read_steps(series: Observed, steps: Any) -> float:
    if not isinstance(series, SampledSeries):
        raise DataError(remedy("An event path has no steps. Give a length of time with {horizon}."))
    if isinstance(steps, bool) or not isinstance(steps, numbers.Real) or not 0 <= float(steps) < math.inf:
        raise DataError(f"The steps must be a number, not negative; got {steps!r}.")
    return float(steps) * series.dt


def read_span(series: Observed, span: Any, name: str = "horizon") -> float:
    """Convert a number, a duration or a calendar offset to a length of time after the end of a series."""
    clock, span = series.clock, as_number(span)
    if months := months_in(span):
        span = pd.DateOffset(months=months)
    if isinstance(span, pd.offsets.BaseOffset):
        return _offset_length(series, span, name)
    length = clock.length(span, name)
    step = series.dt if isinstance(series, SampledSeries) and clock.is_dated else 0.0
    if isinstance(span, numbers.Real) and 0 < length < step * (1 - 1e-6):
        advice = "Say {steps} for so many steps, or give a duration such as '1D'."
        warn(
            f"The {name} {length:g} means {clock.say(length)}, less than the data's step of {clock.say(step)}. "
            + remedy(advice, steps=int(length) if length.is_integer() else length),
            DataWarning,
        )
    return length


def _offset_length(series: Observed, offset: pd.offsets.BaseOffset, name: str) -> float:
    """Measure a calendar offset as the series measures its own gaps: in whole months or days if it steps by those."""
    clock = series.clock
    if not isinstance(clock.origin, pd.Timestamp):
        if isinstance(offset, pd.offsets.Tick):
            return clock.length(pd.Timedelta(offset), name)
        if offset.kwds.keys() != {"months"} or clock.unit not in ("months", "years"):
            raise DataError(f"The data have no dates, so give {name} as a number or as a fixed duration.")
        return offset.n * offset.kwds["months"] * UNIT_SECONDS["months"] / UNIT_SECONDS[clock.unit]
    end = series.label_at(series.closing_time)
    target, calendar = end + offset, _calendar_unit(series)
    days = (target.tz_localize(None) - end.tz_localize(None)) / pd.Timedelta(days=1)
    if calendar == "months" and abs(days - 30.44 * round(days / 30.44)) < 5 < days:
        seconds = round(days / 30.44) * UNIT_SECONDS["months"]
    else:
        seconds = days * UNIT_SECONDS["days"] if calendar else (target - end).total_seconds()
    return clock.length(seconds / clock.seconds, name)


def _whole(seconds: float, unit: str) -> int:
    """Return how many of a unit make up a duration, or 0 if no whole number does."""
    count = seconds / UNIT_SECONDS[unit]
    return round(count) if abs(count - round(count)) < 1e-9 * count else 0


def _calendar_unit(series: Observed) -> str | None:
    """Name the unit of the calendar that a dated series steps by, if any."""
    if not isinstance(series, SampledSeries) or not isinstance(series.labels, pd.DatetimeIndex):
        return None
    return next((unit for unit in ("months", "days") if _whole(series.dt * series.clock.seconds, unit)), None)


def times_after(series: Observed, lengths: list[float]) -> pd.Index:
    """Return the labels that lie these lengths of time after the end, by the calendar where the series follows one."""
    clock, unit = series.clock, _calendar_unit(series)
    try:
        times = list(clock.labels(series.closing_time + np.array(lengths)))
        for position, length in enumerate(lengths if unit else ()):
            if count := _whole(length * clock.seconds, str(unit)):
                times[position] = series.index[-1] + _calendar_offset(series.index[-12:], str(unit), count)
    except (OverflowError, ValueError):  # beyond the years that a datetime can hold
        times = [pd.NaT] * len(lengths)
    return pd.Index(times, name="time")


def _calendar_offset(latest: pd.DatetimeIndex, unit: str, count: int) -> pd.offsets.BaseOffset:
    """Return so many days or months, keeping to month ends or to first working days if the `latest` dates do."""
    if unit == "months":
        anchors = pd.offsets.MonthBegin, pd.offsets.MonthEnd, pd.offsets.BMonthBegin, pd.offsets.BMonthEnd
        for anchor in anchors:
            if all(map(anchor().is_on_offset, latest)):
                return anchor(count)
    return pd.DateOffset(**{unit: count})
