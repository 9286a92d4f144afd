"""Steps that follow the calendar: days, working days, half months and months.

A model counts a sampled series in steps of one length. The dates of those steps need not be equally far apart, since
months differ, weekends may not count, and a day has 23 or 25 hours when the clocks change. A `Spacing` converts between
the two, for the rows of a series and for any step before or after them.
"""

import math
import re
from abc import ABC, abstractmethod
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Floats, Ints, first_true
from trawlkit.common.errors import DataError, option, remedy
from trawlkit.data.source import name_row
from trawlkit.data.time.timebase import UNIT_SECONDS, Timebase, as_index, as_number, months_in

DAY = UNIT_SECONDS["days"]
MONTH = UNIT_SECONDS["months"]
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
#: As a day of the month, this stands for the last day of any month.
_LAST_DAY = 31
#: How many of the latest dates show which day of the month a series keeps to. A year has every length of month.
_EVIDENCE = 12
#: Two dates a month are usually half a month apart, give or take two days. Any others take more dates to show.
_HALF_MONTH_DAYS = range(13, 18)
_FEWEST_HALF_MONTHS = 4
_FEWEST_UNEVEN_HALVES = 6
#: Three dates could fall on one weekday and in one week of their months by chance.
_FEWEST_WEEKDAYS = 4


def localised(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Give a zone to times by the wall clock. A skipped time moves forward, and a repeated one is the first."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), dtype=bool), nonexistent="shift_forward")


def days_of(dates: pd.DatetimeIndex) -> Array:
    """Return the local dates, without their times."""
    return dates.tz_localize(None).to_numpy().astype("datetime64[D]")


def shared_time_of_day(dates: pd.DatetimeIndex) -> np.timedelta64 | None:
    """Return the time of day of some dates, or None if they differ by more than a change of the clocks forces."""
    days = days_of(dates)
    earliest = (dates.tz_localize(None).to_numpy() - days).min()
    expected = localised(pd.DatetimeIndex(days + earliest), dates.tz)
    return earliest if (expected == dates).all() else None


def _on_day(months: Array, day: Any) -> Array:
    """Return a day of each month, or its last if it is too short."""
    last_days = (months + 1).astype("datetime64[D]") - 1
    return np.minimum(months.astype("datetime64[D]") + (day - 1), last_days)


@attrs.frozen(kw_only=True)
class Spacing(ABC):
    """The rule that leads from one date of a series to the next."""

    time_of_day: np.timedelta64 = np.timedelta64(0, "s")
    #: One date of the series, which also gives the zone.
    example: Any = None

    @property
    def zone(self) -> Any:
        """The time zone of the dates, if they have one."""
        return self.example.tz

    @property
    @abstractmethod
    def seconds(self) -> float:
        """The length that a model gives each step."""

    @property
    def mean_gap(self) -> float:
        """The mean number of real seconds from one date to the next."""
        return self.seconds

    @abstractmethod
    def days_after(self, day: Any, steps: Ints) -> Array:
        """Return the days that are so many steps after one that keeps to the rule."""

    def dates_after(self, date: pd.Timestamp, steps: Ints) -> pd.DatetimeIndex:
        """Return the dates that are so many whole steps after one of the series. Negative steps lead back."""
        days = self.days_after(np.datetime64(date.date()), steps)
        days[steps == 0] = np.datetime64(date.date())
        return localised(pd.DatetimeIndex(days + self.time_of_day, name="time"), self.zone)

    def steps_to(self, date: pd.Timestamp, others: pd.DatetimeIndex) -> Floats:
        """Return how many steps after a date of the series some others lie. Between two steps it is a fraction."""
        elapsed = (others - date).total_seconds().to_numpy()
        # No date strays a month from where equal steps would put it.
        margin = MONTH
        first = math.floor((elapsed.min(initial=0) - margin) / self.mean_gap)
        last = math.ceil((elapsed.max(initial=0) + margin) / self.mean_gap)
        steps = np.arange(first, last + 1)
        at_steps = (self.dates_after(date, steps) - date).total_seconds().to_numpy()
        return np.interp(elapsed, at_steps, steps)

    def steps_from(self, date: pd.Timestamp, others: pd.DatetimeIndex) -> Floats:
        """Return how many steps after any date, which need not be a step itself, some others lie."""
        steps = self.steps_to(self.example, others.insert(0, date))
        return steps[1:] - steps[0]


@attrs.frozen
class Days(Spacing):
    """Every so many days, at one time by the wall clock."""

    count: int

    @property
    def seconds(self) -> float:
        return self.count * DAY

    def days_after(self, day: Any, steps: Ints) -> Array:
        return day + self.count * steps


@attrs.frozen
class Months(Spacing):
    """Every so many months, on one day of the month, or on the working day next to it."""

    count: int
    day: int
    roll: Literal["forward", "backward"] | None = None

    @property
    def seconds(self) -> float:
        return self.count * MONTH

    def days_after(self, day: Any, steps: Ints) -> Array:
        return self.days_in(day.astype("datetime64[M]") + self.count * steps)

    def days_in(self, months: Array) -> Array:
        """Return its day in each of some months."""
        days = _on_day(months, self.day)
        return days if self.roll is None else np.busday_offset(days, 0, self.roll)


@attrs.frozen
class WeekdayOfMonth(Months):
    """Every so many months, on the first of one weekday from the `day` on, or on the last up to it."""

    weekday: str = attrs.field(kw_only=True)

    def days_in(self, months: Array) -> Array:
        return np.busday_offset(_on_day(months, self.day), 0, self.roll or "forward", weekmask=self.weekday)


@attrs.frozen
class HalfMonths(Spacing):
    """On two days of each month."""

    early: int
    late: int

    @property
    def seconds(self) -> float:
        return MONTH / 2

    def days_after(self, day: Any, steps: Ints) -> Array:
        month = day.astype("datetime64[M]")
        is_late = day > _on_day(month, self.early)
        months, halves = np.divmod(steps + is_late, 2)
        return _on_day(month + months, np.where(halves, self.late, self.early))

    def holds(self, days: Array) -> Array:
        """Tell which days keep to the rule."""
        months = days.astype("datetime64[M]")
        return (days == _on_day(months, self.early)) | (days == _on_day(months, self.late))


@attrs.frozen
class WorkingDays(Spacing):
    """On some days of the week. The days between them take no time."""

    #: The names of the days, as NumPy's ``weekmask`` takes them.
    week: str

    @property
    def seconds(self) -> float:
        return DAY

    @property
    def mean_gap(self) -> float:
        return UNIT_SECONDS["weeks"] / len(self.week.split())

    def days_after(self, day: Any, steps: Ints) -> Array:
        return np.busday_offset(day, steps, weekmask=self.week)

    def holds(self, days: Array) -> Array:
        """Tell which days keep to the rule."""
        return np.is_busday(days, weekmask=self.week)


def _are_two_days(early: int, late: int) -> bool:
    """Tell whether two days of the month are distinct days in every month, February too."""
    return 1 <= early < min(late, 28) and late <= _LAST_DAY


def named_spacing(calendar: Any) -> WorkingDays | HalfMonths:
    """Read the option ``calendar``: "working-days", days of the week, or two days of the month."""
    text = str(calendar).strip().lower()
    if re.fullmatch(r"b|(working|business)[-_ ]?days|weekdays", text):
        text = "mon-fri"
    if found := re.fullmatch(r"(\d\d?) *, *(\d\d?|last)", text):
        early = int(found[1])
        late = _LAST_DAY if found[2] == "last" else int(found[2])
        if _are_two_days(early, late):
            return HalfMonths(early, late)
    names = [name.lower() for name in _WEEKDAYS]
    runs = [run.split("-") for run in re.split(r"[, ]+", text)]
    if not all(len(run) <= 2 and set(run) <= set(names) for run in runs):
        raise DataError(
            option("calendar") + ' takes "working-days", days of the week such as "Mon-Sat" or "Mon,Wed,Fri", or two '
            f'days of the month such as "1,15" or "15,last"; not {calendar!r}.'
        )
    chosen = set()
    for run in runs:
        first = names.index(run[0])
        length = (names.index(run[-1]) - first) % 7 + 1
        chosen |= {(first + ahead) % 7 for ahead in range(length)}
    return WorkingDays(" ".join(_WEEKDAYS[day] for day in sorted(chosen)))


def name_of_week(weekdays: list[int]) -> str:
    """Return the option ``calendar`` under which only these days of the week count, with Monday as 0."""
    return "working-days" if weekdays == [0, 1, 2, 3, 4] else ",".join(_WEEKDAYS[day] for day in weekdays)


def find_half_months(dates: pd.DatetimeIndex) -> str | None:
    """Return the option ``calendar`` for dates that come twice a month, and None for any others."""
    days = days_of(dates)
    gaps = np.diff(days).astype(np.int64)
    # Three dates could be any fortnightly series, and a series that mostly skips one of the two is monthly.
    if len(days) < _FEWEST_HALF_MONTHS or np.median(gaps[1:] + gaps[:-1]) > _LAST_DAY or not (gaps % 14).any():
        return None
    early = int(dates.day.min())
    for late in (_LAST_DAY, int(dates.day.max())):
        is_evident = late - early in _HALF_MONTH_DAYS or len(days) >= _FEWEST_UNEVEN_HALVES
        if is_evident and _are_two_days(early, late) and HalfMonths(early, late).holds(days).all():
            return f"{early},{'last' if late == _LAST_DAY else late}"
    return None


def find_weekday_of_month(dates: pd.DatetimeIndex, count: int = 1) -> WeekdayOfMonth | None:
    """Return the rule of dates such as the second Tuesday of each month, unless they are simply weeks apart."""
    days = days_of(dates)
    if len(days) < _FEWEST_WEEKDAYS or len(np.unique(np.diff(days))) == 1:
        return None
    weekday = _WEEKDAYS[dates[-1].day_of_week]
    first_possible = (dates[-1].day - 1) // 7 * 7 + 1
    for day, roll in ((first_possible, "forward"), (_LAST_DAY, "backward")):
        rule = WeekdayOfMonth(count, day, roll, weekday=weekday)  # type: ignore[arg-type]
        if (rule.days_in(days.astype("datetime64[M]")) == days).all():
            return rule
    return None


def steps_on_calendar(dates: pd.Index | None, calendar: str) -> Floats:
    """Return the step of each date under a named calendar, or raise `DataError` if one is not on it."""
    rule = named_spacing(calendar)
    time_of_day = shared_time_of_day(dates) if isinstance(dates, pd.DatetimeIndex) else None
    if dates is None or time_of_day is None:
        raise DataError(remedy("{calendar} is for dates that all have one time of day. Leave it out."))
    if (row := first_true(~rule.holds(days_of(dates)))) is not None:
        raise DataError(
            f"The date in {name_row(row)}, {dates[row]:%A %Y-%m-%d}, does not count under "
            + option("calendar", calendar)
            + ". Drop the row, or give a calendar that has that day."
        )
    return np.rint(attrs.evolve(rule, time_of_day=time_of_day, example=dates[0]).steps_to(dates[0], dates))


def _whole(seconds: float, unit: float) -> int:
    """Return how many of a unit make up a duration, or 0 if no whole number does."""
    count = seconds / unit
    return round(count) if math.isclose(count, round(count), rel_tol=1e-9) else 0


def _monthly(latest: pd.DatetimeIndex, count: int) -> Months:
    """Return the rule that the latest dates of a monthly series keep to, or else the day of the last."""
    days = days_of(latest)
    ends = [Months(count, 1), Months(count, _LAST_DAY)]
    working_ends = [Months(count, 1, "forward"), Months(count, _LAST_DAY, "backward")]
    rules = [*ends, *working_ends, Months(count, int(latest.day.max()))]
    for rule in rules:
        if (rule.days_in(days.astype("datetime64[M]")) == days).all():
            return rule
    return find_weekday_of_month(latest, count) or Months(count, latest[-1].day)


def spacing_of(dates: pd.Index | None, step_seconds: float, calendar: str | None) -> Spacing | None:
    """Return the rule of some dates whose step has a known length, or None if their steps are simply equal."""
    if not isinstance(dates, pd.DatetimeIndex):
        return None
    rule: Spacing
    if calendar is not None:
        rule = named_spacing(calendar)
    elif months := _whole(step_seconds, MONTH):
        rule = _monthly(dates[-_EVIDENCE:], months)
    elif days := _whole(step_seconds, DAY):
        rule = Days(days)
    else:
        return None
    time_of_day = shared_time_of_day(dates)
    return None if time_of_day is None else attrs.evolve(rule, time_of_day=time_of_day, example=dates[0])


# Finding the regular grid, if any, on which times lie.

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
