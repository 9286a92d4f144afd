"""From a file to series."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import pandas as pd

from trawlkit.data.clock import UNIT_SECONDS, unit_name
from trawlkit.data.coerce import Kind, from_columns, infer_kind
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath, Ties
from trawlkit.data.files import columns, order
from trawlkit.data.files.source import Source
from trawlkit.data.files.table import Table, read_table
from trawlkit.data.files.times import Times, read_times
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.screening import warn_of_closures
from trawlkit.errors import DataError, DataWarning, warn

Column = str | int


def read_series(
    file: Any,
    time: Column | list[Column] | None = None,
    value: Column | None = None,
    *,
    start: Column | list[Column] | None = None,
    end: Column | list[Column] | None = None,
    size: Column | None = None,
    window: tuple[Any, Any] | None = None,
    kind: Kind | None = None,
    split: Column | list[Column] | None = None,
    tick: float | None = None,
    ties: Ties = "keep",
    time_unit: str | None = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    newest_first: bool | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    blank_rows: Literal["skip", "missing"] | None = None,
) -> Any:
    """Read an event path, a sampled series or interval rows from a file.

    Whatever is left out is worked out from the file. Where the file could be read in two ways, this
    raises `DataError` and names the option that settles it.

    Parameters
    ----------
    file : path or open file
        Delimited text (plain, gzip, bzip2, xz or zip), Excel (.xlsx) or Parquet.
    time, value : str or int, optional
        Columns, by name in any case or by number from 1. `time` may list a date and a time of day.
    start, end, size : str or int, optional
        The columns of interval rows. ``size="none"`` counts each row as 1.
    window : pair, optional
        When the observation of interval rows starts and stops. See `EventPath.from_intervals`.
    kind : {"events", "sampled"}, optional
        What the rows are. By default, a series whose steps are mostly one length is sampled.
    split : "day", a column, or a list of those, optional
        Return a list with a series for each day or each key, in the order of their first rows.
    tick, ties, time_unit : optional
        As for `EventPath`.
    time_format : str, optional
        A ``strftime`` pattern, or "number", "excel", "epoch_s", "epoch_ms", "epoch_us" or "epoch_ns".
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    timezone : str, optional
        The zone of datetimes that have none, such as "America/New_York". Others are converted to it.
    newest_first : bool, optional
        Whether the rows run backwards in time.
    sep, decimal, encoding : str, optional
        The delimiter, the decimal mark and the encoding of text.
    header : int, optional
        The line that names the columns, counted from 1, or 0 if there is none.
    sheet : str, optional
        The sheet of a workbook.
    blank_rows : {"skip", "missing"}, optional
        What a blank line means in a file of one column.

    Returns
    -------
    EventPath or SampledSeries
        A list of them if `split` is given.
    """
    source = Source(file)
    options = {"sep": sep, "decimal": decimal, "encoding": encoding, "header": header, "sheet": sheet}
    try:
        table = read_table(source, options | {"blank_rows": blank_rows})
        splits = [] if split is None else split if isinstance(split, list | tuple) else [split]
        by_day = "day" in splits and "day" not in map(str.lower, table.names)
        keys = [columns.find(table, one, "split") for one in splits if not (by_day and one == "day")]
        roles = columns.choose(table, keys, time, value, start, end, size)
        rows = pd.DataFrame(
            {} if roles.value is None else {"value": table.numbers(roles.value)}, table.frame.index, copy=False
        )
        for role, own in (("time", roles.times), ("end", roles.ends)):
            if own:
                times = read_times(table, own, time_format, dayfirst)
                rows[role] = times.stamps
        groups = _by_key(rows, table, keys)
        parts: list[Any]
        if roles.ends:
            if by_day or kind == "sampled" or tick is not None or ties != "keep":
                raise DataError(
                    'Interval rows take no tick=, ties=, kind= or split="day". Use window= or a key column.'
                )
            parts = [_from_intervals(group, window, timezone, time_unit) for group in groups]
        elif window is not None:
            raise DataError("window= is for interval rows. Leave it out, or give start= and end=.")
        elif not roles.times:
            if kind == "events" or by_day:
                raise DataError("The file has no column of times. Choose one with time=.")
            parts = [_without_times(group, newest_first, tick, time_unit) for group in groups]
        else:
            groups = [_in_order(group, newest_first, timezone) for group in groups]
            if by_day:
                groups = [day for group in groups for day in _by_day(group, times, timezone, time_unit)]
            parts = _with_times(groups, kind, tick, ties, time_unit)
        warn_of_closures(Dataset(tuple(parts), bool(splits)))
    except DataError as error:
        raise DataError(f"{source.name}: {error}") from None
    return parts if splits else parts[0]


@contextmanager
def _naming_lines(rows: pd.DataFrame) -> Iterator[None]:
    """Have errors about these rows name the file's lines instead."""
    try:
        yield
    except DataError as error:
        by_line = re.sub(
            r"\b([Rr])ow (\d+)", lambda m: f"{'L' if m[1] == 'R' else 'l'}ine {rows.index[int(m[2])]}", str(error)
        )
        raise DataError(by_line.replace("pass separate days as a list", "keep series apart with split=")) from None


def _by_key(rows: pd.DataFrame, table: Table, keys: list[int]) -> list[pd.DataFrame]:
    labels = [table.frame[key] if table.frame[key].dtype.kind in "iufM" else table.text(key) for key in keys]
    for key, own in zip(keys, labels, strict=True):
        if own.hasnans:
            raise DataError(f"Line {own.isna().idxmax()} has no key in column {table.label(key)}. Fill it in.")
    return [group for _, group in rows.groupby(labels, sort=False)] if keys else [rows]


def _in_order(rows: pd.DataFrame, newest_first: bool | None, timezone: str | None) -> pd.DataFrame:
    if rows["time"].hasnans:
        raise DataError(f"Line {rows['time'].isna().idxmax()} has no time. Fill it in or remove the line.")
    if order.is_newest_first(rows["time"], rows["value"]) if newest_first is None else newest_first:
        rows = rows.iloc[::-1]
    if timezone:
        return rows.assign(time=order.in_zone(rows["time"], timezone))
    order.refuse_clock_change(rows["time"])
    return rows


def _by_day(rows: pd.DataFrame, times: Times, timezone: str | None, time_unit: str | None) -> list[pd.DataFrame]:
    stamps = rows["time"] if times.local is None or timezone else times.local[rows.index]
    if stamps.dtype.kind == "M":
        days = stamps.dt.tz_localize(None).dt.normalize()
    elif stamps.dtype.kind != "m" and time_unit:
        days = stamps * UNIT_SECONDS[unit_name(time_unit)] // UNIT_SECONDS["days"]
    else:
        raise DataError('split="day" needs dates, or numbers with time_unit=. Otherwise split by a key column.')
    return [group for _, group in rows.groupby(days, sort=False)]


def _with_times(
    groups: list[pd.DataFrame], kind: Kind | None, tick: float | None, ties: Ties, time_unit: str | None
) -> list[Any]:
    if kind is None and len(groups) > 1:
        longest = max(groups, key=len)
        with _naming_lines(longest):
            kind = infer_kind(longest["time"], longest["value"], tick)
    parts = []
    for rows in groups:
        with _naming_lines(rows):
            times, values = (pd.Index(rows[role], copy=False) for role in ("time", "value"))  # these need no copy
            parts.append(from_columns(times, values, kind, time_unit, tick, ties))
    return parts


def _without_times(
    rows: pd.DataFrame, newest_first: bool | None, tick: float | None, time_unit: str | None
) -> SampledSeries:
    rows = rows.iloc[::-1] if newest_first else rows
    with _naming_lines(rows):
        return SampledSeries(rows["value"], tick=tick, time_unit=time_unit)


def _from_intervals(rows: pd.DataFrame, window: Any, timezone: str | None, time_unit: str | None) -> EventPath:
    if rows["time"].hasnans:
        line, count = rows["time"].isna().idxmax(), rows["time"].isna().sum()
        warn(f"{count:,} row(s) have no start, first in line {line}. They count as alive from the outset.", DataWarning)
    starts, ends = (
        order.in_zone(rows[role], timezone) if timezone and rows[role].notna().any() else rows[role]
        for role in ("time", "end")
    )
    with _naming_lines(rows):
        return EventPath.from_intervals(
            starts, ends, rows.get("value"), window=window or (None, None), time_unit=time_unit
        )
