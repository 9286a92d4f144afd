"""A column of times, in the many ways that people write them."""

import datetime
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, option, remedy
from trawlkit.data.files.layout import CLOCK, cell_kind
from trawlkit.data.files.table import Table
from trawlkit.data.names import words
from trawlkit.data.reading.numeric_times import (
    DAY,
    HOUR,
    MINUTE,
    as_durations,
    from_numbers,
    from_weeks,
    require_parsed,
    to_datetime,
)
from trawlkit.data.source import quoted

_OFFSET = r"Z|(?:UTC|GMT)(?:[-+]\d\d?(?::?\d\d)?)?|[-+]\d\d(?::?\d\d)?"
#: A time of day and then its offset, which JavaScript follows with the name of the zone.
_ZONED = rf"^(.*\d:[\d.,]+(?: ?[AaPp][Mm])?) ?({_OFFSET})(?: \(.*\))?$"
_SLASHED = r"\d{1,2}([-/.])\d{1,2}[-/.](\d{4}|\d\d)"
# Forms that a general parser would refuse or misread, with their formats.
_PERIODS = {r"[A-Za-z]{3}-\d\d": "%b-%y", r"\d{4}M\d{1,2}": "%YM%m"}
#: Arrow parses a long column on up to so many threads, each of which takes so many rows at a time.
_MOST_THREADS = 4
_ROWS_PER_THREAD = 100_000
#: The most seconds that a duration holds.
_LONGEST_DURATION = 9e9


@attrs.frozen(eq=False)
class Times:
    """Numbers, durations or datetimes by line, and the local datetimes where those were converted to UTC."""

    stamps: pd.Series
    local: pd.Series | None = None


def read_column(table: Table, column: int, time_format: str | None, dayfirst: bool | None) -> Times:
    """Read one column as numbers, durations or datetimes."""
    cells = table.frame[column]
    kind = table.kind(column)
    has_pattern = time_format is not None and "%" in time_format
    if cells.dtype.kind in "mM":
        return Times(cells)
    if not has_pattern and (time_format or kind in ("number", "missing")):
        return Times(from_numbers(table, column, time_format))
    if not has_pattern and kind == "date" and (stamps := _from_arrow(cells)) is not None:
        return Times(stamps)
    text = table.text(column)
    if time_format in ("%H%M", "%H%M%S"):
        text = text.str.zfill(len(time_format))
    times = _by_pattern(text, time_format) if time_format else _by_look(text, table, column, dayfirst)
    require_parsed(times.stamps, text, table, column)
    return times


def _by_pattern(text: pd.Series, pattern: str) -> Times:
    if pattern.endswith("%z"):
        without_zone = pattern.removesuffix("%z").removesuffix("GMT").removesuffix("UTC").rstrip()
        return _with_offsets(text, lambda local: to_datetime(local, without_zone))
    if re.fullmatch(r"%[yYmd]([-/.])%[yYmd]\1%[yYmd]", pattern):  # a date alone, which a time of day may follow
        return Times(_with_clock(text, lambda dates: to_datetime(dates, pattern)))
    return Times(to_datetime(text, pattern, utc="%z" in pattern))


def _by_look(text: pd.Series, table: Table, column: int, dayfirst: bool | None) -> Times:
    """Read all the cells in the way that the first suggests."""
    first = text[text.first_valid_index()]
    if table.kind(column) == "clock":
        return Times(_from_clock(text))
    is_iso_week = re.fullmatch(r"\d{4}[- ]?W\d\d?", first)
    is_named_week = "week" in words(table.names[column]) and re.fullmatch(r"\d{4}[-/]\d\d?", first)
    if is_iso_week or is_named_week:
        parts = text.str.extract(r"^(?P<year>\d{4})[-/ ]?W?(?P<week>\d\d?)$").astype(float).dropna()
        return Times(from_weeks(parts["year"], parts["week"], table).reindex(text.index))
    if re.match(_ZONED, first):
        return _with_offsets(text, lambda local: _from_dates(local, dayfirst))
    return Times(_from_dates(text, dayfirst))


def _from_arrow(text: pd.Series) -> pd.Series | None:
    """Read tidy ISO times that pandas holds in Arrow, whose parser is ten times faster. None if they are not."""
    first = text.iloc[0]
    if getattr(text.dtype, "storage", None) != "pyarrow" or not isinstance(first, str):
        return None
    tidy = re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[\d.]+(Z|[-+]\d\d:\d\d)?", first)
    if not tidy or (tidy[1] and not text.str.endswith(tidy[1]).all()):
        return None
    import pyarrow

    strings = pyarrow.chunked_array(text.array.__arrow_array__())
    kind = pyarrow.timestamp("ns", tidy[1] and "UTC")
    stamps = np.empty(len(text), "datetime64[ns]")
    starts = range(0, len(text), _ROWS_PER_THREAD)

    def convert(start: int) -> None:
        stamps[start : start + starts.step] = strings[start : start + starts.step].cast(kind).to_numpy()

    try:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            list(pool.map(convert, starts))
    except pyarrow.ArrowInvalid:
        return None
    naive = pd.Series(stamps, text.index, copy=False)
    return naive.dt.tz_localize("UTC").dt.tz_convert(pd.Timestamp(first).tz) if tidy[1] else naive


def _from_clock(text: pd.Series) -> pd.Series:
    """Read times of day as durations since midnight."""
    if text.dropna().str.fullmatch(r"\d\d:[0-5]\d:[0-5]\d(?:\.\d{1,9})?").all():
        stamps = to_datetime("1970-01-01 " + text, "ISO8601")
        if stamps.isna().sum() == text.isna().sum():
            return stamps - pd.Timestamp(0)
    parts = text.str.extract(f"^{CLOCK}$")
    days, hours, minutes, seconds = (pd.to_numeric(parts[k]) for k in range(4))
    half = parts[5].fillna("").astype(str).str[:1].str.lower()
    hours = hours.where(half == "", (hours % 12 + 12 * (half == "p")).where(hours <= 12))
    whole = days.fillna(0) * DAY + hours * HOUR + minutes * MINUTE + seconds.fillna(0)
    is_valid = (minutes < 60) & ~(seconds >= 60) & (whole < _LONGEST_DURATION)
    nanoseconds = pd.to_numeric(parts[4].fillna("").astype(str).str.ljust(9, "0").str[:9])
    return as_durations(whole.where(is_valid)) + pd.to_timedelta(nanoseconds, unit="ns")


def _from_dates(text: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Read dates, with any time of day but no offset."""
    first = text[text.first_valid_index()]
    if re.search(r"\d:\d\d.*(?<![A-Za-z])(?![AaPp][Mm])[A-Za-z]{2,4}$", first):
        raise DataError(
            f"The zone in {quoted(first)} is an abbreviation, which can stand for several. Write offsets such as "
            + remedy("-05:00, or remove it and give {timezone}.")
        )
    if slashed := re.match(rf"{_SLASHED}(?=,?[ T]|$)", first):
        year = "%Y" if len(slashed[2]) == 4 else "%y"
        return _with_clock(text, lambda dates: _in_some_order(dates, slashed[1], year, dayfirst))
    if re.fullmatch(r"\d{4}[- ]?Q\d", first):
        for quarter in range(4):
            text = text.str.replace(rf"[- ]?Q{quarter + 1}$", f"-{3 * quarter + 1:02d}", regex=True)
        return to_datetime(text, "%Y-%m")
    for form, pattern in _PERIODS.items():
        if re.fullmatch(form, first):
            return to_datetime(text, pattern)
    if re.match(r"\d{4}(?:[-/.]?\d\d){2}(?:[T ]\d\d[^APap]*)?$|\d{4}-\d\d$", first):
        return to_datetime(text.str.replace(",", ".", regex=False) if "," in first else text, "ISO8601")
    # No one pattern covers names of months, since "May" is both a short and a long one. The general parser would fill
    # in what a cell lacks from today's date, so it gets only cells that are whole dates.
    whole = text.isin([cell for cell in text.dropna().unique() if cell_kind(cell) == "date"])
    return to_datetime(text.where(whole), "mixed" if re.search("[A-Za-z]{3}", first) else None)


def _with_clock(text: pd.Series, read_dates: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Read dates of three numbers, and add any time of day that follows them."""
    parts = text.str.extract(r"^([-/.\d]+),?[ T]*(.*)$")
    return read_dates(parts[0]) + _from_clock(parts[1].where(parts[1] != "", "00:00:00"))


def _with_offsets(text: pd.Series, read_local: Callable[[pd.Series], pd.Series]) -> Times:
    """Read times that end in offsets. Parsing the few distinct offsets apart is many times faster."""
    found = re.search(rf"(?:{_OFFSET})$", text[text.first_valid_index()])
    length = len(found[0]) if found else 1
    bare = text.str[:-length]
    suffixes = text.str[-length:]
    if not all(re.fullmatch(_OFFSET, suffix) for suffix in suffixes.dropna().unique()):
        bare, suffixes = (part for _, part in text.str.extract(_ZONED).items())
    if not bare.notna().any():
        return Times(pd.to_datetime(bare))
    local = read_local(bare.str.rstrip() if bare[bare.first_valid_index()].endswith(" ") else bare)
    codes, distinct = pd.factorize(suffixes)
    offsets = pd.to_timedelta([_offset(suffix) for suffix in distinct])
    if offsets.nunique() == 1 and not offsets.hasnans:
        return Times(local.dt.tz_localize(datetime.timezone(offsets[0]) if offsets[0] else "UTC"))
    if (local - local.dt.normalize()).nunique() == 1:  # a daily series keeps its days whole
        return Times(local)
    return Times((local - offsets.to_numpy()[codes]).dt.tz_localize("UTC"), local)


def _offset(suffix: str) -> datetime.timedelta | None:
    """Read an offset. GMT+1 is an hour ahead, as people mean it; POSIX, and so pandas, has it behind."""
    found = re.search(r"([-+])(\d\d?):?(\d\d)?$", suffix)
    minutes = int(f"{found[1]}{60 * int(found[2]) + int(found[3] or 0)}") if found else 0
    return datetime.timedelta(minutes=minutes) if abs(minutes) < DAY / MINUTE else None


def _in_some_order(text: pd.Series, mark: str, year: str, dayfirst: bool | None) -> pd.Series:
    """Read dates of three numbers in the one order that fits: day first, month first, or a two-digit year first."""
    by_day, by_month = (to_datetime(text, mark.join([*order, year])) for order in (("%d", "%m"), ("%m", "%d")))
    if dayfirst is not None:
        return by_day if dayfirst else by_month
    day_misses = by_day.isna().sum()
    month_misses = by_month.isna().sum()
    is_day_first = bool(day_misses <= month_misses)
    best = by_day if is_day_first else by_month
    if year == "%y":
        pattern = mark.join(["%y", "%m", "%d"])
        by_year = to_datetime(text, pattern)
        if by_year.isna().sum() < best.isna().sum():
            return by_year
        if _rivals(by_year, best, mark):
            line = best.first_valid_index()
            raise DataError(
                f"The date {quoted(text[line])} in line {line} may have its year first or last. "
                + remedy("Say {time_format} or {dayfirst}.", time_format=pattern, dayfirst=is_day_first)
            )
    differ = (by_day != by_month) & by_day.notna() & by_month.notna()
    if day_misses == month_misses and differ.any():
        line = differ.idxmax()
        raise DataError(
            f"The date {quoted(text[line])} in line {line} may be {by_day[line]:%d %B} or {by_month[line]:%d %B}"
            + remedy(
                ", and no other date settles it. Say {day} or {month}.",
                day=option("dayfirst", True),
                month=option("dayfirst", False),
            )
        )
    return best


def _rivals(by_year: pd.Series, other: pd.Series, mark: str) -> bool:
    """Tell whether dates may well have their year first.

    People write those with hyphens. With other marks it takes a closer run of dates to raise a doubt.
    """
    if by_year.isna().sum() != other.isna().sum():
        return False
    is_closer = by_year.max() - by_year.min() < other.max() - other.min()
    is_ordered = by_year.dropna().is_monotonic_increasing or by_year.dropna().is_monotonic_decreasing
    return bool(is_closer or (is_ordered and mark == "-"))
