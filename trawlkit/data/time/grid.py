"""Finding the regular grid, if any, on which times lie."""

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints, first_true
from trawlkit.common.errors import DataError, remedy
from trawlkit.data.source import name_row
from trawlkit.data.time import spacing
from trawlkit.data.time.spacing import days_of, find_half_months, find_weekday_of_month, localised, shared_time_of_day
from trawlkit.data.time.timebase import UNIT_SECONDS, Timebase, as_index, as_number, months_in

_JITTER = 0.02  # of a step
#: In hours, with room for a change of the clocks.
_SHORTEST_DAY = 22
#: How many gaps are enough to find the most common one.
_SAMPLE = 5_000
#: The shortest gap of a sparse series is taken to span at most so many steps.
_MOST_SKIPPED = 31


@attrs.frozen
class Grid:
    """A step, the position of each row in steps, and the share of rows one step after the last."""

    dt: float
    steps: Floats
    regular_share: float
    #: The calendar that the steps follow, as the option of that name gives it, unless `dt` alone shows it.
    calendar: str | None = None


def find_grid(
    times: Floats, labels: pd.Index | None, timebase: Timebase, calendar: str | None = None, finest: bool = False
) -> Grid:
    """Take the most common gap between rows as the step or, if `finest`, the longest step that fits all the gaps.

    Gaps close to a whole number of steps count as that number, and others keep their exact length.
    """
    gaps = None
    if isinstance(labels, pd.DatetimeIndex) and _are_days_apart(labels):
        calendar = calendar or find_half_months(labels)
        gaps = _calendar_gaps(labels, timebase)
    if calendar is not None and labels is not None:
        steps = spacing.steps_on_calendar(labels, calendar)
        regular_share = float(np.mean(np.diff(steps) == 1)) if len(steps) > 1 else 0.0
        return Grid(spacing.named_spacing(calendar).seconds / timebase.seconds, steps, regular_share, calendar)
    if calendar is not None:
        raise DataError(remedy("{calendar} needs dates, and these times are numbers. Leave it out."))
    if gaps is None:
        gaps = np.diff(times)
    if not gaps.any():
        return Grid(1.0, np.zeros(len(times)), 0.0)
    typical = _common_divisor(gaps) if finest else _most_common(gaps)
    regular = np.abs(gaps - typical) <= 2 * _JITTER * typical
    # The mean undoes the rounding of printed times; 12 digits undo that of the subtraction.
    dt = float(f"{gaps[regular].mean() if regular.any() else typical:.12g}")
    gaps /= dt
    whole = np.rint(gaps)
    np.copyto(gaps, whole, where=regular | ((np.abs(gaps - whole) <= _JITTER) & (whole > 0)))
    return Grid(dt, np.append(0.0, np.cumsum(gaps)), float(regular.mean()))


def _most_common(gaps: Floats) -> float:
    """Return the middle of the largest cluster of positive gaps."""
    stride = max(1, len(gaps) // _SAMPLE) | 1  # odd, so that gaps which alternate are both seen
    sample = gaps[::stride] if gaps[::stride].any() else gaps
    sample = np.sort(sample[sample > 0])
    reach = np.searchsorted(sample, sample * (1 + 2 * _JITTER), side="right")
    first = int(np.argmax(reach - np.arange(len(sample))))
    return float(sample[(first + reach[first] - 1) // 2])


def _common_divisor(gaps: Floats) -> float:
    """Return the longest step of which every gap is a multiple, or the most common gap if there is none."""
    for skipped in range(1, _MOST_SKIPPED + 1):
        step = gaps.min() / skipped
        if np.allclose(gaps / step, np.rint(gaps / step), rtol=1e-9, atol=1e-6):
            return float(step)
    return _most_common(gaps)


def find_resolution(times: Floats) -> float | None:
    """Return the tick of the clock, if the times are rounded so coarsely that some rows are one tick apart."""
    gaps = np.diff(times)
    if not (gaps := gaps[gaps > 0]).size:
        return None
    tick = float(f"{gaps.min():.4g}")
    return tick if np.mean(np.abs(gaps / tick - np.rint(gaps / tick)) < _JITTER) >= 0.95 else None


def _are_days_apart(labels: pd.DatetimeIndex) -> bool:
    """Tell whether dates all have one time of day. Most intraday series fail the first test, which is the quicker."""
    # A Timedelta in nanoseconds holds only 292 years, so the span is taken in whole hours.
    first, last = labels[[0, -1]].tz_localize(None).to_numpy().astype("datetime64[h]").astype(np.int64)
    is_long = last - first >= _SHORTEST_DAY * (len(labels) - 1)
    return len(labels) > 1 and is_long and shared_time_of_day(labels) is not None


def _calendar_gaps(labels: pd.DatetimeIndex, timebase: Timebase) -> Floats:
    """Measure the gaps of a daily or monthly series by the calendar, whose days and months vary."""
    wall = labels.tz_localize(None)
    days = np.diff(days_of(labels)).astype(float)
    if days.min() >= 25:
        months = np.diff(np.asarray(wall.year * 12 + wall.month)).astype(float)
        # Month ends and first working days move by up to three days.
        keeps_its_day = np.median(days) > 28 and (np.abs(days - months * 30.44) < 5).all()
        if keeps_its_day or find_weekday_of_month(labels):
            return months * (UNIT_SECONDS["months"] / timebase.seconds)
    return days * (UNIT_SECONDS["days"] / timebase.seconds)


# Counting events per step, from their times alone.

#: The most steps in a sampled series that is made from a path or from times.
MAX_SAMPLES = 200_000_000


def count_per_step(times: Any, step: Any, window: tuple[Any, Any], time_unit: str | None) -> tuple[pd.Index, Ints]:
    """Return the edges of some steps, and the number of `times` in each step. The times need not be in order."""
    index = as_index(times)
    if not len(index):
        raise DataError("There are no times to count. Give at least one.")
    if (row := first_true(index.isna())) is not None:
        raise DataError(f"The time in {name_row(row)} is missing. Fill it in or drop the row.")
    timebase = Timebase.starting_at(index[[index.argmin(), index.argmax()]], time_unit)
    first, last = (
        default if end is None else timebase.labels(timebase.times(end))[0]
        for end, default in zip(window, (index.min(), index.max()), strict=True)
    )
    if not first <= last:
        raise DataError(f"The window {window} is empty. Give its start first.")
    edges = _edges(first, last, as_number(step), timebase, is_aligned=window[0] is None)
    # A step counts if it starts by the last event or, in a window, if it ends by the window's end.
    count = np.searchsorted(edges, last, side="right") - (window[1] is not None)
    if count < 1:
        raise DataError(remedy("The window is shorter than one step. Give a shorter {bin}."))
    steps = edges.searchsorted(index, side="right") - 1
    return edges[: count + 1], np.bincount(steps[(steps >= 0) & (steps < count)], minlength=count)


def _edges(first: Any, last: Any, step: Any, timebase: Timebase, is_aligned: bool) -> pd.Index:
    """Return the starts of steps from `first`, or from a round time before it, until after `last`."""
    is_dated = isinstance(first, pd.Timestamp)
    if is_dated and (months := months_in(step)):
        wall = first.tz_localize(None)
        start = wall.normalize().replace(day=1, month=wall.month - (wall.month - 1) % math.gcd(months, 12))
        return _by_wall_clock(start if is_aligned else wall, last, pd.DateOffset(months=months))
    length = timebase.length(step, "bin")
    if not length or float(np.diff(timebase.times([first, last]))[0]) / length > MAX_SAMPLES:
        raise DataError(
            f"A step of {timebase.say(length)} gives over {MAX_SAMPLES:,} rows. " + remedy("Use a longer {bin}.")
        )
    if not timebase.is_dated:
        width: Any = int(length) if length.is_integer() else length
        start = first // width * width if is_aligned else first
        edges = start + width * np.arange(int((last - start) // width) + 3)
        # Rounded, so that an event at 0.3 falls in the step from 3 × 0.1.
        return pd.Index(edges if edges.dtype.kind == "i" else edges.round(6 - math.floor(math.log10(length))))
    width = pd.Timedelta(round(length * timebase.seconds * 1e9))
    day = pd.Timedelta(days=1)
    if not is_dated:
        return pd.timedelta_range(first.floor(width) if is_aligned else first, last + width, freq=width)
    wall = first.tz_localize(None)
    if width % day:
        midnight = localised(pd.DatetimeIndex([wall.normalize()]), first.tz)[0]
        start = first - (first - midnight) % width
        return pd.date_range(start if is_aligned else first, last + width, freq=width)
    # Whole days follow the wall clock, and whole weeks start on Monday.
    start = wall.normalize() - pd.DateOffset(days=0 if width.days % 7 else wall.weekday())
    return _by_wall_clock(start if is_aligned else wall, last, pd.DateOffset(days=width.days))


def _by_wall_clock(start: pd.Timestamp, last: pd.Timestamp, step: pd.DateOffset) -> pd.Index:
    """Return steps of days or months from a time with no zone, until after `last` and in its zone."""
    return localised(pd.date_range(start, last.tz_localize(None) + 2 * step, freq=step), last.tz)
