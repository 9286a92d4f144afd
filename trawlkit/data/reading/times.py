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
from trawlkit.data import names
from trawlkit.data.files.table import CLOCK, Table, cell_kind
from trawlkit.data.names import words
from trawlkit.data.reading import numeric_times
from trawlkit.data.reading.numeric_times import DAY, HOUR, MINUTE, as_durations, from_weeks, require_parsed, to_datetime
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
        return Times(numeric_times.from_numbers(table, column, time_format))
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


# Times that are spread over several columns: a year and a week, or a date and an hour.

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
#: The seconds in each unit of a time of day, and the most that there can be.
_UNITS = {"hours": (HOUR, DAY / HOUR), "minutes": (MINUTE, DAY / MINUTE), "seconds": (1, DAY)}
_LATEST_HHMM = 2400
#: So many distinct values show the range that a column can take.
_MANY_VALUES = 12
_CLOCK_FORMATS = (*_UNITS, "number", "%H%M", "%H%M%S")


def read_columns(table: Table, columns: list[int], time_format: str | None, dayfirst: bool | None) -> Times:
    """Read one column of times, or the columns that make a day and then those that make a time within it."""
    if len(columns) == 1:
        return read_column(table, columns[0], time_format, dayfirst)
    if time_format and re.search("%[YyG]", time_format) and re.search("%[HI]", time_format):
        text = table.text(columns[0]).str.cat([table.text(column) for column in columns[1:]], sep=" ")
        return read_column(Table([table.names[columns[0]]], text.to_frame(0)), 0, time_format, None)
    parts = {names.calendar_part(table.names[column]): column for column in columns if table.kind(column) != "date"}
    clock_format = time_format if time_format in _CLOCK_FORMATS else None
    days, of_day = _read_days(table, columns[0], parts, None if clock_format else time_format, dayfirst)
    within = [column for column in columns if column not in of_day]
    if days.dtype.kind not in "mM" or (len(within) > 1 and parts.get("hour") != within[0]):
        raise DataError(remedy("Several columns of time must make a date and then a time of day. Choose with {time}."))
    for column in within:
        part = _time_of_day(table, column, clock_format)
        if part.dtype.kind == "M":  # it is the whole time, and the date only repeats part of it
            if (part.dt.tz_localize(None) - days.dt.tz_localize(None)).abs().max() > pd.Timedelta(days=2):
                raise DataError(f"Column {table.label(column)} is not a time of day. " + remedy("Choose one {time}."))
            return read_column(table, column, None, dayfirst)
        days = days + part
    return Times(days)


def _read_days(
    table: Table, first: int, parts: dict[str | None, int], time_format: str | None, dayfirst: bool | None
) -> tuple[pd.Series, list[int]]:
    """Return the start of each row's day, and the columns that make it."""
    of_a_date = ("year", "quarter", "month", "week", "day")
    of_day: dict[str, int] = {part: parts[part] for part in of_a_date if part in parts}
    if "year" in of_day:
        return _from_calendar(table, of_day), list(of_day.values())
    if of_day == {"day": first}:  # days counted from the start
        return as_durations(DAY * table.numbers(first).astype(float)), [first]
    if parts.get("hour") == first:
        return pd.Series(pd.Timedelta(0), table.frame.index), list(of_day.values())
    return read_column(table, first, time_format, dayfirst).stamps, [first]


def _whole_numbers(table: Table, column: int, part: str) -> pd.Series:
    """Read a part of a date, which may be written as "Mar", "W07" or "Q3"."""
    if table.kind(column) != "text":
        return table.numbers(column).astype(float)
    text = table.text(column)
    numbers = pd.to_numeric(text.str.extract(r"^(?i:week|wk|[WQM]) ?(\d+)$")[0])
    if part == "month":
        numbers = numbers.fillna(text.str[:3].str.lower().map(dict(zip(_MONTHS, range(1, 13), strict=True))))
    return require_parsed(numbers.astype(float), text, table, column)


def _from_calendar(table: Table, columns: dict[str, int]) -> pd.Series:
    fields = pd.DataFrame({part: _whole_numbers(table, column, part) for part, column in columns.items()})
    known = fields.notna().all(axis=1)
    whole = fields[known & (fields % 1 == 0).all(axis=1) & fields["year"].between(1000, 9999)]
    if "week" in fields:
        dates = from_weeks(whole["year"], whole["week"], table)
    elif "day" in fields and "month" not in fields:
        ordinals = (1000 * whole["year"] + whole["day"]).astype(int).astype(str)
        dates = pd.to_datetime(ordinals, format="%Y%j", errors="coerce")
    else:
        month = whole.get("month", 3 * whole.get("quarter", 1) - 2)
        dates = pd.to_datetime(whole[["year"]].assign(month=month, day=whole.get("day", 1)), errors="coerce")
    dates = dates.reindex(fields.index)
    if (wrong := dates.isna() & known).any():
        line = wrong.idxmax()
        said = ", ".join(f"{part} {value:g}" for part, value in fields.loc[line].items())
        advice = "Correct it, or choose with {time}"
        advice += ", or say which weeks these are with {weeks}." if "week" in fields else "."
        raise DataError(f"Line {line} has {said}, which is no date. " + remedy(advice))
    return dates


def _time_of_day(table: Table, column: int, time_format: str | None) -> pd.Series:
    """Read durations since midnight, or else whole datetimes."""
    if (
        table.kind(column) != "number"
        or (numbers := table.numbers(column, are_times=True)).min() > numeric_times.EPOCH_SECONDS[0]
    ):
        return read_column(table, column, None, None).stamps
    fits = {unit: numbers.between(0, most) for unit, (_, most) in _UNITS.items()}
    readings = {unit: as_durations(numbers.astype(float).where(fits[unit]) * _UNITS[unit][0]) for unit in fits}
    readings |= {form: numeric_times.from_clock_digits(numbers, form) for form in ("%H%M", "%H%M%S")}
    possible = [form for form, reading in readings.items() if reading.isna().sum() == numbers.isna().sum()]
    form = {"number": "seconds"}.get(str(time_format), time_format) or _unit_of(table, column, numbers, possible)
    table.remarks.append(f"Column {table.label(column)} is read as {form.replace('%H%M', 'HHMM').replace('%S', 'SS')}.")
    return require_parsed(readings[form], numbers, table, column)


def _named_unit(name: str, possible: list[str]) -> str | None:
    """Return what a column's name says that its numbers count. An "hour" of 930 is HHMM."""
    words = names.words(name)
    said = [unit for unit in _UNITS if unit in words or unit.removesuffix("s") == names.calendar_part(name)]
    said += [form for word, form in (("hhmm", "%H%M"), ("hhmmss", "%H%M%S")) if word in words]
    if said[:1] == ["hours"] and "hours" not in possible and "%H%M" in possible:
        return "%H%M"
    return said[0] if said else None


def _evident_unit(numbers: pd.Series, possible: list[str]) -> str | None:
    """Return what numbers count, if their range and their digits leave no doubt."""
    are_whole = not (numbers % 1).any()
    # Seconds or minutes would not skip from 59 to 100, and would not keep to the first few hundredths of a day.
    if "%H%M" in possible and (numbers // 100).nunique() > 1 and numbers.nunique() > 5:
        return "%H%M"
    if "hours" in possible and are_whole and numbers.nunique() >= _MANY_VALUES:
        return "hours"
    if not numbers.max() > _LATEST_HHMM:
        return None
    if len(possible) == 1:
        return possible[0]
    # Fractions speak for seconds, unless many values keep clear of 60 to 99 as the digits of a clock would.
    if "seconds" in possible and not are_whole and (numbers % 100 // 1).nunique() < _MANY_VALUES:
        return "seconds"
    return None


def _unit_of(table: Table, column: int, numbers: pd.Series, possible: list[str]) -> str:
    """Say what the numbers of a time of day count, from their name and their range, or refuse."""
    if unit := _named_unit(table.names[column], possible) or _evident_unit(numbers, possible):
        return unit
    cause = f"Column {table.label(column)} may be a time of day in several ways, or none. "
    choices = {f"form{number}": option("time_format", form) for number, form in enumerate(possible)}
    advice = "Say " + " or ".join(f"{{{name}}}" for name in choices) + ", or choose" if choices else "Choose"
    raise DataError(cause + remedy(advice + " the columns with {time}.", **choices))
