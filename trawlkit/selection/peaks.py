"""Finding a few steps of the year at which daily or weekly counts are far above or below those on either side.

Harmonics round off the shoulders of such a peak, however many there are. `Holidays` draws it with one coefficient.
"""

import math

import numpy as np
import pandas as pd

from trawlkit.activity.base import Calendar
from trawlkit.activity.holidays import Holidays
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.data.dataset import Dataset
from trawlkit.data.time.timebase import UNIT_SECONDS

_NAME = "peak"
#: The days of a year that has no 29 February.
_DAYS = pd.date_range("2001-01-01", "2001-12-31").strftime("%m-%d")
#: A 29 February is this day of its year.
_LEAP_DAY = 60
#: Harmonics draw a longer peak well enough.
_LONGEST_IN_DAYS = 56
#: One jump counts for at most so many standard deviations, so that no single year can make a peak.
_LARGEST_JUMP = 3.0
#: The jumps at both ends must together have so many. None of 1,600 simulated series of noise had that.
_CLEAR = 5.0


def is_a_peak(holidays: Holidays) -> bool:
    """Tell whether some holidays came from `find_peak`."""
    return holidays.names == [_NAME]


def _day_of_the_year(days: Ints) -> Ints:
    """Number some days since 1970 as `_DAYS` does. A 29 February counts as the 28th."""
    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    has_had_a_leap_day = dates.is_leap_year & (dates.day_of_year >= _LEAP_DAY)
    return np.asarray(dates.day_of_year - 1 - has_had_a_leap_day)


def _by_first_day(by_day: Array, step: int) -> Floats:
    """For each day, add up over the steps that hold it, given sums by the last day of a step."""
    return np.sum([np.roll(by_day, -later) for later in range(step)], axis=0)


def find_peak(data: Dataset) -> Holidays | None:
    """Return the days of the clearest such peak or dip in the longest series, if it has one."""
    series = max(data, key=len)
    step_in_days = series.dt * series.timebase.seconds / UNIT_SECONDS["days"]
    step = round(step_in_days)
    earlier, later = series.pairs(1)
    if not (series.timebase.has_dates and step in (1, 7) and math.isclose(step, step_in_days) and len(later)):
        return None

    last_days = Holidays(_DAYS[:1]).days_of_steps(Calendar.of(series), series.grid_times[later])[1]
    logs = np.log1p(np.abs(series.values))
    jumps = pd.Series(logs[later] - logs[earlier])
    jumps -= jumps.groupby(last_days % 7).transform("median")  # which takes out the pattern of the week
    if not jumps.std() > 0:
        return None
    scores = _LARGEST_JUMP * np.tanh(jumps.to_numpy() / jumps.std() / _LARGEST_JUMP)
    days = _day_of_the_year(last_days)
    sums = _by_first_day(np.bincount(days, scores, len(_DAYS)), step)
    counts = _by_first_day(np.bincount(days, minlength=len(_DAYS)), step)

    # By length and by first day: the weaker of the jump at the start, and the jump back at the end.
    ends = (np.arange(len(_DAYS)) + np.arange(step, _LONGEST_IN_DAYS + 1, step)[:, None]) % len(_DAYS)
    weaker = np.minimum(np.abs(sums), np.abs(sums[ends])) * (sums * sums[ends] < 0)
    evidence = 2 * weaker / np.sqrt(np.maximum(counts + counts[ends], 1))
    if evidence.max() < _CLEAR:
        return None
    ties = np.argwhere(evidence == evidence.max())  # a few years of weeks leave the first day open
    length, first = ties[len(ties) // 2]
    return Holidays(_DAYS[(first + step * np.arange(length + 1)) % len(_DAYS)], name=_NAME)
