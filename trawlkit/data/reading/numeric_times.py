"""Times that are written as numbers: plain ones, dates and times of day without marks, Excel's days, and epochs."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, muting, option, remedy
from trawlkit.data.files.table import Table
from trawlkit.data.names import words
from trawlkit.data.source import quoted
from trawlkit.data.time.timebase import UNIT_SECONDS, unit_name

MINUTE = 60
HOUR = 3600
DAY = 86_400
_MONDAY = 0
_SUNDAY = 6
_WEEKS = {"iso": "ISO weeks, from Monday", "mmwr": "MMWR weeks, from Sunday"}
#: No year has a week with this number.
_BEYOND_ALL_WEEKS = 54


def require_parsed(parsed: pd.Series, text: pd.Series, table: Table, column: int) -> pd.Series:
    """Return what was parsed, or raise `DataError` at the first cell that came to nothing."""
    if parsed.hasnans and (wrong := parsed.isna() & text.notna()).any():
        line = wrong.idxmax()
        raise DataError(
            f"Line {line} has {quoted(text[line])} in column {table.label(column)}, which is not a time like the "
            "others. "
            + remedy("Correct or remove the line, or give the pattern, such as %d/%m/%Y %H:%M, with {time_format}.")
        )
    return parsed


def to_datetime(text: pd.Series, pattern: str | None, utc: bool = False) -> pd.Series:
    text = text.mask(text.isin(["now", "today"]))  # pandas would give the time of the call
    try:
        with muting(__name__, UserWarning, "Could not infer format|Parsing dates in"):
            return pd.to_datetime(text, format=pattern, errors="coerce", utc=utc)
    except (ValueError, re.error) as error:
        raise DataError(
            f"The times cannot be read ({error}). " + remedy("Give their pattern with {time_format}.")
        ) from None


def as_durations(seconds: pd.Series) -> pd.Series:
    """Convert seconds, some of which may be missing. pandas 2 can warn of an overflow if it is given those."""
    return pd.to_timedelta(seconds.fillna(0), unit="s").where(seconds.notna())


def from_clock_digits(numbers: pd.Series, form: str) -> pd.Series:
    """Read times of day such as 930 ("%H%M") or 93015 ("%H%M%S"). Those that are no such time become missing."""
    digits = numbers.astype(float) * (100 if form == "%H%M" else 1)
    hours = digits // 10_000
    minutes = digits // 100 % 100
    seconds = digits % 100
    is_valid = digits.between(0, 240_000) & (minutes < 60) & (seconds < 60 if form == "%H%M%S" else seconds == 0)
    return as_durations((HOUR * hours + MINUTE * minutes + seconds).round(9).where(is_valid))


def from_weeks(years: pd.Series, weeks: pd.Series, table: Table) -> pd.Series:
    """Return the first day of each week, by ISO 8601 or by the epidemiological (MMWR) calendar.

    Both put 4 January in week 1. One starts on Monday and the other on Sunday, so they differ in which years have 53.
    The user or the headings may say which is meant. Otherwise it is ISO, unless the rows fit the other better.
    """

    def week_one(year: pd.Series, first_weekday: int) -> pd.Series:
        fourth = pd.to_datetime(pd.DataFrame({"year": year, "month": 1, "day": 4}), errors="coerce")
        return fourth - pd.to_timedelta((fourth.dt.day_of_week - first_weekday) % 7, unit="D")

    readings = {}
    for name, first_weekday in (("iso", _MONDAY), ("mmwr", _SUNDAY)):
        weeks_before = weeks.clip(0, _BEYOND_ALL_WEEKS) - 1
        dates = week_one(years, first_weekday) + as_durations(UNIT_SECONDS["weeks"] * (weeks_before))
        readings[name] = dates.where((weeks >= 1) & (dates < week_one(years + 1, first_weekday)))

    def misfit(name: str) -> tuple[int, int]:
        dates = readings[name]
        skipped_weeks = (dates.diff().abs() == pd.Timedelta(weeks=2)).sum()
        return dates.isna().sum(), skipped_weeks

    said = table.weeks or _weeks_in_headings(table)
    best = said or min(readings, key=misfit)
    table.remarks.append(f"The weeks are read as {_WEEKS[best]}.")
    return readings[best]


def _weeks_in_headings(table: Table) -> str | None:
    headings = [set(words(name)) for name in table.names]
    of_weeks = set[str]().union(*(heading for heading in headings if heading & {"week", "wk", "year"}))
    named = [name for name, signs in (("iso", {"iso"}), ("mmwr", {"mmwr", "cdc"})) if of_weeks & signs]
    return named[0] if len(named) == 1 else None


_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
#: Seconds since 1970 in the years 1979 to 2103, and Excel's days in 1954 to 2119. Other numbers are seldom dates.
EPOCH_SECONDS = (3e8, 4.2e9)
_EXCEL_DAYS = (20_000, 80_000)
#: The years that a run of digits may start with.
_YEARS = (1900, 2100)
#: The patterns of such runs, with their numbers of digits. Six could be anything, so they need a name that says "date".
_DIGIT_PATTERNS = {"%Y%m%d": 8, "%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14, "%Y%m": 6}
#: So many numbers are enough to show their form.
_SAMPLE = 2000
#: How far from a whole second Excel's rounding leaves a time, in seconds; and a short decimal, in its last place.
_EXCEL_SLACK = 5e-3
_DECIMAL_SLACK = 1e-4
#: The most nanoseconds since 1970 that a datetime holds.
_LATEST = 9e18
_NO_COLONS = "times of day without colons"


def from_numbers(table: Table, column: int, time_format: str | None) -> pd.Series:
    """Read a column of numbers in the form that is given, or else in the one that they show."""
    numbers = table.numbers(column, are_times=True)
    form = time_format or _guess_form(numbers.dropna() if numbers.hasnans else numbers, table, column)
    if form == "number":
        return numbers
    if form == "excel":
        table.remarks.append(f"Column {table.label(column)} is read as Excel dates.")
        return _from_excel(numbers, table.excel_origin)
    if form in ("hhmm", "hhmmss"):
        table.remarks.append(f"Column {table.label(column)} is read as {form.upper()}.")
        times = from_clock_digits(numbers, "%H%M" if form == "hhmm" else "%H%M%S")
        return require_parsed(times, numbers, table, column)
    if form == "weeks":
        years, weeks = divmod(numbers.dropna(), 100)
        return require_parsed(from_weeks(years, weeks, table).reindex(numbers.index), numbers, table, column)
    if "%" in form:
        return to_datetime(numbers.astype("Int64").astype(str), form)
    stamps = _from_epoch(numbers, form)
    unit = unit_name(form.removeprefix("epoch_"))
    table.remarks.append(f"Column {table.label(column)} is read as {unit} since 1970, in UTC.")
    return stamps


def _from_excel(days: pd.Series, origin: pd.Timestamp) -> pd.Series:
    seconds = (days.astype(float) + (origin - pd.Timestamp(0)).days) * DAY
    are_whole = _on_grid(seconds.dropna(), 1.0, _EXCEL_SLACK)
    microseconds = (seconds.round(0 if are_whole else 6) * _PER_SECOND["us"]).round()
    return pd.to_datetime(microseconds, unit="us")


def _from_epoch(numbers: pd.Series, form: str) -> pd.Series:
    unit = form.removeprefix("epoch_")
    if unit not in _PER_SECOND:
        raise DataError(
            f'Unknown time_format {form!r}. Use a pattern such as "%Y-%m-%d", or one of: number, excel, '
            "epoch_s, epoch_ms, epoch_us, epoch_ns."
        )
    nanoseconds = _PER_SECOND["ns"] // _PER_SECOND[unit]
    if numbers.max() * nanoseconds > _LATEST:
        raise DataError(
            f"The time in line {numbers.idxmax()} is too large for "
            + remedy("{time_format}. Correct it, or use a finer unit.", time_format=form)
        )
    if numbers.dtype.kind == "f":  # a float this large is good to the microsecond, and no further
        in_a_microsecond = _PER_SECOND["ns"] // _PER_SECOND["us"]
        numbers = (numbers * (nanoseconds / in_a_microsecond)).round()
        nanoseconds = in_a_microsecond
    ticks = numbers.fillna(0).to_numpy(np.int64) * nanoseconds
    ticks[numbers.isna().to_numpy()] = np.iinfo(np.int64).min
    return pd.Series(ticks.view("datetime64[ns]"), numbers.index).dt.tz_localize("UTC")


def _on_grid(numbers: Any, step: float, slack: float) -> bool:
    return bool((np.abs(numbers / step - np.rint(numbers / step)) <= slack).all())


class _Doubt(NamedTuple):
    """Another reading of some numbers: in words, and as its ``time_format``."""

    meaning: str
    form: str


class _Evidence:
    """What a column of numbers shows of its form. Each method tries one form, and returns None if that does not fit."""

    def __init__(self, numbers: pd.Series, name: str) -> None:
        self.numbers = numbers
        self.words = set(words(name))
        self.low = float(numbers.min())
        self.high = float(numbers.max())
        self.sample = numbers.iloc[:: len(numbers) // _SAMPLE + 1].to_numpy(float)
        self.are_whole = _on_grid(self.sample, 1.0, 0.0)

    def _start_with_a_year(self, digits: int) -> bool:
        unit = 10 ** (digits - 4)
        return self.are_whole and _YEARS[0] * unit < self.low <= self.high < _YEARS[1] * unit

    def named_clock(self) -> str | None:
        """The name says HHMM or HHMMSS."""
        return next((form for form in ("hhmm", "hhmmss") if form in self.words), None)

    def weeks(self) -> str | None:
        """A year and a week, as in 202407."""
        return "weeks" if "week" in self.words and self._start_with_a_year(6) else None

    def digits_of_a_date(self) -> str | None:
        """A date without marks, as in 20240331."""
        is_named = bool(self.words & {"date", "month", "period"})
        for pattern, digits in _DIGIT_PATTERNS.items():
            if self._start_with_a_year(digits) and (is_named or pattern != "%Y%m"):
                distinct = pd.Series(self.numbers.unique()).astype("int64").astype(str)
                if not to_datetime(distinct, pattern).hasnans:
                    return pattern
        return None

    def epoch(self) -> str | None:
        """A time since 1970. A count from near zero is not one, however far it gets."""
        middle = np.median(self.sample)
        for unit, per_second in _PER_SECOND.items():
            if EPOCH_SECONDS[0] <= middle / per_second <= EPOCH_SECONDS[1] and self.low > middle / 10:
                return f"epoch_{unit}"
        return None

    @property
    def _may_be_excel(self) -> bool:
        return _EXCEL_DAYS[0] <= self.low <= self.high <= _EXCEL_DAYS[1]

    def _have_few_decimals(self, last_place: float) -> bool:
        return _on_grid(self.sample, last_place, _DECIMAL_SLACK)

    def excel(self) -> str | None:
        """Excel's days: by name, or by fractions that are whole seconds or milliseconds and not just short decimals."""
        if not self._may_be_excel:
            return None
        in_seconds = _on_grid(self.sample, 1 / DAY, _EXCEL_SLACK) and not self._have_few_decimals(1e-3)
        in_milliseconds = _on_grid(self.sample, 1e-3 / DAY, _EXCEL_SLACK) and not self._have_few_decimals(1e-5)
        are_times = (in_seconds or in_milliseconds) and len(self.sample) > 3
        return "excel" if "date" in self.words or are_times else None

    def _as_hours_and_minutes(self) -> pd.Series | None:
        """Return the distinct numbers as HHMM, if all can be read so and they span several hours."""
        if not (self.are_whole and self.high <= 2400 and len(np.unique(self.sample // 100)) > 1):
            return None
        times = from_clock_digits(self.numbers.drop_duplicates(), "%H%M")
        return None if times.hasnans else times

    def even_clock(self) -> str | None:
        """HHMM, if only that reading gives the steps one length."""
        times = self._as_hours_and_minutes()
        if times is None or len(times) <= 5:
            return None
        is_even_as_numbers = self.numbers.drop_duplicates().diff().nunique() == 1
        return "hhmm" if times.diff().nunique() == 1 and not is_even_as_numbers else None

    def doubt(self) -> _Doubt | None:
        """Return a reading that fits too well to ignore, and not well enough to assume."""
        last_two_digits = self.sample % 100
        endings = len(np.unique(last_two_digits))
        if self._as_hours_and_minutes() is not None and endings >= 12:
            return _Doubt(_NO_COLONS, "%H%M")
        # Plain numbers that vary so much would not always keep clear of 60 to 99, in both places.
        are_varied = len(self.sample) >= 30 and self.high - self.low > 100 and endings > 5
        are_clock_digits = (last_two_digits < 60).all() and (self.sample // 100 % 100 < 60).all()
        if self.are_whole and are_varied and are_clock_digits and 10_000 <= self.high < 240_000:
            return _Doubt(_NO_COLONS, "%H%M%S")
        within_one_day = self.high - self.low < 1 and len(self.sample) > 3
        if self._may_be_excel and within_one_day and not self._have_few_decimals(1e-3):
            return _Doubt("Excel dates", "excel")
        return None


def _guess_form(numbers: pd.Series, table: Table, column: int) -> str:
    """Tell dates that are written as numbers from plain numbers, or refuse where both fit."""
    if not len(numbers):
        return "number"
    seen = _Evidence(numbers, table.names[column])
    for reading in (seen.named_clock, seen.weeks, seen.digits_of_a_date, seen.epoch, seen.excel, seen.even_clock):
        if form := reading():
            return form
    if doubt := seen.doubt():
        choices = {"other": option("time_format", doubt.form), "plain": option("time_format", "number")}
        cause = f"Column {table.label(column)} may hold plain numbers or {doubt.meaning}. "
        raise DataError(cause + remedy("Say {other}, or {plain}.", **choices))
    return "number"
