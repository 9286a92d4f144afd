"""The order of a file's rows, and signs that they are not the one series that they would be read as."""

import itertools
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, DataWarning, option, remedy, warn
from trawlkit.data import names
from trawlkit.data.files.table import Table
from trawlkit.data.marks import ask_what_mark_means, describe_code, find_code
from trawlkit.data.reading.times import read_column
from trawlkit.data.screening import find_stray_value

_HOUR = pd.Timedelta(hours=1)
#: Clocks change on Sundays in these months, before this hour.
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
_SMALL_HOURS = 5
#: So many gaps show the usual one.
_SAMPLE = 10_000


def is_newest_first(stamps: pd.Series, values: pd.Series) -> bool:
    """Tell whether the rows run backwards. Refuse if rows that share a time seem to run forwards even so."""
    if len(stamps) < 2 or not stamps.iloc[0] > stamps.iloc[-1]:
        return False
    steps = stamps.diff().iloc[1:]
    zero = steps.iloc[0] * 0
    allowed_slips = max(len(steps) // 100, 1 if len(steps) > 3 else 0)
    if (steps > zero).sum() > allowed_slips:
        return False
    if (steps == zero).any():
        resorted = values.loc[stamps.sort_values(kind="stable").index]
        if resorted.diff().abs().sum() < values.diff().abs().sum():
            raise DataError(
                "The newest row is first, but rows that share a time seem to run the other way, as a spreadsheet's "
                + remedy(
                    "sort leaves them. Sort the file oldest first, or say {newest_first} to reverse all the rows.",
                    newest_first=True,
                )
            )
    return True


def in_zone(
    stamps: pd.Series, timezone: str, repeated_hour: str | None, is_ordered: bool, after: pd.Series | None = None
) -> pd.Series:
    """Give datetimes a zone, or convert them to it.

    A time in a repeated hour is the one that `repeated_hour` says, or else the one that the order of the rows shows
    if they have an order. Either way it is not before the time in `after`.
    """
    try:
        zone = zoneinfo.ZoneInfo(timezone)
    except (LookupError, ValueError, OSError):
        advice = remedy("Give a name such as {timezone}.", timezone="America/New_York")
        raise DataError(f"Unknown timezone {timezone!r}. " + advice) from None
    if stamps.dtype.kind != "M":
        raise DataError(remedy("{timezone} needs times that have dates. Leave it out."))
    if stamps.dt.tz is not None:
        return stamps.dt.tz_convert(zone)
    summer, winter = (
        stamps.dt.tz_localize(zone, ambiguous=np.full(len(stamps), flag), nonexistent="NaT") for flag in (True, False)
    )
    if (skipped := summer.isna() & stamps.notna()).any():
        raise DataError(
            f"The time in line {skipped.idxmax()} does not exist in {timezone}. Check the zone and the line."
        )
    is_second = pd.Series(repeated_hour == "second", stamps.index)
    if after is not None and after.notna().any():
        is_second |= summer < after
    repeated = stamps[(summer != winter) & stamps.notna() & ~is_second] if repeated_hour is None else stamps[:0]
    for _, night in repeated.groupby(repeated.dt.normalize()):
        steps = night.diff()
        turns = steps < pd.Timedelta(0) if (steps < pd.Timedelta(0)).any() else steps == pd.Timedelta(0)
        if not is_ordered or (turns.sum() != 1 and night.index[-1] != stamps.index[-1]):
            choices = {name: option("repeated_hour", name) for name in ("first", "second")}
            raise DataError(
                f"The time in line {night.index[0]} occurs twice in {timezone}, and the rows do not show which is "
                "meant. " + remedy("Say {first} or {second}, or write the times with their offsets.", **choices)
            )
        is_second[night.index[turns.cumsum() > 0]] = True
    return summer.mask(is_second, winter)


def refuse_clock_change(stamps: pd.Series) -> None:
    """Raise `DataError` where datetimes with no zone skip or repeat an hour early on a Sunday in spring or autumn."""
    if stamps.dtype.kind != "M" or stamps.dt.tz is not None or len(stamps) < 4:
        return
    raw = stamps.to_numpy()
    rows = np.arange(0, len(raw) - 1, len(raw) // _SAMPLE + 1)
    usual = pd.Series(raw[rows + 1] - raw[rows]).quantile(0.75)
    if usual > _HOUR:
        return
    # Look only at the small hours of Sundays.
    found = []
    for day in pd.date_range(stamps.iloc[0].normalize(), stamps.iloc[-2], freq="W-SUN"):
        first, last = np.searchsorted(raw, np.array([day, day + _SMALL_HOURS * _HOUR], dtype=raw.dtype))
        found.append(stamps.iloc[max(first - 1, 0) : last].diff().iloc[1:])
    steps = pd.concat([stamps.iloc[:0].diff(), *found])
    odd = (steps < pd.Timedelta(0)) | (steps > _HOUR) if usual < _HOUR else steps != _HOUR
    for line, step in steps[odd & (steps >= -_HOUR) & (steps <= _HOUR + min(10 * usual, _HOUR))].items():
        after = stamps[line]
        if after.month not in _MONTHS_OF_CHANGE or not 1 <= after.hour < _SMALL_HOURS:
            continue
        skips = step > _HOUR
        advice = remedy("Give their zone with {timezone}, such as America/New_York.")
        if skips:
            advice += remedy(" If the hour is only absent, say {timezone}.", timezone="UTC")
        raise DataError(
            f"The times {'skip' if skips else 'repeat'} an hour at line {line} ({after}), as clocks do for daylight "
            "saving. " + advice
        )


# Signs that the rows of a file are not the one series that they would be read as.

#: So many rows in order show whether the times repeat.
_EVIDENCE = 100_000
#: So many columns are tried as keys.
_MOST_KEYS = 8
#: The rows may be several series if this share of them repeat a time.
_MANY_REPEATS = 0.2
#: Each series must have rows at this share of the times, which a trade's size or number would not.
_LEAST_FILL = 0.25
#: A key may leave one in so many of the repeats unexplained.
_REPEATS_PER_SLIP = 50
#: A time is a stray if it lies over a year from the rest and so many times their span, or, among enough rows, so many.
_SPANS_WITH_YEARS = 4
_SPANS = 100
_ENOUGH_ROWS = 30


def check_keys(
    table: Table, stamps: pd.Series | None, keys: list[int], unused: list[int], splits: list[Any], kind: Any, ties: str
) -> None:
    """Refuse rows that are several series at the same times, and warn of a column named like a key."""
    found = _panel_keys(table, stamps, keys, unused) if unused and stamps is not None else []
    labels = " and ".join(map(table.label, found))
    if found and ties == "sum":
        table.remarks.append(f"The rows at one time are added up over column {labels}.")
        return
    if stamps is not None and ties == "last":
        revisions = [column for column in unused if names.is_revision(table.names[column])]
        if len(found) == 1 and _dates_revisions(table, found[0]):
            revisions = [found.pop()]
        for column in revisions[:1]:
            _require_latest_last(table, stamps, keys, column)
    wanted = [*splits, *map(table.argument, found)]
    if found and kind != "events":
        is_ordered = stamps is not None and (stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing)
        raise DataError(
            f"The times repeat, and column {labels} tells the rows apart, so the file holds several series. "
            + remedy(
                "Say {split} to keep them apart, or {summed} to add them up"
                + (", or {last} if they are revisions" if _dates_revisions(table, found[0]) else "")
                + (", or {kind} if the rows are all jumps of one path." if is_ordered else "."),
                summed=option("ties", "sum"),
                last=option("ties", "last"),
                split=wanted if len(wanted) > 1 else wanted[0],
                kind="events",
            )
        )
    if keys:
        return
    for column in unused:
        is_key = table.kind(column) == "text" and (column in found or names.has_role(table.names[column], "key"))
        if is_key and table.frame[column].nunique() > 1:
            warn(
                f"Column {table.label(column)} has several values, but all rows are read as one series. "
                + remedy("To keep them apart, say {split}.", split=table.argument(column)),
                DataWarning,
            )


def _dates_revisions(table: Table, column: int) -> bool:
    """Tell whether a column may say when each row was reported."""
    return table.kind(column) == "date" or names.is_revision(table.names[column])


def _require_latest_last(table: Table, stamps: pd.Series, keys: list[int], column: int) -> None:
    """Refuse revisions of one value that are not in the order of their reports, since the last would be out of date."""
    if table.kind(column) in ("text", "missing"):
        return
    reported = read_column(table, column, None, None).stamps
    earlier = reported.groupby([stamps, *map(table.key, keys)], sort=False).shift()
    if (is_older := reported < earlier).any():
        raise DataError(
            f"Line {is_older.idxmax()} comes after a later revision of its value, by column {table.label(column)}, so "
            "the last row at a time is not the latest. Sort the file by that column, oldest first."
        )


def refuse_codes(columns: list[pd.Series]) -> None:
    """Refuse a value that is plainly a code among counts, such as -99. The columns are by line."""
    values = np.concatenate([column.to_numpy(float, na_value=np.nan) for column in columns])
    if (row := find_code(values)) is None:
        return
    ends = np.cumsum([len(column) for column in columns])
    number = int(np.searchsorted(ends, row, side="right"))
    where = f"line {columns[number].index[row - ends[number]]}"
    raise DataError(
        describe_code(values, row, where)
        + ask_what_mark_means(f"{values[row]:.0f}")
        + remedy(" If it is a true value, say {strays}.", strays="keep")
    )


def _panel_keys(table: Table, stamps: pd.Series, keys: list[int], unused: list[int]) -> list[int]:
    """Return the column, or the two, within whose values the times no longer repeat."""
    stamps = stamps.iloc[:_EVIDENCE] if stamps.is_monotonic_increasing else stamps

    def count(columns: list[int], with_time: bool) -> int:
        written = {column: table.written(column).iloc[: len(stamps)] for column in columns}
        return int((~pd.DataFrame(written | ({-1: stamps} if with_time else {})).duplicated()).sum())

    distinct = count(keys, True) if keys else stamps.nunique()
    if (repeats := len(stamps) - distinct) < max(_MANY_REPEATS * len(stamps), 2):
        return []
    known = count(keys, False) if keys else 1
    candidates = sorted(unused, key=lambda column: table.kind(column) != "text")[: 4 * _MOST_KEYS]
    candidates = [column for column in candidates if 1 < count([column], False) <= len(stamps) / 2][:_MOST_KEYS]
    for columns in itertools.chain(*(itertools.combinations(candidates, size) for size in (1, 2))):
        fill = len(stamps) * known / (distinct * count([*keys, *columns], False))
        if fill > _LEAST_FILL and len(stamps) - count([*keys, *columns], True) <= repeats // _REPEATS_PER_SLIP:
            return list(columns)
    return []


def without_strays(rows: pd.DataFrame, strays: str | None) -> pd.DataFrame:
    """Refuse a row whose value or time is far beyond all the others, unless told to keep it or to drop it."""
    while strays != "keep" and (found := _stray_value(rows) or _stray_time(rows)):
        if strays != "drop":
            choices = {name: option("strays", name) for name in ("drop", "keep")}
            raise DataError(
                f"Line {found[0]} has {found[1]}. " + remedy("Correct it, or say {drop} or {keep}.", **choices)
            )
        rows = rows.drop(found[0])
    return rows


def _stray_value(rows: pd.DataFrame) -> tuple[int, str] | None:
    if "value" not in rows:
        return None
    values = rows["value"]
    is_plain = isinstance(values.dtype, np.dtype)
    row = find_stray_value(values.to_numpy() if is_plain else values.to_numpy(float, na_value=np.nan))
    return None if row is None else (rows.index[row], f"the value {values.iloc[row]:g}, which dwarfs the others")


def _stray_time(rows: pd.DataFrame) -> tuple[int, str] | None:
    """Find a first or last row that lies years, or a hundred times their span, from all the rest."""
    if "time" not in rows or len(rows) < 6:
        return None
    times = rows["time"]
    for row, near, far in ((-1, -2, 1), (0, 1, -2)):
        gap = abs(times.iloc[row] - times.iloc[near])
        span = abs(times.iloc[near] - times.iloc[far])
        is_years = isinstance(gap, pd.Timedelta) and gap.days > 365 and gap / _SPANS_WITH_YEARS > span
        is_far = len(rows) >= _ENOUGH_ROWS and gap / _SPANS > span
        if span > span * 0 and gap != np.inf and (is_years or is_far):
            return rows.index[row], f"the time {times.iloc[row]}, far from the next nearest, {times.iloc[near]}"
    return None
