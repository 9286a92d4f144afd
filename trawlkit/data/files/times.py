"""Times in the many ways that people write them."""

from __future__ import annotations

import os
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.data.files.cells import CLOCK
from trawlkit.data.files.table import Table
from trawlkit.errors import DataError

_EPOCH_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EPOCH_YEARS = (3e8, 4.2e9)  # 1979 to 2103, in seconds
_EXCEL_DAYS = (20_000, 80_000)  # 1954 to 2119
_OFFSET = r"(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_SLASHED = r"\d{1,2}([-/.])\d{1,2}[-/.](\d{4}|\d\d)"
# Forms that a general parser would refuse or misread: each with a suffix to add, and then its format.
_PERIODS = {
    r"[A-Za-z]{3}-\d\d": ("", "%b-%y"),
    r"\d{4}M\d{1,2}": ("", "%YM%m"),
    r"\d{4}-W\d\d": ("-1", "%G-W%V-%u"),
}


@attrs.frozen(eq=False)
class Times:
    """Numbers, durations or datetimes by line, and the local datetimes where those were converted to UTC."""

    stamps: pd.Series
    local: pd.Series | None = None


def read_times(table: Table, columns: list[int], time_format: str | None, dayfirst: bool | None) -> Times:
    """Read one column of times, a date and a time of day, or a year, a month and perhaps a day."""
    if len(columns) == 1:
        return _read_column(table, columns[0], time_format, dayfirst)
    parts = {table.names[column].lower(): column for column in columns}
    if parts.keys() <= {"year", "month", "day"}:
        fields = pd.DataFrame({"day": 1} | {name: table.numbers(column) for name, column in parts.items()})
        return Times(_require_parsed(pd.to_datetime(fields, errors="coerce"), fields["year"], table, columns[0]))
    dates = _read_column(table, columns[0], time_format, dayfirst).stamps
    within = _read_column(table, columns[-1], None, None).stamps
    if len(columns) > 2 or dates.dtype.kind != "M":
        raise DataError("Several columns of time must be a date and then a time of day. Choose with time=.")
    if within.dtype.kind == "M" and (within.dt.date == dates.dt.date).all():
        return _read_column(table, columns[-1], None, None)
    if within.dtype.kind != "m":
        if within.dtype.kind == "M" or not within.dropna().between(0, 86_400).all():
            raise DataError(f"Column {table.label(columns[1])} is not a time of day. Choose one column with time=.")
        within = pd.to_timedelta(within.astype(float), unit="s")
    return Times(dates + within)


def _read_column(table: Table, column: int, time_format: str | None, dayfirst: bool | None) -> Times:
    own, kind = table.frame[column], table.kind(column)
    if own.dtype.kind in "mM":
        return Times(own)
    if time_format and "%" in time_format:
        text = table.text(column)
        if time_format == "%H%M%S":
            text = text.str.zfill(6)
        parsed = _to_datetime(text, time_format, utc="%z" in time_format)
        return Times(_require_parsed(parsed, text, table, column))
    if time_format or kind in ("number", "missing"):
        return Times(_from_numbers(table, column, time_format))
    if kind == "date" and (stamps := _from_arrow(own)) is not None:
        return Times(stamps)
    text = table.text(column)
    times = Times(_from_clock(text)) if kind == "clock" else _from_dates(text, dayfirst)
    _require_parsed(times.stamps, text, table, column)
    return times


def _require_parsed(parsed: pd.Series, text: pd.Series, table: Table, column: int) -> pd.Series:
    if parsed.hasnans and (wrong := parsed.isna() & text.notna()).any():
        line = wrong.idxmax()
        raise DataError(
            f"Line {line} has {text[line]!r} in column {table.label(column)}, which is not a time like the others. "
            'Correct or remove the line, or give the pattern, as in time_format="%d/%m/%Y %H:%M".'
        )
    return parsed


def _to_datetime(text: pd.Series, pattern: str | None, utc: bool = False) -> pd.Series:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Could not infer format|Parsing dates in")
            return pd.to_datetime(text, format=pattern, errors="coerce", utc=utc)
    except (ValueError, re.error) as error:
        raise DataError(f"The times cannot be read ({error}). Give their pattern with time_format=.") from None


# Numbers


def _from_numbers(table: Table, column: int, time_format: str | None) -> pd.Series:
    numbers = table.numbers(column, are_times=True)
    form = time_format or _guess_form(numbers.dropna() if numbers.hasnans else numbers, table, column)
    if form == "number":
        return numbers
    if form == "excel":
        seconds = (numbers.astype(float) - 25_569) * 86_400
        digits = 0 if _on_grid(seconds.dropna(), 1.0, 5e-3) else 6
        return pd.to_datetime((seconds.round(digits) * 1e6).round(), unit="us")
    if "%" in form:
        return _to_datetime(numbers.astype("Int64").astype(str), form)
    unit = form.removeprefix("epoch_")
    if unit not in _EPOCH_UNITS:
        raise DataError(
            f'Unknown time_format {form!r}. Use a pattern such as "%Y-%m-%d", or one of: number, excel, '
            "epoch_s, epoch_ms, epoch_us, epoch_ns."
        )
    nanoseconds = 10**9 // _EPOCH_UNITS[unit]
    if numbers.max() * nanoseconds > 9e18:
        raise DataError(f"The times are too large for time_format={form!r}. Use a finer unit.")
    if numbers.dtype.kind == "f":  # a float this large is good to the microsecond, and no further
        numbers, nanoseconds = (numbers * (nanoseconds / 1e3)).round(), 1000
    ticks = numbers.fillna(0).to_numpy(np.int64) * nanoseconds
    ticks[numbers.isna().to_numpy()] = np.iinfo(np.int64).min
    return pd.Series(ticks.view("datetime64[ns]"), numbers.index).dt.tz_localize("UTC")


def _on_grid(numbers: Any, step: float, slack: float) -> bool:
    return bool((np.abs(numbers / step - np.rint(numbers / step)) <= slack).all())


def _guess_form(numbers: pd.Series, table: Table, column: int) -> str:
    """Tell dates that are written as numbers from plain numbers, or refuse where both fit."""
    if not len(numbers):
        return "number"
    low, high, name = float(numbers.min()), float(numbers.max()), table.names[column].lower()
    sample = numbers.iloc[:: len(numbers) // 2000 + 1].to_numpy(float)
    is_whole = _on_grid(sample, 1.0, 0.0)
    for pattern, digits in (("%Y%m%d", 8), ("%Y%m%d%H%M", 12), ("%Y%m%d%H%M%S", 14), ("%Y%m", 6)):
        plausible = is_whole and 19 * 10 ** (digits - 2) < low <= high < 21 * 10 ** (digits - 2)
        if plausible and (digits > 6 or re.search("date|month|period", name)):
            distinct = pd.Series(numbers.unique()).astype("int64").astype(str)
            if not _to_datetime(distinct, pattern).hasnans:
                return pattern
    for unit, per_second in _EPOCH_UNITS.items():
        if _EPOCH_YEARS[0] * per_second <= low <= high <= _EPOCH_YEARS[1] * per_second:
            return f"epoch_{unit}"
    doubt = ""
    if _EXCEL_DAYS[0] <= low <= high <= _EXCEL_DAYS[1]:
        # Fractions of a day that are whole seconds or milliseconds, and not by having few decimals
        timed = any(
            not _on_grid(sample, decimals, 1e-4) and _on_grid(sample, seconds / 86_400, 5e-3)
            for seconds, decimals in ((1, 1e-3), (1e-3, 1e-5))
        )
        if "date" in name or (timed and len(sample) > 3):
            return "excel"
        if not _on_grid(sample, 1e-3, 1e-4) and high - low < 1 and len(sample) > 3:
            doubt = 'Excel dates. Say time_format="excel"'
    varied = len(sample) >= 30 and high - low > 100 and len(np.unique(sample % 100)) > 5
    if is_whole and varied and 10_000 <= high < 240_000 and (sample % 100 < 60).all() and (sample % 1e4 < 6e3).all():
        doubt = 'times of day without colons. Say time_format="%H%M%S"'
    if doubt:
        raise DataError(f'Column {table.label(column)} may hold plain numbers or {doubt}, or time_format="number".')
    return "number"


# Text


def _from_arrow(text: pd.Series) -> pd.Series | None:
    """Read tidy ISO times that pandas holds in Arrow, whose parser is ten times faster. None if they are not."""
    first = text.iloc[0]
    if getattr(text.dtype, "storage", None) != "pyarrow" or not isinstance(first, str):
        return None
    tidy = re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[\d.]+(Z|[-+]\d\d:\d\d)?", first)
    if not tidy or (tidy[1] and not text.str.endswith(tidy[1]).all()):
        return None
    import pyarrow

    strings, kind = pyarrow.chunked_array(text.array.__arrow_array__()), pyarrow.timestamp("ns", tidy[1] and "UTC")
    stamps, starts = np.empty(len(text), "datetime64[ns]"), range(0, len(text), 100_000)

    def convert(start: int) -> None:
        stamps[start : start + starts.step] = strings[start : start + starts.step].cast(kind).to_numpy()

    try:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
            list(pool.map(convert, starts))
    except pyarrow.ArrowInvalid:
        return None
    naive = pd.Series(stamps, text.index, copy=False)
    return naive.dt.tz_localize("UTC").dt.tz_convert(pd.Timestamp(first).tz) if tidy[1] else naive


def _from_clock(text: pd.Series) -> pd.Series:
    """Read times of day as durations since midnight."""
    if text.dropna().str.fullmatch(r"\d\d:[0-5]\d:[0-5]\d(?:\.\d{1,9})?").all():
        stamps = _to_datetime("1970-01-01 " + text, "ISO8601")
        if stamps.isna().sum() == text.isna().sum():
            return stamps - pd.Timestamp(0)
    parts = text.str.extract(f"^{CLOCK}$")
    hours, minutes, seconds = (pd.to_numeric(parts[k]) for k in range(3))
    half = parts[4].fillna("").astype(str).str[:1].str.lower()
    hours = hours.where(half == "", (hours % 12 + 12 * (half == "p")).where(hours <= 12))
    whole = (hours * 3600 + minutes * 60 + seconds.fillna(0)).where((minutes < 60) & ~(seconds >= 60))
    nanoseconds = pd.to_numeric(parts[3].fillna("").astype(str).str.ljust(9, "0").str[:9])
    return pd.to_timedelta(whole * 1e9 + nanoseconds, unit="ns")


def _from_dates(text: pd.Series, dayfirst: bool | None) -> Times:
    first = text[text.first_valid_index()]
    if slashed := re.match(rf"{_SLASHED}(?=,?[ T]|$)", first):
        parts = text.str.extract(r"^([-/.\d]+),?[ T]*(.*)$")
        year = "%Y" if len(slashed[2]) == 4 else "%y"
        dates = _day_or_month_first(parts[0], slashed[1], year, dayfirst)
        return Times(dates + _from_clock(parts[1].where(parts[1] != "", "00:00:00")))
    if re.fullmatch(r"\d{4}[- ]?Q\d", first):
        for quarter in range(4):
            text = text.str.replace(rf"[- ]?Q{quarter + 1}$", f"-{3 * quarter + 1:02d}", regex=True)
        return Times(_to_datetime(text, "%Y-%m"))
    for form, (suffix, pattern) in _PERIODS.items():
        if re.fullmatch(form, first):
            return Times(_to_datetime(text + suffix, pattern))
    if re.search(r"\d:\d\d.*(?<![A-Za-z])(?!UTC|GMT|[AaPp][Mm])[A-Za-z]{2,4}$", first):
        raise DataError(
            f"The zone in {first!r} is an abbreviation, which can stand for several. Write offsets such as -05:00, "
            "or remove it and give timezone=."
        )
    if not re.match(r"\d{4}(?:[-/.]?\d\d){2}(?:[T ]\d\d[^APap]*)?$|\d{4}-\d\d$", first):
        # No one pattern covers names of months, since "May" is both a short and a long one.
        return Times(_to_datetime(text, "mixed" if re.search("[A-Za-z]{3}", first) else None))
    if "," in first:
        text = text.str.replace(",", ".", regex=False)
    if ":" in first and re.search(rf":[\d.]+ ?{_OFFSET}", first):
        return _from_offsets(text, first)
    return Times(_to_datetime(text, "ISO8601"))


def _from_offsets(text: pd.Series, first: str) -> Times:
    """Read ISO times with zones. Parsing the few distinct offsets apart is many times faster."""
    length = len(re.findall(_OFFSET, first)[0])
    suffixes = text.str[-length:]
    if not all(re.fullmatch(_OFFSET, suffix) for suffix in suffixes.dropna().unique()):
        suffixes = text.str.extract(rf":[\d.]+ ?({_OFFSET[:-1]})$")[0]
        bare = text.str.replace(_OFFSET, "", regex=True).where(suffixes.notna())
    else:
        bare = text.str[:-length]
    local = _to_datetime(bare.str.rstrip() if " " in first[-length - 1 :] else bare, "ISO8601")
    codes, distinct = pd.factorize(suffixes)
    zones = [pd.Timestamp(f"2000-01-01 00:00 {suffix}") for suffix in distinct]
    if len({zone.utcoffset() for zone in zones}) == 1:
        return Times(local.dt.tz_localize(zones[0].tz))
    if (local - local.dt.normalize()).nunique() == 1:  # a daily series keeps its days whole
        return Times(local)
    offsets = pd.to_timedelta([zone.utcoffset() for zone in zones]).to_numpy()[codes]
    return Times((local - offsets).dt.tz_localize("UTC"), local)


def _day_or_month_first(text: pd.Series, mark: str, year: str, dayfirst: bool | None) -> pd.Series:
    by_day, by_month = (_to_datetime(text, mark.join([*order, year])) for order in (("%d", "%m"), ("%m", "%d")))
    if dayfirst is None:
        misses = by_day.isna().sum(), by_month.isna().sum()
        if misses[0] == misses[1] and (differ := (by_day != by_month) & by_day.notna() & by_month.notna()).any():
            line = differ.idxmax()
            raise DataError(
                f"The date {text[line]!r} in line {line} may be {by_day[line]:%d %B} or {by_month[line]:%d %B}, and no "
                "other date settles it. Say dayfirst=True or dayfirst=False."
            )
        dayfirst = bool(misses[0] <= misses[1])
    return by_day if dayfirst else by_month
