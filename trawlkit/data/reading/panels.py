"""From a file to a panel: a long file by its keys, and a wide one in either direction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import as_list
from trawlkit.common.errors import DataError, DataWarning, option, remedy, warn
from trawlkit.data.files.contents import file_name
from trawlkit.data.files.table import Table, cell_kind
from trawlkit.data.marks import Marks, ask_what_mark_means, describe_code, find_code
from trawlkit.data.names import calendar_part, has_role, words
from trawlkit.data.panels.assembly import merged, series_cells, times_in_headings, wide_cells
from trawlkit.data.panels.panel import Panel
from trawlkit.data.reading import columns
from trawlkit.data.reading.build import require_times
from trawlkit.data.reading.order import in_zone
from trawlkit.data.reading.read import LAYOUT, naming, parse_rows, read_series, table_in
from trawlkit.data.reading.times import read_column
from trawlkit.data.sampled import Absent, SampledSeries
from trawlkit.data.series import Ties
from trawlkit.data.source import Source, quoted

Wide = Literal["columns", "rows"]

#: From so many headings that are dates, or numbered alike, each row is a series.
_FEWEST_TIMES = 3


def read_panel(
    file: Any,
    split: Any = None,
    *,
    wide: Wide | None = None,
    exposure: Any = None,
    covariates: list[Any] | None = None,
    **options: Any,
) -> Panel:
    """Read many series of counts from a file. Its keys are kept as text, just as they are written.

    Parameters
    ----------
    file : path or open file
        In any format that `read_series` reads.
    split : column or list of columns, optional
        The keys of a long file, which has a row for each series and time. Without them the file is wide.
    wide : {"columns", "rows"}, optional
        Whether a wide file has a column for each series, or a row. By default it has a row for each if its headings
        are dates, or are numbered as "d_1" and "d_2" are and no column holds dates.
    exposure : column, Series or dict, optional
        A column of a long file, or a number for each key.
    covariates : list of columns, optional
        In a long file, those that drive the arrivals.
    options
        As for `read_series`.

    Examples
    --------
    >>> import io
    >>> from trawlkit import read_panel
    >>> list(read_panel(io.BytesIO(b"week,007,042\\n1,0,5\\n2,1,3\\n3,0,4\\n")))
    ['007', '042']
    """
    if wide not in (None, "columns", "rows") or (wide and split):
        raise DataError(remedy('{wide} takes "columns" or "rows", and is for a file that needs no {split}.'))
    if not split:
        if covariates or isinstance(exposure, str):
            raise DataError(remedy("A wide file holds only counts. For other columns, use a long file with {split}."))
        return _read_wide(file, wide, exposure, options)
    named = [*as_list(covariates), *([exposure] if isinstance(exposure, str) else [])]
    options.setdefault("kind", "sampled")
    found = read_series(file, split=split, covariates=named or None, **options)
    parts, frames = found if named else (found, [])
    if isinstance(exposure, str):
        exposure = frames[0].columns[-1]
    with naming(file):
        return panel_of_parts(parts, frames, exposure, options.get("absent"))


def panel_of_parts(parts: list[Any], frames: list[pd.DataFrame], exposure: Any, absent: Absent | None) -> Panel:
    """Put the series that a file was split into on one grid, with a table of covariates for each if there are any."""
    first = parts[0]
    if not isinstance(first, SampledSeries) or first.tick:
        raise DataError("A panel holds snapshots of counts, and not event paths or prices. Read these as a list.")
    keys = [part.label for part in parts]
    by_key = dict(zip(keys, frames, strict=False))
    cells = series_cells(dict(zip(keys, parts, strict=True)), exposure, by_key, Marks())
    panel = Panel.of_cells(cells, absent, max(parts, key=len).calendar, first.timebase.unit, were_read=True)
    source = Source.combine([part.source for part in parts])
    corrections = int(np.sum(cells.counts < 0))
    return attrs.evolve(panel, source=attrs.evolve(source, used=source.used - corrections))


@attrs.frozen(kw_only=True)
class _Options:
    """Those of the options of `read_series` that mean something for a wide table."""

    time: Any = None
    time_format: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    repeated_hour: str | None = None
    time_unit: str | None = None
    absent: Absent | None = None
    calendar: str | None = None
    ties: Ties = "keep"
    difference: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> _Options:
        # A panel is sampled, and puts its own rows in order.
        own = {name: value for name, value in options.items() if name not in (*LAYOUT, "sort", "newest_first")}
        if own.get("kind") == "sampled":
            del own["kind"]
        if idle := [name for name in own if name not in attrs.fields_dict(cls)]:
            raise DataError(option(idle[0]) + " does not apply to a wide file. Leave it out.")
        return cls(**own)

    def zoned(self, times: pd.Series) -> pd.Index:
        if self.timezone:
            times = in_zone(times, self.timezone, self.repeated_hour, is_ordered=True)
        return pd.Index(times)


def _read_wide(file: Any, wide: Wide | None, exposure: Any, options: dict[str, Any]) -> Panel:
    with naming(file):
        own = _Options.of(options)
        table = table_in(file, **{name: value for name, value in options.items() if name in LAYOUT})
        if not any(table.names):
            raise DataError(remedy("A wide file needs headings. If its first line has them, say {header}.", header=1))
        time_columns = _columns_of_times(table, wide == "rows") if wide != "columns" and own.time is None else []
        frame, roles, remark = _by_rows(table, time_columns, own) if time_columns else _by_columns(table, own)
        cells = merged(wide_cells(_without_totals(frame), None, None, exposure, Marks()), own.ties)
        panel = Panel.of_cells(cells, own.absent, own.calendar, own.time_unit)
        if own.difference:
            if own.absent == "zero":
                raise DataError(remedy("A running total is not zero where it has no row. Leave out {absent}."))
            changes = panel.to_wide().diff()
            panel = Panel.from_wide(changes, exposure=exposure, calendar=own.calendar, time_unit=own.time_unit)
            remark += " The counts are the changes from the step before."
    rows = len(table.frame)
    return attrs.evolve(panel, source=Source(file_name(file), roles, rows, rows, [*table.remarks, remark]))


def _columns_of_times(table: Table, is_asked: bool) -> list[int]:
    """Return the last columns, if their headings are times. At least one column must be left for the keys."""
    headings = pd.Index(table.names)
    kinds = list(map(cell_kind, table.names))
    stems = headings.str.replace(r"\d+$", "#", regex=True)
    are_dates = kinds[-1] == "date"
    is_like_the_last = [kind == "date" for kind in kinds] if are_dates else stems == stems[-1]
    first = len(headings)
    while first > 1 and is_like_the_last[first - 1]:
        first -= 1
    found = list(range(first, len(headings)))
    if is_asked:
        return found
    if len(found) < _FEWEST_TIMES:
        return []
    if are_dates:
        return found

    # Numbered headings may as well be keys, so the rows must have names for keys, and no dates.
    numbers = times_in_headings(headings[first:])
    counts_steps = numbers.dtype.kind == "i" and (numbers.diff()[1:] == 1).all()
    others = {table.kind(column) for column in range(first)}
    return found if counts_steps and "text" in others and not others & {"date", "clock"} else []


def _counts(table: Table, chosen: list[int]) -> pd.DataFrame:
    counts = pd.concat(table.values(chosen), axis=1)
    numbers = counts.to_numpy(float, na_value=np.nan).ravel(order="F")
    cell = find_code(numbers)
    if cell is not None and numbers[cell] < 0:  # a panel would refuse it too, but could not name its line
        column, row = divmod(cell, len(counts))
        where = f"line {counts.index[row]} of column {table.label(chosen[column])}"
        raise DataError(describe_code(numbers, cell, where) + ask_what_mark_means(f"{numbers[cell]:.0f}"))
    return counts


def _without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out a series of a wide table that is named like a total, and is never less than the sum of the others."""
    is_named = np.array([has_role(key, "total") or words(key)[:1] == ("total",) for key in frame.columns])
    if is_named.sum() != 1 or len(is_named) <= 2:
        return frame
    others = frame.loc[:, ~is_named]
    totals = frame.loc[:, is_named].iloc[:, 0]
    counts = others[[name for name in others if not calendar_part(name)]]
    if (totals < counts.sum(axis=1)).any():
        return frame
    warn(f"{quoted(totals.name)} is a total over the series, so it is left out. To keep it, rename it.", DataWarning)
    return others


def _by_rows(table: Table, time_columns: list[int], options: _Options) -> tuple[pd.DataFrame, dict[str, Any], str]:
    """Take as few of the first columns for the key as tell the rows apart."""
    keys = table.key(0)
    used = 1
    while keys.duplicated().any() and used < time_columns[0]:
        keys = keys + ", " + table.key(used)
        used += 1
    headings = pd.Index([table.names[column] for column in time_columns])
    times = times_in_headings(headings)
    if times.dtype.kind != "i" or options.time_format:
        as_column = Table(["headings"], pd.DataFrame({0: headings}))
        times = options.zoned(read_column(as_column, 0, options.time_format, options.dayfirst).stamps)
    frame = pd.DataFrame(_counts(table, time_columns).to_numpy(float, na_value=float("nan")).T, times, keys)
    remark = f"Each row is a series, from the column {headings[0]!r} to {headings[-1]!r}."
    return frame, {"split": list(map(table.name_of, range(used)))}, remark


def _by_columns(table: Table, options: _Options) -> tuple[pd.DataFrame, dict[str, Any], str]:
    time = options.time
    if time is None and (dated := [k for k in range(len(table.names)) if table.kind(k) == "date"]) == [0]:
        time = dated[0] + 1 if table.kind(1) != "clock" else None  # any other column may have a name like a time
    wanted = dict.fromkeys(("value", "start", "end", "size")) | {"time": time}
    roles = columns.choose(table, [], wanted, only_times=True)
    rows = parse_rows(table, roles, options.time_format, options.dayfirst)
    chosen = [column for column in range(len(table.names)) if column not in roles.times]
    if other_dates := [column for column in chosen if table.kind(column) == "date"]:
        table.remarks.append(f"The dates in column {' and '.join(map(table.label, other_dates))} are left out.")
        chosen = [column for column in chosen if column not in other_dates]
    chosen = [column for column in chosen if table.names[column] or (column and table.kind(column) != "missing")]
    if not chosen:
        raise DataError("Beside the times, there is no column of counts. Check the file.")
    frame = _counts(table, chosen).set_axis(list(map(table.name_of, chosen)), axis=1)
    if "time" not in rows:
        return frame.set_axis(pd.Index(list(range(len(frame))))), {}, "Each column is a series."
    require_times(rows)
    roles_read = {"time": list(map(table.name_of, roles.times))}
    return frame.set_axis(options.zoned(rows["time"])), roles_read, "Each other column is a series."
