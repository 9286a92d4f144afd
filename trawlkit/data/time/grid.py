"""Finding the regular grid, if any, on which times lie."""

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats
from trawlkit.common.errors import DataError
from trawlkit.common.messages import remedy
from trawlkit.data.time.spacing import (
    days_of,
    find_half_months,
    find_weekday_of_month,
    named_spacing,
    shared_time_of_day,
    steps_on_calendar,
)
from trawlkit.data.time.timebase import UNIT_SECONDS, Timebase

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
        steps = steps_on_calendar(labels, calendar)
        regular_share = float(np.mean(np.diff(steps) == 1)) if len(steps) > 1 else 0.0
        return Grid(named_spacing(calendar).seconds / timebase.seconds, steps, regular_share, calendar)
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
