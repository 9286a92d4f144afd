"""The steps that all readings of a column of times share."""

import re

import pandas as pd

from trawlkit.common.errors import DataError, muting
from trawlkit.common.messages import remedy
from trawlkit.data.files.table import Table
from trawlkit.data.names import words
from trawlkit.data.source import quoted
from trawlkit.data.time.timebase import UNIT_SECONDS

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
        dates = week_one(years, first_weekday) + as_durations(
            UNIT_SECONDS["weeks"] * (weeks.clip(0, _BEYOND_ALL_WEEKS) - 1)
        )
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
