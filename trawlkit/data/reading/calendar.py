"""Times that are spread over several columns: a year and a week, or a date and an hour."""

import re

import pandas as pd

from trawlkit.common.errors import DataError, option, remedy
from trawlkit.data import names
from trawlkit.data.files.table import Table
from trawlkit.data.reading.numeric_times import (
    DAY,
    EPOCH_SECONDS,
    HOUR,
    MINUTE,
    as_durations,
    from_clock_digits,
    from_weeks,
    require_parsed,
)
from trawlkit.data.reading.times import Times, read_column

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
    of_day: dict[str, int] = {
        part: parts[part] for part in ("year", "quarter", "month", "week", "day") if part in parts
    }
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
        dates = pd.to_datetime(
            (1000 * whole["year"] + whole["day"]).astype(int).astype(str), format="%Y%j", errors="coerce"
        )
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
    if table.kind(column) != "number" or (numbers := table.numbers(column, are_times=True)).min() > EPOCH_SECONDS[0]:
        return read_column(table, column, None, None).stamps
    fits = {unit: numbers.between(0, most) for unit, (_, most) in _UNITS.items()}
    readings = {unit: as_durations(numbers.astype(float).where(fits[unit]) * _UNITS[unit][0]) for unit in fits}
    readings |= {form: from_clock_digits(numbers, form) for form in ("%H%M", "%H%M%S")}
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
