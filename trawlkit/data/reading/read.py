"""From a file to series."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import pandas as pd

from trawlkit.common.arrays import as_list, check_flags
from trawlkit.common.errors import DataError, message_of, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.files.contents import MAX_BYTES, MAX_LINE, file_name
from trawlkit.data.files.formats import read_table
from trawlkit.data.files.table import Table
from trawlkit.data.kinds import Kind, check_kind
from trawlkit.data.panels.keys import warn_of_alike
from trawlkit.data.reading import columns
from trawlkit.data.reading.build import Builder, Built, Group, require_times
from trawlkit.data.reading.order import check_keys, in_zone
from trawlkit.data.reading.times import read_columns
from trawlkit.data.sampled import Absent, check_absent
from trawlkit.data.screening import warn_of_closures
from trawlkit.data.series import Observed, OffGrid, Ties, check_ties
from trawlkit.data.source import Source, quoted

Column = str | int
#: The options that say how a file's bytes make a table, with their defaults.
LAYOUT: dict[str, Any] = {
    **dict.fromkeys(("sep", "decimal", "encoding", "header", "sheet", "member", "blank_rows")),
    **dict.fromkeys(("missing", "replace", "weeks")),
    **{"quote": '"', "max_bytes": MAX_BYTES, "max_line": MAX_LINE},
}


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
    bin: Any = None,
    off_grid: OffGrid | None = None,
    strays: Literal["keep", "drop"] | None = None,
    repeated_hour: Literal["first", "second"] | None = None,
    quote: str = '"',
    member: str | None = None,
    max_bytes: float = MAX_BYTES,
    max_line: int = MAX_LINE,
    covariates: list[Column] | None = None,
    absent: Absent | None = None,
    calendar: str | None = None,
    sort: bool = False,
    difference: bool = False,
    missing: Any = None,
    replace: Mapping[Any, float] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
) -> Any:
    """Read an event path, a sampled series or interval rows from a file.

    Whatever is left out is worked out from the file. Where the file could be read in two ways, this
    raises `DataError` and names the option that settles it. The series' ``source`` says what was read.

    Parameters
    ----------
    file : path or open file
        Delimited text (plain, gzip, bzip2, xz or zip), Excel (.xlsx) or Parquet.
    time, value : str or int, optional
        Columns, by name in any case or by number from 1. `time` may list several, such as a date and an hour.
    start, end, size : str or int, optional
        The columns of interval rows. ``size="none"`` counts each row as 1.
    window : pair, optional
        When the observation of interval rows, of the events that `bin` counts, or of rows under ``absent="zero"``,
        starts and stops. See `EventPath.from_intervals`.
    kind : {"events", "sampled"}, optional
        What the rows are. By default, a series whose steps are mostly one length is sampled.
    split : "day", a column, or a list of those, optional
        Return a list with a series for each day or each key, in the order of their first rows. Each has its day
        or its key as its ``label``.
    tick, off_grid, time_unit : optional
        As for `EventPath`.
    ties : {"keep", "last", "sum"}
        What to do with rows that share a time. With "sum" they add up to one count, as the lines of a day's orders do.
    time_format : str, optional
        A ``strftime`` pattern, or "number", "excel", "epoch_s", "epoch_ms", "epoch_us" or "epoch_ns".
        For a time of day beside a date, "hours", "minutes", "seconds", "%H%M" or "%H%M%S".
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
    bin : float, timedelta or str, optional
        Count the rows in steps of this length, such as "5min". See `SampledSeries.from_arrivals`.
    strays : {"keep", "drop"}, optional
        What to do with a row whose value or time is far beyond all the others. By default it is an error, and so is a
        value such as -99 that looks like a code.
    repeated_hour : {"first", "second"}, optional
        Which is meant by a local time that occurs twice in the `timezone`, where the rows do not show it.
    quote : str
        The character that quotes cells of text, or "none".
    member : str, optional
        The file to read from a ZIP archive that holds several.
    max_bytes, max_line : int
        The most bytes that a packed file may expand to (2 GB), and that a line may have (1 MB).
    covariates : list of columns, optional
        Also read these columns, for `Covariates`. They are not candidates for the times or the values.
    absent : {"missing", "zero"}, optional
        What a step with no row means. With "zero", each series runs from its own first row to the last time in the
        file, or over the `window`. By default it is missing, with a warning if the absent rows look like zeros.
    calendar : str, optional
        Which dates count as steps, such as "working-days". See `SampledSeries`.
    sort : bool
        Whether to put the rows in the order of time. Rows that share a time keep their order.
    difference : bool
        Whether the values are a running total, whose change over each step is wanted. The first row, and each that
        follows a gap, then has no value.
    missing : mark or list of marks, optional
        What stands for an unknown value, such as "*" or -99. If it hides small counts, this biases a fit upwards.
    replace : dict, optional
        The number that each mark stands for, as in ``{"<5": 3}``.
    weeks : {"iso", "mmwr"}, optional
        Whether a year and a week number mean the week from Monday, or the epidemiological week from Sunday.

    Returns
    -------
    EventPath or SampledSeries
        A list of them if `split` is given.
    DataFrame
        Only with `covariates`: those columns by time. A list of them if `split` is given.
    """
    check_kind(kind)
    check_absent(absent)
    check_ties(ties, may_sum=True)
    check_flags(sort=sort, difference=difference)
    if strays not in (None, "keep", "drop") or repeated_hour not in (None, "first", "second"):
        raise DataError(remedy('{strays} takes "keep" or "drop", and {repeated_hour} takes "first" or "second".'))
    splits = as_list(split)
    with naming(file):
        layout = {"sep": sep, "decimal": decimal, "encoding": encoding, "header": header, "quote": quote}
        limits = {"max_bytes": max_bytes, "max_line": int(max_line)}
        meanings = {"blank_rows": blank_rows, "missing": missing, "replace": replace, "weeks": weeks}
        table = read_table(file, sheet=sheet, member=member, **layout, **meanings, **limits)
        wanted = {"time": time, "value": value, "start": start, "end": end, "size": size}
        chosen = _Chosen(table, wanted, splits, covariates or [], only_times=bin is not None)
        rows = parse_rows(table, chosen.roles, time_format, dayfirst)
        stamps = rows.get("time") if "value" in chosen.by_role else None
        check_keys(table, stamps, chosen.keys, chosen.unused, splits, kind, ties)

        builder = Builder(
            kind="sampled" if (difference or ties == "sum") and not kind else kind,
            by_day=chosen.by_day,
            window=window,
            tick=tick,
            ties=ties,
            off_grid=off_grid,
            strays=strays,
            time_unit=time_unit,
            timezone=timezone,
            repeated_hour=repeated_hour,
            newest_first=newest_first,
            sort=sort,
            absent=absent,
            calendar=calendar,
        )
        if bin is not None:
            built = builder.counts(_by_key(rows, table, chosen.keys), bin)
        elif chosen.roles.ends:
            built = builder.intervals(_by_key(rows, table, chosen.keys))
        else:
            built = builder.with_values(_by_key(builder.on_grid(rows), table, chosen.keys))
        if difference:
            built = builder.differences(built)
        frames = []
        for one in built if chosen.extra else ():
            if ties == "sum":
                _require_one_row_per_time(table, chosen.extra, one.rows_read, [])
            frames.append(_covariates(table, chosen.extra, one.rows_read, one.series))

    parts = _with_sources(built, file_name(file), chosen, builder.tally)
    if isinstance(parts[0], EventPath):
        warn_of_closures(Dataset(tuple(parts), bool(splits)))
    if chosen.extra:
        return (parts, frames) if splits else (parts[0], frames[0])
    return parts if splits else parts[0]


@contextmanager
def naming(file: Any) -> Iterator[None]:
    """Put a file's name before any error in reading it."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{file_name(file)}: " + message_of(error)) from None


class _Chosen:
    """What each column of a table is used for."""

    def __init__(
        self, table: Table, wanted: dict[str, Any], splits: list[Column], covariates: list[Column], only_times: bool
    ) -> None:
        self.table = table
        self.by_day = "day" in splits and "day" not in map(str.lower, table.names)
        self.keys = [columns.find(table, one, "split") for one in splits if not (self.by_day and one == "day")]
        self.extra = [columns.find(table, one, "covariate") for one in covariates]
        self.roles = columns.choose(table, self.keys + self.extra, wanted, only_times)
        if self.extra and (only_times or self.roles.ends):
            raise DataError(
                "Covariates are read from rows of times and values. For these rows, build Covariates in Python."
            )

    @property
    def by_role(self) -> dict[str, list[int]]:
        """The columns in use, by the option that would choose them."""
        found = self.roles.by_name | {"split": self.keys, "covariate": self.extra}
        return {role: chosen for role, chosen in found.items() if chosen}

    @property
    def unused(self) -> list[int]:
        """The other columns."""
        used = {column for chosen in self.by_role.values() for column in chosen}
        return [column for column in range(len(self.table.names)) if column not in used]


def table_in(file: Any, **layout: Any) -> Table:
    """Read a file's table, with any of the options of `read_series` that are in `LAYOUT`."""
    options = LAYOUT | layout
    return read_table(file, **options | {"max_line": int(options["max_line"])})


def read_covariates(
    file: Any,
    names: list[str],
    keys: list[str],
    *,
    optional: Sequence[str] = (),
    time: Any = None,
    time_format: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    repeated_hour: str | None = None,
    **layout: Any,
) -> dict[str | None, pd.DataFrame]:
    """Read some columns by time, from a file that need have no values. The options are as for `read_series`.

    If the file has the columns `keys`, there is a table for each label. Otherwise there is one, under the key None.
    The `optional` columns are read if they are there.
    """
    with naming(file):
        table = table_in(file, **layout)
        headings = [name.casefold() for name in table.names]
        names = [*names, *(name for name in optional if name.casefold() in headings)]
        if not names:
            raise DataError(
                f"There is no column {quoted(optional[0])}, and the model has no covariates. Check the file."
            )
        extra = [columns.find(table, name, "covariate") for name in names]
        is_keyed = any(key.casefold() in headings for key in keys)
        key_columns = [columns.find(table, key, "split") for key in keys] if is_keyed else []
        wanted = dict.fromkeys(("value", "start", "end", "size")) | {"time": time}
        roles = columns.choose(table, key_columns + extra, wanted, only_times=True)
        rows = parse_rows(table, roles, time_format, dayfirst)
        if "time" not in rows:
            raise DataError(remedy("The file has no column of times. Choose one with {time}."))
        require_times(rows)
        frames = {}
        for label, own in _by_key(rows, table, key_columns):
            if timezone:
                own = own.assign(time=in_zone(own["time"], timezone, repeated_hour, is_ordered=True))
            _require_one_row_per_time(table, extra, own, keys)
            frames[", ".join(label) or None] = _covariates(table, extra, own, None).set_axis(names, axis=1)
        return frames


def _require_one_row_per_time(table: Table, extra: list[int], rows: pd.DataFrame, keys: list[str]) -> None:
    """Refuse rows that disagree about the covariates at one time, as those of several series would."""
    if rows["time"].is_unique:
        return
    distinct = pd.DataFrame({column: table.numbers(column).loc[rows.index] for column in extra})
    times = distinct.assign(time=rows["time"]).drop_duplicates()["time"]
    if (repeats := times.duplicated()).any():
        advice = f"add the column {' and '.join(map(quoted, keys))}" if keys else "keep the rows of one"
        raise DataError(
            f"Line {repeats.idxmax()} repeats the time of an earlier line, with other covariates. Remove one of them "
            f"or, if they are for several series, {advice}."
        )


def _covariates(table: Table, extra: list[int], rows: Any, series: Any) -> pd.DataFrame:
    """Return some columns at the times of some rows. Of several rows at one time, the last holds."""
    table.require_sound(extra)
    frame = pd.DataFrame({table.name_of(k): table.numbers(k).loc[rows.index] for k in extra})
    if (absent := frame.isna()).any(axis=None):
        line = absent.any(axis=1).idxmax()
        raise DataError(f"Line {line} has no value in column {quoted(absent.loc[line].idxmax())}. Fill it in.")
    frame.index = pd.Index(rows["time"]) if "time" in rows else series.index
    return frame[~frame.index.duplicated(keep="last")].sort_index()


def parse_rows(table: Table, roles: columns.Roles, time_format: str | None, dayfirst: bool | None) -> pd.DataFrame:
    """Parse the columns in use."""
    table.require_sound([column for chosen in roles.by_name.values() for column in chosen])
    values = {} if roles.value is None else {"value": table.values([roles.value])[0]}
    rows = pd.DataFrame(values, table.frame.index, copy=False)
    for role, chosen in (("time", roles.times), ("end", roles.ends)):
        if chosen:
            times = read_columns(table, chosen, time_format, dayfirst)
            rows[role] = times.stamps
            if times.local is not None:
                rows[f"local {role}"] = times.local
    return rows


def _by_key(rows: pd.DataFrame, table: Table, keys: list[int]) -> list[Group]:
    if not keys:
        return [Group((), rows)]
    groups = [Group(label, group) for label, group in rows.groupby([table.key(column) for column in keys], sort=False)]
    warn_of_alike([group.label for group in groups])
    return groups


def _with_sources(built: list[Built], file: str, chosen: _Chosen, tally: Mapping[str, int]) -> list[Observed]:
    """Give each series its label, and the story of its reading."""
    table = chosen.table
    read = {role: list(map(table.name_of, used)) for role, used in chosen.by_role.items()}
    fates = [f"{count:,} row(s) {fate}." for fate, count in tally.items() if count]
    remarks = dict.fromkeys([*table.remarks, *fates])
    sources = [Source(file, read, one.rows, one.used, remarks, one.lines) for one in built]
    pairs = zip(built, sources, strict=True)
    return [one.series.replace(source=source, label=", ".join(one.label) or None) for one, source in pairs]
