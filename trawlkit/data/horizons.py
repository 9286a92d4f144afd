"""How far ahead to forecast: lengths of time, steps, calendar offsets and dates, and the times that they lead to."""

import datetime
import math
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, first_true
from trawlkit.common.errors import DataError, DataWarning, LimitError, option, remedy, warn
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import Observed
from trawlkit.data.time import spacing as spacings
from trawlkit.data.time.spacing import DAY, MONTH, Days, HalfMonths, Months, Spacing, WorkingDays, localised
from trawlkit.data.time.timebase import UNIT_SECONDS, as_number, in_days, months_in, say_times

#: A duration under this share of a step is taken for a slip, such as "3m" for three months.
_LEAST_SHARE = 0.01
#: The last year that a forecast may be for, which is the last that Python's dates hold.
_LAST_YEAR = datetime.MAXYEAR
#: In so many weeks, a series that counts every day has had a row on each day of the week.
_WEEKS_OF_EVIDENCE = 4
#: Month ends and first working days move by up to so many days.
_MONTH_SLACK = 5


class Horizons(NamedTuple):
    """Lengths of time ahead, the labels of the times that they lead to, and whether only one was asked for."""

    lengths: list[float]
    times: pd.Index
    is_scalar: bool
    #: The step of a sampled series.
    step: float | None = None


def read_horizons(series: Observed, horizon: Any, steps: Any = None) -> Horizons:
    """Read one horizon or several, counted from the end of a series."""
    if (horizon is None) == (steps is None):
        raise DataError(remedy("Say how far ahead with either {horizon} or {steps}."))
    given = horizon if steps is None else steps
    is_scalar = not np.ndim(given)
    asked = [given] if is_scalar else list(given)
    if not asked:
        raise DataError("No horizon was given. Give one length of time, or several.")
    read = read_span if steps is None else _read_steps
    lengths = [read(series, each) for each in asked]
    times = times_after(series, np.array(lengths))
    if steps is None:  # a date between two steps is reported as it was asked for
        dates = [_as_date(series, each) for each in asked]
        times = pd.Index([date or time for date, time in zip(dates, times, strict=True)], name="time")
    elif advice := closed_days_remedy(series, times):
        warn("Every day counts as a step. " + advice, DataWarning)
    return Horizons(lengths, times, is_scalar, getattr(series, "dt", None))


def _read_steps(series: Observed, steps: Any) -> float:
    if not isinstance(series, SampledSeries):
        raise DataError(remedy("An event path has no steps. Give a length of time with {horizon}."))
    if isinstance(steps, bool) or not isinstance(steps, numbers.Real) or not 0 <= float(steps) < math.inf:
        raise DataError(f"The steps must be a number, not negative; got {steps!r}.")
    return float(steps) * series.dt


def _spacing(series: Observed) -> Spacing | None:
    return series.spacing if isinstance(series, SampledSeries) else None


def read_span(series: Observed, span: Any, name: str = "horizon") -> float:
    """Convert a number, a duration, a calendar offset or a date to a length of time after the end of a series."""
    span = as_number(span)
    if (date := _as_date(series, span)) is not None:
        return _length_to(series, date, name)
    if (offset := _as_offset(span)) is not None:
        return _offset_length(series, offset, name)
    length = series.timebase.length(span, name)
    if not (isinstance(series, SampledSeries) and series.timebase.unit_seconds):
        return length
    _doubt_short_span(series, span, length, name)
    if isinstance(series.spacing, WorkingDays) and not isinstance(span, numbers.Real):  # real days include weekends
        date = series.index[-1].tz_localize(None) + pd.Timedelta(in_days(span))
        return _length_to(series, localised(pd.DatetimeIndex([date]), series.index.tz)[0], name)
    return length


def _doubt_short_span(series: SampledSeries, span: Any, length: float, name: str) -> None:
    """Refuse a duration that is far under one step, and warn of a bare number that was probably meant as steps."""
    timebase = series.timebase
    if not 0 < length < series.dt * (1 - 1e-6):
        return
    cause = f"means {timebase.say(length)}, less than the data's step of {timebase.say(series.dt)}. "
    if isinstance(span, numbers.Real):
        if timebase.is_dated:
            advice = "Say {steps} for so many steps, or give a duration such as '1D'."
            count = int(length) if length.is_integer() else length
            warn(f"The {name} {length:g} {cause}" + remedy(advice, steps=count), DataWarning)
        return
    minutes = re.fullmatch(r"(\d+) ?m", span.strip()) if isinstance(span, str) else None
    could_be_months = minutes is not None and series.dt * (timebase.unit_seconds or 0) >= DAY
    if could_be_months or length < _LEAST_SHARE * series.dt:
        advice = f"For months, write '{minutes[1]}month'. " if minutes else "Check its unit. "
        share = float(f"{length / series.dt:.3g}")
        raise DataError(
            f"The {name} {span!r} {cause}{advice}" + remedy("For so small a part of a step, say {steps}.", steps=share)
        )


# Dates and calendar offsets


def _as_date(series: Observed, span: Any) -> pd.Timestamp | None:
    """Return the date that a horizon names, in the series' zone; None if it names none."""
    if isinstance(span, str) and re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d", span):
        try:
            span = datetime.datetime.fromisoformat(span.strip())
        except ValueError:
            raise DataError(f"Write the date {span!r} with its year first, as in '2024-03-31'.") from None
    if not isinstance(span, datetime.date | np.datetime64):
        return None
    if not series.timebase.has_dates:
        raise DataError(f"The data have no dates, so {span} is no horizon for them. Give a length of time.")
    date = pd.Timestamp(span)
    zone = series.timebase.origin.tz
    if date is pd.NaT or (date.tz and not zone):
        raise DataError(f"The date {date} is missing, or has a time zone where the data have none. Give a plain date.")
    if date.tz:
        return date.tz_convert(zone)
    if (spacing := _spacing(series)) and date.time() == datetime.time():  # a day stands for the series' row on it
        date += spacing.time_of_day
    return localised(pd.DatetimeIndex([date]), zone)[0]


def _length_to(series: Observed, date: pd.Timestamp, name: str) -> float:
    """Return the time from the end of a series to a date, as a model counts it."""
    end = series.label_at(series.closing_time)
    if date < end:
        said, last = say_times(date, end)
        raise DataError(f"The {name} {said} is before the end of the data, {last}. Give a later date.")
    dates = pd.DatetimeIndex([date])
    spacing = _spacing(series)
    if spacing is None:
        return (date - end).total_seconds() / series.timebase.seconds
    if isinstance(spacing, WorkingDays) and not spacing.holds(spacings.days_of(dates))[0]:
        raise DataError(f"The {name} ends on {date:%A %Y-%m-%d}, which is not a working day. Choose one that is.")
    return float(spacing.steps_to(end, dates)[0]) * spacing.seconds / series.timebase.seconds


def _as_offset(span: Any) -> pd.offsets.BaseOffset | None:
    """Return the months, the working days or the offset of pandas that a horizon names; None if it names none."""
    if months := months_in(span):
        return pd.DateOffset(months=months)
    if isinstance(span, str) and (found := re.fullmatch(r"(\d*) ?(B|(?i:(working|business)[- ]?days?))", span.strip())):
        return pd.offsets.BDay(int(found[1] or 1))
    return span if isinstance(span, pd.offsets.BaseOffset) else None


def _offset_length(series: Observed, offset: pd.offsets.BaseOffset, name: str) -> float:
    """Measure a calendar offset as the series measures its own gaps."""
    timebase = series.timebase
    if not timebase.has_dates:
        if isinstance(offset, pd.offsets.Tick):
            return timebase.length(pd.Timedelta(offset), name)
        if offset.kwds.keys() != {"months"} or timebase.unit not in ("months", "years"):
            raise DataError(f"The data have no dates, so give {name} as a number or as a fixed duration.")
        return offset.n * offset.kwds["months"] * MONTH / UNIT_SECONDS[timebase.unit]
    spacing = _spacing(series)
    if isinstance(spacing, WorkingDays) and type(offset) is pd.offsets.BDay:  # its own week may not be Monday to Friday
        return timebase.length(offset.n * DAY / timebase.seconds, name)
    end = series.label_at(series.closing_time)
    wall = end.tz_localize(None)
    try:
        if isinstance(offset, pd.offsets.Tick) and spacing is None:
            return _length_to(series, end + offset, name)
        target = wall + offset
    except (OverflowError, ValueError):
        raise _too_late() from None
    days = (target - wall) / pd.Timedelta(days=1)
    months = round(days * DAY / MONTH)
    if isinstance(spacing, Months | HalfMonths) and months > 0 and abs(days - months * MONTH / DAY) < _MONTH_SLACK:
        return months * MONTH / timebase.seconds
    return _length_to(series, localised(pd.DatetimeIndex([target]), end.tz)[0], name)


def _too_late() -> LimitError:
    return LimitError(f"The horizon ends after the year {_LAST_YEAR}, the last that dates reach. Use a shorter one.")


# The times that horizons lead to


def times_after(series: Observed, lengths: Floats) -> pd.Index:
    """Return the labels that lie these lengths of time after the end, by the calendar where the series follows one."""
    timebase = series.timebase
    spacing = _spacing(series)
    if timebase.is_dated:
        stretch = spacing.mean_gap / spacing.seconds if spacing else 1.0
        years = lengths.max(initial=0) * stretch * timebase.seconds / UNIT_SECONDS["years"]
        if getattr(series.label_at(series.closing_time), "year", 0) + years >= _LAST_YEAR:
            raise _too_late()
    try:
        if spacing is None:
            return timebase.labels(series.closing_time + lengths)
        # Whole steps follow the calendar, and any part of a step that is left over is real time.
        steps = lengths * timebase.seconds / spacing.seconds
        whole = np.floor(steps + 1e-9 * (1 + steps)).astype(np.int64)
        rest = np.where(np.isclose(steps, whole, rtol=1e-9, atol=0), 0.0, steps - whole) * spacing.seconds
        dates = spacing.dates_after(series.index[-1], whole)
        if not rest.any():
            return dates
        if isinstance(spacing, WorkingDays):
            return dates + pd.to_timedelta(rest, unit="s").round("us")
        return dates.where(rest == 0, timebase.labels(series.closing_time + lengths))
    except (OverflowError, ValueError):  # datetimes in nanoseconds end in the year 2262
        return pd.Index([pd.NaT] * len(lengths), name="time")


def closed_days_remedy(series: Observed, times: pd.Index) -> str | None:
    """If one of some times is on a day of the week on which a daily series never has a row, say what to do."""
    if not isinstance(series, SampledSeries) or not isinstance(spacing := series.spacing, Days):
        return None
    if spacing.count > 1 or series.steps[-1] - series.steps[0] < 7 * _WEEKS_OF_EVIDENCE:
        return None
    weekdays = sorted(set(series.index[~np.isnan(series.values)].day_of_week))
    if (position := first_true(np.asarray(times.notna() & ~times.day_of_week.isin(weekdays)))) is None:
        return None
    return (
        f"{times[position]:%Y-%m-%d} is a {times[position]:%A}, and the data have no row on any. If such days do not "
        "count, say " + option("calendar", spacings.name_of_week(weekdays)) + "."
    )
